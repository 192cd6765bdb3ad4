//! The job that makes a PDS say what it should. It is told nothing of what changed: it compares
//! what anyone may pull with what it has written, so it can be stopped or repeated anywhere.

use std::time::Duration;

use data_encoding::HEXLOWER;
use serde_json::Value;
use sqlx::any::{AnyArguments, AnyRow};
use sqlx::query::QueryAs;
use sqlx::{Any, AssertSqlSafe, FromRow};

use super::PdsClient;
use super::grants::Called;
use super::records::{Author, Kind};
use crate::error::{Code, Result};
use crate::platform::jobs::{JobKind, Next};
use crate::policy::{Actor, Horizon, Permit, can};
use crate::protocol::atproto::RecordKey;
use crate::protocol::atproto::oauth::Request;
use crate::services::registry::Reference;
use crate::types::{Did, RepositoryId};

const BATCH: i64 = 100;
/// After this long, a slow PDS gives the next one a turn.
const TURN: Duration = Duration::from_secs(15);

/// One record, by what it is about.
#[derive(sqlx::FromRow)]
struct Item {
    kind: Kind,
    repository_id: String,
    item: String,
}

#[derive(sqlx::FromRow)]
struct Missing {
    #[sqlx(flatten)]
    about: Item,
    /// A tag's digest, then `@` and the hold's DID: all that can change in a record.
    version: String,
}

enum Step {
    Remove(Item),
    Write(Missing),
}

impl PdsClient {
    /// Asks for [`Self::publish`] for everyone whom a repository concerns; with `""`, for everyone.
    pub async fn review(&self, repository_id: &str) -> Result<()> {
        let sql = match repository_id {
            "" => "SELECT did FROM oauth_sessions WHERE did > $1 AND $2 = '' ORDER BY did LIMIT $3",
            _ => {
                "SELECT did FROM oauth_sessions WHERE did > $1 AND did IN (
                     SELECT did FROM pds_records WHERE repository_id = $2
                     UNION SELECT did FROM stars JOIN accounts a ON a.id = account_id WHERE repository_id = $2
                     UNION SELECT did FROM repositories r JOIN namespaces n ON n.name = r.namespace
                         JOIN accounts a ON a.id = n.account_id WHERE r.id = $2
                 ) ORDER BY did LIMIT $3"
            }
        };
        let mut after = String::new();
        loop {
            let next = sqlx::query_scalar(sql).bind(&after).bind(repository_id).bind(BATCH);
            let dids: Vec<String> = next.fetch_all(self.context.store.reader()).await?;
            let Some(last) = dids.last() else { return Ok(()) };
            let mut tx = self.context.store.begin().await?;
            for did in &dids {
                self.jobs.request(&mut tx, JobKind::PublishRecords, did).await?;
            }
            tx.commit().await?;
            after.clone_from(last);
        }
    }

    pub async fn publish(&self, did: &Did) -> Result<Next> {
        // Another node may have closed the hold a moment ago.
        self.context.store.confirm_caches().await?;
        let (head, started) = (self.hold_repo.head().await?, self.context.clock.monotonic());
        let steps = self.steps(did).await?;
        if steps.is_empty() {
            return self.tend(did).await.map(|()| Next::Done);
        }
        let mark =
            HEXLOWER.encode(self.context.keys.mac("record key", &[]).get(..4).unwrap_or_default());
        let author = Author {
            repo: did,
            hold: &head.did,
            origin: self.context.settings.public_origin(),
            mark,
            now: self.context.now(),
        };
        for step in steps {
            let called = match step {
                Step::Remove(item) => self.remove(&author, &item).await?,
                Step::Write(missing) => self.write(&author, &missing).await?,
            };
            match called {
                Called::SignedOut => return Ok(Next::Done),
                Called::Unfit(error) => {
                    tracing::warn!(%did, %error, "a PDS will not take a record, which is left out")
                }
                Called::Overtaken => break,
                Called::Done(_) => {}
            }
            if self.context.clock.monotonic() - started > TURN {
                break;
            }
        }
        Ok(Next::AgainAt(self.context.now()))
    }

    /// Whether anything is waiting to be removed.
    pub(super) async fn has_surplus(&self, did: &Did) -> Result<bool> {
        Ok(matches!(self.steps(did).await?.first(), Some(Step::Remove(_))))
    }

    /// Nothing is written while anything is still to be removed.
    async fn steps(&self, did: &Did) -> Result<Vec<Step>> {
        let db = self.context.store.reader();
        let surplus = "SELECT kind, repository_id, item FROM pds_records WHERE did = $1
                       EXCEPT SELECT kind, repository_id, item FROM wanted ORDER BY 1 DESC LIMIT $2";
        let surplus: Vec<Item> = self.against_wanted(did, surplus).await?.fetch_all(db).await?;
        if !surplus.is_empty() {
            return Ok(surplus.into_iter().map(Step::Remove).collect());
        }
        let missing = "SELECT kind, repository_id, item, version || '@' || (SELECT did FROM roster) AS version FROM wanted
                       EXCEPT SELECT kind, repository_id, item, version FROM pds_records WHERE did = $1 ORDER BY 1 LIMIT $2";
        Ok(self
            .against_wanted(did, missing)
            .await?
            .fetch_all(db)
            .await?
            .into_iter()
            .map(Step::Write)
            .collect())
    }

    /// A query that can read `wanted`: every record that the DID should have.
    async fn against_wanted<T: for<'r> FromRow<'r, AnyRow>>(
        &self,
        did: &Did,
        query: &str,
    ) -> Result<QueryAs<'static, Any, T, AnyArguments>> {
        let anyone = &Actor::Anonymous;
        let open = Horizon::of(anyone, &self.hold.standing(anyone).await?, self.context.now())
            .visibilities;
        let open =
            open.iter().map(|visibility| format!("'{visibility}'")).collect::<Vec<_>>().join(", ");
        let sql = format!(
            "WITH own AS (
                 SELECT r.id FROM accounts a JOIN namespaces n ON n.account_id = a.id
                 JOIN repositories r ON r.namespace = n.name WHERE a.did = $1 AND r.visibility IN ({open})
             ), wanted (kind, repository_id, item, version) AS (
                 SELECT 'manifest', id, digest, '' FROM own CROSS JOIN manifests WHERE repository_id = id
                 UNION ALL SELECT 'tag', id, name, digest FROM own CROSS JOIN tags WHERE repository_id = id
                 UNION ALL SELECT 'star', r.id, '', '' FROM accounts a JOIN stars ON account_id = a.id
                     JOIN repositories r ON r.id = repository_id WHERE a.did = $1 AND r.visibility IN ({open})
                 UNION ALL SELECT 'profile', '', '', '' FROM accounts WHERE did = $1 AND is_default_hold = 1
             ) {query}"
        );
        Ok(sqlx::query_as(AssertSqlSafe(sql)).bind(did.clone()).bind(BATCH))
    }

    async fn remove(&self, author: &Author<'_>, about: &Item) -> Result<Called> {
        let row = |sql| {
            sqlx::query_scalar(sql)
                .bind(author.repo)
                .bind(about.kind)
                .bind(&about.repository_id)
                .bind(&about.item)
        };
        let find = "SELECT record_key FROM pds_records WHERE did = $1 AND kind = $2 AND repository_id = $3 AND item = $4";
        let key: RecordKey = row(find).fetch_one(self.context.store.reader()).await?;
        let called = match about.kind {
            Kind::Profile => self.set_profile(author, &key, false).await?,
            kind => self.call(author.repo, Request::Delete(kind.collection(), &key)).await?,
        };
        if !matches!(called, Called::SignedOut) {
            let mut tx = self.context.store.begin().await?;
            let forget = sqlx::query(
                "DELETE FROM pds_records WHERE did = $1 AND kind = $2 AND record_key = $3",
            );
            forget.bind(author.repo).bind(about.kind).bind(&key).execute(tx.db()).await?;
            tx.commit().await?;
        }
        Ok(called)
    }

    /// The policy is asked again for each record, as someone who is not signed in.
    async fn write(&self, author: &Author<'_>, missing: &Missing) -> Result<Called> {
        let Missing { about, version } = missing;
        let permit = match about.repository_id.parse::<RepositoryId>() {
            Err(_) => None,
            Ok(id) => match self.hold.authorize_by_id::<can::Pull>(&Actor::Anonymous, &id).await {
                Err(error) if error.denial().is_some() || error.code() == Code::NameUnknown => {
                    return Ok(Called::Overtaken);
                }
                permit => Some(permit?),
            },
        };
        let key = permit
            .as_ref()
            .map_or_else(|| Ok("self".parse()?), |it| author.key(&it.name, &about.item))?;
        // First, so that a record whose answer is lost is still removed when the time comes.
        self.note(author, about, &key, "").await?;
        let called = match &permit {
            Some(permit) => self.put(author, missing, &key, permit).await?,
            None => self.set_profile(author, &key, true).await?,
        };
        if matches!(called, Called::Done(_) | Called::Unfit(_)) {
            self.note(author, about, &key, version).await?;
        }
        Ok(called)
    }

    async fn put(
        &self,
        author: &Author<'_>,
        missing: &Missing,
        key: &RecordKey,
        permit: &Permit<can::Pull>,
    ) -> Result<Called> {
        let (Missing { about, version }, name) = (missing, &permit.name);
        let record = match about.kind {
            Kind::Manifest => {
                let reference = Reference::Digest(about.item.parse()?);
                let Some(manifest) = self.registry.peek_manifest(permit, &reference).await? else {
                    return Ok(Called::Overtaken);
                };
                match self
                    .call(author.repo, Request::Upload(&manifest.media_type, &manifest.content))
                    .await?
                {
                    Called::Done(blob) => author.manifest(name, &manifest, blob),
                    other => return Ok(other),
                }
            }
            Kind::Tag => author.tag(
                name,
                &about.item,
                &version.split('@').next().unwrap_or_default().parse()?,
            )?,
            Kind::Star | Kind::Profile => author.star(name, self.owner_of(permit).await?.as_ref()),
        };
        self.call(author.repo, Request::Put(about.kind.collection(), key, &record)).await
    }

    async fn set_profile(
        &self,
        author: &Author<'_>,
        key: &RecordKey,
        is_default: bool,
    ) -> Result<Called> {
        let collection = Kind::Profile.collection();
        match self.call(author.repo, Request::Get(collection, key)).await? {
            Called::Done(found) => match author.profile(found, is_default) {
                Some(profile) => {
                    self.call(author.repo, Request::Put(collection, key, &profile)).await
                }
                None => Ok(Called::Done(Value::Null)),
            },
            other => Ok(other),
        }
    }

    async fn owner_of(&self, permit: &Permit<can::Pull>) -> Result<Option<Did>> {
        let owner = sqlx::query_scalar(
            "SELECT did FROM namespaces n JOIN accounts a ON a.id = n.account_id WHERE n.name = $1",
        );
        Ok(owner
            .bind(permit.name.namespace())
            .fetch_optional(self.context.store.reader())
            .await?
            .flatten())
    }

    async fn note(
        &self,
        author: &Author<'_>,
        about: &Item,
        key: &RecordKey,
        version: &str,
    ) -> Result<()> {
        let mut tx = self.context.store.begin_shared().await?;
        sqlx::query(
            "INSERT INTO pds_records (did, kind, record_key, repository_id, item, version) VALUES ($1, $2, $3, $4, $5, $6)
             ON CONFLICT (did, kind, record_key) DO UPDATE SET repository_id = $4, version = $6",
        )
        .bind(author.repo)
        .bind(about.kind)
        .bind(key)
        .bind(&about.repository_id)
        .bind(&about.item)
        .bind(version)
        .execute(tx.db())
        .await?;
        tx.commit().await
    }
}
