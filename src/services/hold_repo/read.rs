//! Reads records, proofs and exports from the hold's ATProto repository. The repository is public,
//! so these methods need no authorization.

use std::sync::Arc;

use futures_util::future::ready;
use futures_util::{Stream, StreamExt, stream};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use sqlx::AnyExecutor;
use utoipa::{IntoParams, ToSchema};

use super::head::read_block;
use super::{Collection, Head, HoldRepo};
use crate::error::{Code, Error, Result};
use crate::protocol::atproto::repo::{Block, Item, Node, car};
use crate::protocol::atproto::{AtUri, Nsid, RecordKey};
use crate::types::{AtIdentifier, Did, Handle, Yes};

const MAX_LISTED: u16 = 100;

#[derive(Serialize, ToSchema)]
pub struct Record {
    pub uri: AtUri,
    pub cid: String,
    #[schema(value_type = Object)]
    pub value: Value,
    /// The ID of the crew or barred row that this record was built from.
    #[serde(skip)]
    pub record_id: String,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Listing {
    pub repo: AtIdentifier,
    collection: Nsid,
    /// The number of records to return. Defaults to 50, and can be at most 100.
    limit: Option<u16>,
    cursor: Option<String>,
    /// List in ascending key order. The default is descending.
    #[serde(default)]
    #[param(value_type = Option<bool>)]
    reverse: Yes,
}

type Row = (String, String, Vec<u8>);

macro_rules! select_records {
    ($rest:literal) => {
        concat!(
            "SELECT path, record_id, content FROM roster_records JOIN roster_blocks USING (cid) ",
            $rest
        )
    };
}

impl Record {
    pub async fn load(
        db: impl AnyExecutor<'_>,
        repo: &Did,
        collection: &str,
        key: &RecordKey,
    ) -> Result<Option<Self>> {
        let query =
            sqlx::query_as(select_records!("WHERE path = $1")).bind(format!("{collection}/{key}"));
        query.fetch_optional(db).await?.map(|row| Self::of(repo, row)).transpose()
    }

    fn of(repo: &Did, (path, record_id, content): Row) -> Result<Self> {
        let (block, (collection, key)) =
            (Block::holding(content)?, path.split_once('/').unwrap_or_default());
        Ok(Self {
            uri: AtUri::of(repo, collection, key),
            cid: block.cid.to_string(),
            value: block.decode()?,
            record_id,
        })
    }
}

impl Head {
    /// Returns the hold's handle: the host name in its `did:web` DID. Returns `None` if the DID is
    /// more than a valid host name, for example if it includes a port.
    pub fn handle(&self) -> Option<Handle> {
        self.did.strip_prefix("did:web:")?.parse().ok()
    }

    pub fn check_identifier(&self, repo: &AtIdentifier) -> Result<()> {
        let is_this = match repo {
            AtIdentifier::Did(did) => *did == self.did,
            AtIdentifier::Handle(handle) => self.handle().as_ref() == Some(handle),
        };
        let unknown =
            || Error::new(Code::RepoUnknown, format!("the one repository here is {}", self.did));
        is_this.then_some(()).ok_or_else(unknown)
    }
}

impl HoldRepo {
    pub async fn head_of(&self, repo: &AtIdentifier) -> Result<Arc<Head>> {
        let head = self.head().await?;
        head.check_identifier(repo).map(|()| head)
    }

    /// Returns the names of the collections that contain at least one record.
    pub async fn collections(&self) -> Result<Vec<&'static str>> {
        let mut found = Vec::new();
        for name in Collection::ALL.map(Collection::name) {
            let any =
                sqlx::query("SELECT 1 FROM roster_records WHERE path > $1 AND path < $2 LIMIT 1");
            let any = any.bind(format!("{name}/")).bind(format!("{name}0"));
            found.extend(any.fetch_optional(self.context.store.reader()).await?.map(|_| name));
        }
        Ok(found)
    }

    pub async fn record(
        &self,
        head: &Head,
        collection: &Nsid,
        key: &RecordKey,
    ) -> Result<Option<Record>> {
        Record::load(self.context.store.reader(), &head.did, collection, key).await
    }

    /// Returns a page of records, and the cursor for the next page if there is one.
    pub async fn records(
        &self,
        head: &Head,
        listing: &Listing,
    ) -> Result<(Vec<Record>, Option<String>)> {
        let Listing { collection, reverse: Yes(is_ascending), .. } = listing;
        let limit = Some(listing.limit.unwrap_or(50)).filter(|it| (1..=MAX_LISTED).contains(it));
        let limit = limit.ok_or_else(|| Error::invalid("limit: must be from 1 to 100"))?;
        let cursor = listing
            .cursor
            .as_deref()
            .filter(|it| !it.is_empty())
            .map(str::parse::<RecordKey>)
            .transpose();
        let cursor =
            cursor.map_err(|_| Error::invalid("cursor: must be as an earlier answer gave it"))?;
        let cursor = cursor.map(|key| format!("{collection}/{key}"));
        // `0` follows `/` in ASCII, so these bounds enclose every path in the collection.
        let (first, last) = (format!("{collection}/"), format!("{collection}0"));
        let query = match is_ascending {
            true => sqlx::query_as(select_records!(
                "WHERE path > $1 AND path < $2 ORDER BY path LIMIT $3"
            ))
            .bind(cursor.unwrap_or(first))
            .bind(last),
            false => sqlx::query_as(select_records!(
                "WHERE path > $1 AND path < $2 ORDER BY path DESC LIMIT $3"
            ))
            .bind(first)
            .bind(cursor.unwrap_or(last)),
        };
        let mut rows: Vec<Row> =
            query.bind(i64::from(limit) + 1).fetch_all(self.context.store.reader()).await?;
        let has_more = rows.len() > limit.into();
        rows.truncate(limit.into());
        let next = rows
            .last()
            .filter(|_| has_more)
            .and_then(|(path, ..)| Some(path.split_once('/')?.1.to_owned()));
        Ok((rows.into_iter().map(|row| Record::of(&head.did, row)).collect::<Result<_>>()?, next))
    }

    /// Returns a CAR (content archive) file that proves the record's content, or its absence.
    pub async fn prove(&self, head: &Head, collection: &Nsid, key: &RecordKey) -> Result<Vec<u8>> {
        let (db, path) = (self.context.store.reader(), format!("{collection}/{key}"));
        let (mut tree, mut blocks) = (head.tree(), Vec::new());
        while let Some(cid) = tree.missing_around(&path) {
            let block = read_block(db, cid).await?;
            tree.supply(&block)?;
            let items = Node::read(&block)?.0;
            blocks.push(block);
            if let Some(Item::Leaf(_, record)) =
                items.iter().find(|it| matches!(it, Item::Leaf(at, _) if *at == path))
            {
                blocks.push(read_block(db, *record).await?);
            }
        }
        car::whole(&head.latest.block, &blocks)
    }

    /// Streams the repository at `head` as a CAR (content archive) file, unaffected by later
    /// commits. Each block precedes the blocks that it links to, and records are in key order.
    pub fn export(&self, head: &Head) -> impl Stream<Item = Result<Vec<u8>>> + use<> {
        let start = (self.context.clone(), vec![Item::Subtree(head.latest.commit.data)]);
        let sections = stream::try_unfold(start, async |(context, mut stack)| {
            let Some(item) = stack.pop() else { return Ok(None) };
            let (Item::Subtree(cid) | Item::Leaf(_, cid)) = item;
            let block = read_block(context.store.reader(), cid).await?;
            if item.subtree().is_some() {
                stack.extend(Node::read(&block)?.0.into_iter().rev());
            }
            Ok(Some((car::section(&block), (context, stack))))
        });
        stream::once(ready(car::beginning(&head.latest.block))).chain(sections)
    }
}
