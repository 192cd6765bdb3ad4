//! `putRecord` and `deleteRecord`. They change the real crew, and the repository then shows that.

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use utoipa::ToSchema;

use super::{Hold, HoldChange, NewBar, NewCrew, Subject};
use crate::error::{Code, Error, Result};
use crate::platform::audit::{Action, Entry};
use crate::platform::store::Tx;
use crate::policy::{CrewRole, Permission, Permit, can};
use crate::protocol::atproto::{AtUri, Datetime, Link, Nsid, RecordKey, Tid};
use crate::services::hold_repo::{Collection, Head, HoldRepo, Record, key_of};
use crate::types::{AtIdentifier, BarredId, CrewId, Did, HandlePattern, Label, Set, given, json};

#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct DeleteRecord {
    repo: AtIdentifier,
    collection: Nsid,
    rkey: RecordKey,
    /// What must be there now: a CID, or `null` for nothing.
    #[serde(default, deserialize_with = "given")]
    #[schema(value_type = Option<String>)]
    swap_record: Option<Option<Link>>,
    swap_commit: Option<Link>,
}

#[derive(Deserialize, ToSchema)]
pub struct PutRecord {
    #[serde(flatten)]
    place: DeleteRecord,
    #[schema(value_type = Object)]
    record: Map<String, Value>,
}

#[derive(Serialize, ToSchema)]
pub struct Committed {
    #[serde(skip_serializing_if = "Option::is_none")]
    uri: Option<AtUri>,
    /// Of the record as the hold keeps it.
    #[serde(skip_serializing_if = "Option::is_none")]
    cid: Option<String>,
    commit: CommitName,
}

#[derive(Serialize, ToSchema)]
struct CommitName {
    cid: String,
    rev: Tid,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct CrewFields {
    member: Option<Did>,
    member_pattern: Option<HandlePattern>,
    role: Option<CrewRole>,
    permissions: Option<Set<Permission>>,
    expires_at: Option<Datetime>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct BarFields {
    member: Option<Did>,
    member_pattern: Option<HandlePattern>,
    reason: Option<Label>,
    expires_at: Option<Datetime>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct CaptainFields {
    owner: Option<Did>,
    public: bool,
}

impl Hold {
    pub async fn put_record(
        &self,
        permit: &Permit<can::ManageHold>,
        PutRecord { place, record }: PutRecord,
    ) -> Result<Committed> {
        let (mut tx, collection, current) = self.open_record(&place).await?;
        let is_an_id =
            place.rkey.parse::<CrewId>().is_ok() || place.rkey.parse::<BarredId>().is_ok();
        if is_an_id && current.is_none() {
            return Err(Error::invalid("rkey: keys of that shape are the hold's own to give"));
        }
        let touched = match collection {
            Collection::Captain => {
                let CaptainFields { owner, public } = fields(collection, record)?;
                let current = current.ok_or_else(|| Error::invalid("rkey: must be self"))?;
                if owner.is_some_and(|did| {
                    current.value.get("owner").and_then(Value::as_str) != Some(&did)
                }) {
                    return Err(Error::invalid(
                        "record.owner: hand the hold over in the portal, or with PATCH /v1/hold",
                    ));
                }
                self.write_settings(
                    &mut tx,
                    permit,
                    HoldChange { public: Some(public), captain: None },
                )
                .await?;
                Vec::new()
            }
            Collection::Crew => {
                let CrewFields { member, member_pattern, role, permissions, expires_at } =
                    fields(collection, record)?;
                let (who, key) = subject_at(&place, collection, member, member_pattern)?;
                let touched = self.make_room(&mut tx, permit, collection, current, &who).await?;
                let terms = NewCrew {
                    role,
                    permissions,
                    expires_at: expires_at.map(|it| it.0),
                    ..NewCrew::default()
                };
                self.write_crew(&mut tx, permit, self.resolve(&who).await?, terms, key).await?;
                touched
            }
            Collection::Barred => {
                let BarFields { member, member_pattern, reason, expires_at } =
                    fields(collection, record)?;
                let (who, key) = subject_at(&place, collection, member, member_pattern)?;
                let touched = self.make_room(&mut tx, permit, collection, current, &who).await?;
                let terms =
                    NewBar { reason, expires_at: expires_at.map(|it| it.0), ..NewBar::default() };
                self.write_bar(&mut tx, permit, self.resolve(&who).await?, terms, key).await?;
                touched
            }
        };
        self.commit_record(tx, Entry::allowed(permit, Action::RecordPut), &place, &touched).await
    }

    /// Its not being there is no error.
    pub async fn delete_record(
        &self,
        permit: &Permit<can::ManageHold>,
        place: DeleteRecord,
    ) -> Result<Committed> {
        let (mut tx, collection, mut current) = self.open_record(&place).await?;
        // Someone can have a record by DID and one by account, and the second then takes the key.
        while let Some(record) = current {
            let subject = self.erase(&mut tx, permit, collection, &record).await?;
            self.hold_repo.publish(&mut tx, &[&subject]).await?;
            current = read(&mut tx, &place).await?.1;
        }
        self.commit_record(tx, Entry::allowed(permit, Action::RecordDelete), &place, &[]).await
    }

    /// Locks the repository, and checks that it is as the caller believes.
    async fn open_record(&self, place: &DeleteRecord) -> Result<(Tx, Collection, Option<Record>)> {
        let names = || Collection::ALL.map(Collection::name).join(", ");
        let collection = Collection::named(&place.collection)
            .ok_or_else(|| Error::invalid(format!("collection: must be one of {}", names())))?;
        let mut tx = self.context.store.begin().await?;
        HoldRepo::lock(&mut tx).await?;
        let (head, current) = read(&mut tx, place).await?;
        let cid = current.as_ref().map(|record| record.cid.clone());
        let is_expected = |link: &Option<Link>| match link {
            Some(link) => cid.as_ref().is_some_and(|cid| link.is(cid)),
            None => cid.is_none(),
        };
        if place.swap_record.as_ref().is_none_or(is_expected)
            && place
                .swap_commit
                .as_ref()
                .is_none_or(|link| link.is(&head.latest.block.cid.to_string()))
        {
            return Ok((tx, collection, current));
        }
        Err(Error::new(
            Code::InvalidSwap,
            "the record or the repository has changed; read it again",
        ))
    }

    /// Removes a record about someone else from the key. Gives the subjects that are then to be published.
    async fn make_room(
        &self,
        tx: &mut Tx,
        permit: &Permit<can::ManageHold>,
        collection: Collection,
        current: Option<Record>,
        who: &Subject,
    ) -> Result<Vec<String>> {
        let mut touched = vec![who.to_string()];
        let is_theirs = |record: &Record| {
            let named = record.value.get("member").or(record.value.get("memberPattern"));
            named.and_then(Value::as_str) == Some(&who.to_string())
                && record.record_id != *CrewId::allow_all()
        };
        if let Some(other) = current.filter(|record| !is_theirs(record)) {
            touched.push(self.erase(tx, permit, collection, &other).await?);
        }
        Ok(touched)
    }

    /// Gives whom it was about.
    async fn erase(
        &self,
        tx: &mut Tx,
        permit: &Permit<can::ManageHold>,
        collection: Collection,
        record: &Record,
    ) -> Result<String> {
        let member = match collection {
            Collection::Captain => {
                return Err(Error::invalid("the captain's record cannot be deleted"));
            }
            Collection::Crew => {
                self.erase_crew(tx, permit, &record.record_id.parse()?).await?.member
            }
            Collection::Barred => {
                self.erase_bar(tx, permit, &record.record_id.parse()?).await?.member
            }
        };
        Ok(member.subject().to_owned())
    }

    async fn commit_record(
        &self,
        mut tx: Tx,
        entry: Entry,
        place: &DeleteRecord,
        touched: &[String],
    ) -> Result<Committed> {
        self.hold_repo
            .publish(&mut tx, &touched.iter().map(String::as_str).collect::<Vec<_>>())
            .await?;
        let (head, record) = read(&mut tx, place).await?;
        self.context
            .commit(tx, entry.detail(format!("{}/{}", place.collection, place.rkey)))
            .await?;
        let (uri, cid) = record.map(|it| (it.uri, it.cid)).unzip();
        let commit =
            CommitName { cid: head.latest.block.cid.to_string(), rev: head.latest.commit.rev };
        Ok(Committed { uri, cid, commit })
    }
}

async fn read(tx: &mut Tx, place: &DeleteRecord) -> Result<(Head, Option<Record>)> {
    let head = Head::load(tx.db()).await?.ok_or_else(|| Error::not_found("repository"))?;
    head.check_is(&place.repo)?;
    let record = Record::load(tx.db(), &head.did, &place.collection, &place.rkey).await?;
    Ok((head, record))
}

/// Without those that the hold sets itself, so that a record can be read, edited and put back.
fn fields<T: serde::de::DeserializeOwned>(
    collection: Collection,
    mut record: Map<String, Value>,
) -> Result<T> {
    if record.remove("$type").is_some_and(|kind| kind != collection.name()) {
        return Err(Error::invalid("record.$type: must be the collection"));
    }
    let own: &[_] = match collection {
        Collection::Captain => &["deployedAt", "region", "provider"],
        Collection::Crew => &["addedAt"],
        Collection::Barred => &["barredAt"],
    };
    record.retain(|name, _| !own.contains(&name.as_str()));
    serde_path_to_error::deserialize(Value::Object(record)).map_err(|error| {
        Error::invalid(format!("record: {}", json::describe(error.path(), error.inner())))
    })
}

/// Also gives the key to keep with it, unless that follows from the subject.
fn subject_at(
    place: &DeleteRecord,
    collection: Collection,
    member: Option<Did>,
    pattern: Option<HandlePattern>,
) -> Result<(Subject, Option<&str>)> {
    let (key, own_key) = (&*place.rkey, member.as_ref().map(key_of));
    let who = Subject::one_of(None, member, None, pattern)
        .map_err(|_| Error::invalid("record: give exactly one of member and memberPattern"))?;
    match own_key {
        Some(own) if own == key => Ok((who, (collection == Collection::Barred).then_some(key))),
        Some(own) if collection == Collection::Crew => {
            Err(Error::invalid(format!("rkey: must be {own}")))
        }
        _ if key.starts_with("did:") => {
            Err(Error::invalid("rkey: a DID is the key of that DID's own record"))
        }
        _ => Ok((who, Some(key))),
    }
}
