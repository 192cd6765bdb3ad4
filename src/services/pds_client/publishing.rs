//! The job that synchronizes the records on a user's PDS with this registry.
//!
//! The job is not told what changed. It compares what is publicly pullable with the records it has
//! already written, so it is safe to interrupt or repeat at any point.

use std::time::Duration;

use data_encoding::HEXLOWER;
use serde_json::Value;
use sqlx::any::{AnyArguments, AnyRow};
use sqlx::query::QueryAs;
use sqlx::{Any, AssertSqlSafe, FromRow};

use super::oauth_sessions::CallOutcome;
use super::records::{Kind, RecordBuilder};
use super::{PUBLISH_RECORDS, PdsClient};
use crate::error::{Code, Result};
use crate::platform::jobs::Next;
use crate::policy::{Actor, HoldFacts, Listener, ListingBounds, Permit, can};
use crate::protocol::atproto::RecordKey;
use crate::protocol::atproto::oauth::Request;
use crate::services::registry::Reference;
use crate::types::{Did, RepositoryId};

const BATCH_SIZE: i64 = 100;
/// A publishing job yields after this long, so that a slow PDS does not delay other users' jobs.
const TIME_SLICE: Duration = Duration::from_secs(15);

/// Identifies a record by its kind, its repository, and its manifest digest or tag name (`item`).
#[derive(sqlx_macros::FromRow)]
struct RecordIdentity {
    kind: Kind,
    repository_id: String,
    item: String,
}

#[derive(sqlx_macros::FromRow)]
struct MissingRecord {
    #[sqlx(flatten)]
    about: RecordIdentity,
    /// The parts of a record that can change, as `<digest>@<hold's DID>`. The digest is empty
    /// except for tags.
    version: String,
}

enum Step {
    Remove(RecordIdentity),
    Write(MissingRecord),
}

impl PdsClient {
    /// Queues a [`Self::publish`] job for each user who owns, has starred or has records of the
    /// repository. `None` selects every user with an OAuth session.
    pub async fn review(
        &self,
        _: &Permit<can::PublishRecords>,
        repository_id: Option<&RepositoryId>,
    ) -> Result<()> {
        let repository_id = repository_id.map_or("", |id| id);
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
            let next = sqlx::query_scalar(sql).bind(&after).bind(repository_id).bind(BATCH_SIZE);
            let dids: Vec<Did> = next.fetch_all(self.context.store.reader()).await?;
            let Some(last) = dids.last() else { return Ok(()) };
            let mut tx = self.context.store.begin_bulk().await?;
            for did in &dids {
                self.jobs.request(&mut tx, PUBLISH_RECORDS, did).await?;
            }
            tx.commit().await?;
            after = last.to_string();
        }
    }

    pub async fn publish(&self, _: &Permit<can::PublishRecords>, did: &Did) -> Result<Next> {
        // Revalidate the caches, because another node may have just made the hold private.
        self.context.store.confirm_caches().await?;
        let (head, started) = (self.hold_repo.head().await?, self.context.clock.monotonic());
        let steps = self.steps(did).await?;
        if steps.is_empty() {
            return self.maintain_session(did).await.map(|()| Next::Done);
        }
        let key_suffix =
            HEXLOWER.encode(self.context.keys.mac("record key", &[]).get(..4).unwrap_or_default());
        let builder = RecordBuilder {
            repo: did,
            hold: &head.did,
            origin: self.context.settings.public_origin(),
            key_suffix,
            now: self.context.now(),
        };
        for step in steps {
            let outcome = match step {
                Step::Remove(item) => self.remove(&builder, &item).await?,
                Step::Write(missing) => self.write(&builder, &missing).await?,
            };
            match outcome {
                CallOutcome::SignedOut => return Ok(Next::Done),
                CallOutcome::Rejected(error) => {
                    tracing::warn!(%did, %error, "a PDS will not take a record, which is left out")
                }
                CallOutcome::Outdated => break,
                CallOutcome::Done(_) => {}
            }
            if self.context.clock.monotonic() - started > TIME_SLICE {
                break;
            }
        }
        Ok(Next::AgainAt(self.context.now()))
    }

    /// Whether the DID's PDS has records that are waiting to be deleted.
    pub(super) async fn has_records_to_remove(&self, did: &Did) -> Result<bool> {
        Ok(matches!(self.steps(did).await?.first(), Some(Step::Remove(_))))
    }

    /// Returns the next batch of changes for the DID's PDS. No writes are returned until all
    /// deletions are done.
    async fn steps(&self, did: &Did) -> Result<Vec<Step>> {
        let db = self.context.store.reader();
        let surplus = "SELECT kind, repository_id, item FROM pds_records WHERE did = $1
                       EXCEPT SELECT kind, repository_id, item FROM wanted ORDER BY 1 DESC LIMIT $2";
        let surplus: Vec<RecordIdentity> =
            self.query_with_wanted(did, surplus).await?.fetch_all(db).await?;
        if !surplus.is_empty() {
            return Ok(surplus.into_iter().map(Step::Remove).collect());
        }
        let missing = "SELECT kind, repository_id, item, version || '@' || (SELECT did FROM roster) AS version FROM wanted
                       EXCEPT SELECT kind, repository_id, item, version FROM pds_records WHERE did = $1 ORDER BY 1 LIMIT $2";
        Ok(self
            .query_with_wanted(did, missing)
            .await?
            .fetch_all(db)
            .await?
            .into_iter()
            .map(Step::Write)
            .collect())
    }

    /// Prefixes `query` with a common table expression, `wanted`, that lists every record the DID
    /// should have. Binds `$1` to the DID and `$2` to the batch size.
    async fn query_with_wanted<T: for<'r> FromRow<'r, AnyRow>>(
        &self,
        did: &Did,
        query: &str,
    ) -> Result<QueryAs<'static, Any, T, AnyArguments>> {
        let anyone = &Actor::Anonymous;
        let hold =
            HoldFacts { standing: self.hold.standing(anyone).await?, listener: Listener::Public };
        let [ListingBounds { visibilities: public_visibilities, .. }, _] =
            ListingBounds::of(anyone, &hold, &[], self.context.now());
        let public_visibilities = public_visibilities
            .iter()
            .map(|visibility| format!("'{visibility}'"))
            .collect::<Vec<_>>()
            .join(", ");
        let sql = format!(
            "WITH own AS (
                 SELECT r.id FROM accounts a JOIN namespaces n ON n.account_id = a.id
                 JOIN repositories r ON r.namespace = n.name WHERE a.did = $1 AND r.visibility IN ({public_visibilities})
             ), wanted (kind, repository_id, item, version) AS (
                 SELECT 'manifest', id, digest, '' FROM own CROSS JOIN manifests
                     WHERE repository_id = id AND length(content) > 0
                 UNION ALL SELECT 'tag', id, name, digest FROM own CROSS JOIN tags WHERE repository_id = id
                 UNION ALL SELECT 'star', r.id, '', '' FROM accounts a JOIN stars ON account_id = a.id
                     JOIN repositories r ON r.id = repository_id WHERE a.did = $1 AND r.visibility IN ({public_visibilities})
                 UNION ALL SELECT 'profile', '', '', '' FROM accounts WHERE did = $1 AND is_default_hold = 1
             ) {query}"
        );
        Ok(sqlx::query_as(AssertSqlSafe(sql)).bind(did.clone()).bind(BATCH_SIZE))
    }

    async fn remove(
        &self,
        builder: &RecordBuilder<'_>,
        about: &RecordIdentity,
    ) -> Result<CallOutcome> {
        let row = |sql| {
            sqlx::query_scalar(sql)
                .bind(builder.repo)
                .bind(about.kind)
                .bind(&about.repository_id)
                .bind(&about.item)
        };
        let find = "SELECT record_key FROM pds_records WHERE did = $1 AND kind = $2 AND repository_id = $3 AND item = $4";
        let key: RecordKey = row(find).fetch_one(self.context.store.reader()).await?;
        let outcome = match about.kind {
            Kind::Profile => self.set_profile(builder, &key, false).await?,
            kind => self.call(builder.repo, Request::Delete(kind.collection(), &key)).await?,
        };
        if !matches!(outcome, CallOutcome::SignedOut) {
            let mut tx = self.context.store.begin_bulk().await?;
            let delete = sqlx::query(
                "DELETE FROM pds_records WHERE did = $1 AND kind = $2 AND record_key = $3",
            );
            delete.bind(builder.repo).bind(about.kind).bind(&key).execute(tx.db()).await?;
            tx.commit().await?;
        }
        Ok(outcome)
    }

    /// Writes one record, after checking again that its repository allows anonymous pulls.
    async fn write(
        &self,
        builder: &RecordBuilder<'_>,
        missing: &MissingRecord,
    ) -> Result<CallOutcome> {
        let MissingRecord { about, version } = missing;
        let permit = match about.repository_id.parse::<RepositoryId>() {
            Err(_) => None,
            Ok(id) => match self
                .hold
                .authorize_by_id::<can::Pull>(&Actor::Anonymous, Listener::Public, &id)
                .await
            {
                Err(error) if error.denial().is_some() || error.code() == Code::NameUnknown => {
                    return Ok(CallOutcome::Outdated);
                }
                permit => Some(permit?),
            },
        };
        let key = permit
            .as_ref()
            .map_or_else(|| Ok("self".parse()?), |it| builder.key(&it.name, &about.item))?;
        // Track the record before sending it, so that it can still be deleted later if the PDS
        // stores it but the response is lost.
        self.track_record(builder, about, &key, "").await?;
        let outcome = match &permit {
            Some(permit) => self.put(builder, missing, &key, permit).await?,
            None => self.set_profile(builder, &key, true).await?,
        };
        if matches!(outcome, CallOutcome::Done(_) | CallOutcome::Rejected(_)) {
            self.track_record(builder, about, &key, version).await?;
        }
        Ok(outcome)
    }

    async fn put(
        &self,
        builder: &RecordBuilder<'_>,
        missing: &MissingRecord,
        key: &RecordKey,
        permit: &Permit<can::Pull>,
    ) -> Result<CallOutcome> {
        let (MissingRecord { about, version }, name) = (missing, &permit.name);
        let record = match about.kind {
            Kind::Manifest => {
                let reference = Reference::Digest(about.item.parse()?);
                let Some(manifest) = self.registry.peek_manifest(permit, &reference).await? else {
                    return Ok(CallOutcome::Outdated);
                };
                match self
                    .call(builder.repo, Request::Upload(&manifest.media_type, &manifest.content))
                    .await?
                {
                    CallOutcome::Done(blob) => builder.manifest(name, &manifest, blob),
                    other => return Ok(other),
                }
            }
            Kind::Tag => builder.tag(
                name,
                &about.item,
                &version.split('@').next().unwrap_or_default().parse()?,
            )?,
            Kind::Star | Kind::Profile => builder.star(name, self.owner_of(permit).await?.as_ref()),
        };
        self.call(builder.repo, Request::Put(about.kind.collection(), key, &record)).await
    }

    async fn set_profile(
        &self,
        builder: &RecordBuilder<'_>,
        key: &RecordKey,
        is_default: bool,
    ) -> Result<CallOutcome> {
        let collection = Kind::Profile.collection();
        match self.call(builder.repo, Request::Get(collection, key)).await? {
            CallOutcome::Done(found) => match builder.profile(found, is_default) {
                Some(profile) => {
                    self.call(builder.repo, Request::Put(collection, key, &profile)).await
                }
                None => Ok(CallOutcome::Done(Value::Null)),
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

    /// Saves a record's key and version in `pds_records`. An empty version means that the PDS has
    /// not confirmed the write.
    async fn track_record(
        &self,
        builder: &RecordBuilder<'_>,
        about: &RecordIdentity,
        key: &RecordKey,
        version: &str,
    ) -> Result<()> {
        let mut tx = self.context.store.begin_shared().await?;
        sqlx::query(
            "INSERT INTO pds_records (did, kind, record_key, repository_id, item, version) VALUES ($1, $2, $3, $4, $5, $6)
             ON CONFLICT (did, kind, record_key) DO UPDATE SET repository_id = $4, version = $6",
        )
        .bind(builder.repo)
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
