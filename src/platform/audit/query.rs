//! Listing and exporting audit entries.

use serde::{Deserialize, Serialize};
use sqlx::AssertSqlSafe;
use utoipa::{IntoParams, ToSchema};

use super::tally::Due;
use super::{Action, Audit, Outcome, is_actor_id};
use crate::error::Result;
use crate::policy::{Permit, can};
use crate::types::{Cursor, Label, Page, PageRequest, RepositoryName, Tag, Timestamp};

const FEED_SIZE: i64 = 1000;

/// An audit entry as stored. Its codes are plain strings, so that a row that was tampered with, or
/// written by another version, can still be read and reported.
#[derive(Debug, Serialize, ToSchema, sqlx_macros::FromRow)]
#[schema(as = AuditEntry)]
pub struct Recorded {
    pub id: i64,
    /// The entry's position in the hash chain, once it is sealed.
    pub sequence: Option<i64>,
    pub at: Timestamp,
    pub action: String,
    /// An account's or a viewer link's ID, `anonymous` or `host`.
    pub actor_id: String,
    pub actor_name: Option<String>,
    pub role: Option<String>,
    pub credential_id: Option<String>,
    pub resource_id: Option<String>,
    /// The grant, crew record or barred record that decided the outcome.
    pub grant_id: Option<String>,
    pub outcome: String,
    pub reason: String,
    pub detail: Option<String>,
    /// How many times the event happened, starting at `at`.
    pub count: i64,
    /// The actor's trust score, from 0 to 100.
    pub trust_score: Option<i64>,
    /// The parts of the trust score, such as `totp 45, age 30, did 10, network 0`.
    pub trust_parts: Option<String>,
    /// Search keys, which are written but never read back: the entry's MAC does not cover them.
    #[serde(skip)]
    #[sqlx(skip)]
    pub(super) repository: Option<RepositoryName>,
    #[serde(skip)]
    #[sqlx(skip)]
    pub(super) image_tag: Option<Tag>,
    #[serde(skip)]
    pub(super) tag: Vec<u8>,
    #[serde(skip)]
    pub(super) link: Option<Vec<u8>>,
}

/// A query for [`Recorded`] entries.
macro_rules! select_entries {
    ($rest:literal) => {
        concat!(
            "SELECT id, sequence, at, action, actor_id, actor_name, role, credential_id,
                 resource_id, grant_id, outcome, reason, detail, count, trust_score, trust_parts, tag, link
             FROM audit_entries ",
            $rest
        )
    };
}

pub(super) use select_entries;

#[derive(Clone, Debug, Default, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Filter {
    /// An account's ID or username, `anonymous` or `host`.
    #[param(inline)]
    pub actor: Option<Label>,
    #[param(inline)]
    pub action: Option<Action>,
    #[param(inline)]
    pub outcome: Option<Outcome>,
    #[param(inline)]
    pub repository: Option<RepositoryName>,
    /// Pushes and deletions of this tag, and refusals to move or delete it.
    #[param(inline)]
    pub tag: Option<Tag>,
    /// Entries at or after this time.
    #[param(inline)]
    pub since: Option<Timestamp>,
    /// Entries before this time.
    #[param(inline)]
    pub until: Option<Timestamp>,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct FeedPosition {
    /// The `sequence` of the last entry that the caller has. Omit it to start at the first entry.
    #[serde(default)]
    pub after: i64,
}

#[derive(Serialize, ToSchema)]
#[schema(as = AuditFeed)]
pub struct Feed {
    /// Up to 1000 entries, oldest first. Empty if the caller has them all.
    pub entries: Vec<Recorded>,
    /// The value of `after` for the next request.
    pub cursor: i64,
}

impl Audit {
    pub async fn last_entry_time(&self) -> Result<Option<Timestamp>> {
        let last = sqlx::query_scalar("SELECT at FROM audit_entries ORDER BY id DESC LIMIT 1");
        Ok(last.fetch_optional(self.store.reader()).await?)
    }

    /// Lists entries, newest first. Writes the batched entries first, so that they are included.
    pub async fn list(
        &self,
        _: &Permit<can::Audit>,
        filter: &Filter,
        request: &PageRequest,
    ) -> Result<Page<Recorded>> {
        self.write_counts(Due::All).await?;
        let actor = filter.actor.as_ref().map(|actor| actor.to_lowercase());
        let by_id = actor.as_deref().is_some_and(is_actor_id);
        // Omit unused conditions, because optional ones would prevent the use of an index. An actor
        // has fewer denials than entries for one action, so when filtering on both, `action || ''`
        // keeps the planner off the action's index.
        let denied = filter.outcome == Some(Outcome::Denied);
        let skip_action_index = denied && actor.is_some();
        let conditions = [
            (by_id, "actor_id = $3"),
            (actor.is_some() && !by_id, "actor_name = $3"),
            (filter.action.is_some() && !skip_action_index, "action = $4"),
            (filter.action.is_some() && skip_action_index, "action || '' = $4"),
            (filter.outcome == Some(Outcome::Allowed), "outcome = 'allowed'"),
            (denied, "outcome = 'denied'"),
            (filter.since.is_some(), "at >= $5"),
            (filter.repository.is_some(), "repository = $7"),
            (filter.tag.is_some(), "image_tag = $8"),
        ];
        let conditions: String = conditions
            .iter()
            .filter(|(applies, _)| *applies)
            .flat_map(|(_, condition)| [" AND ", condition])
            .collect();
        let order = " ORDER BY at DESC, id DESC LIMIT $6";
        let sql = [select_entries!("WHERE (at, id) < ($1, $2)"), &conditions, order].concat();
        let after_cursor =
            (request.cursor.or_latest(), request.cursor.text.parse().unwrap_or(0_i64));
        let (at, id) = after_cursor.min((filter.until.map_or(i64::MAX, Timestamp::millis), 0));
        let entries = sqlx::query_as(AssertSqlSafe(sql))
            .bind(at)
            .bind(id)
            .bind(actor)
            .bind(filter.action)
            .bind(filter.since)
            .bind(request.rows())
            .bind(&filter.repository)
            .bind(&filter.tag)
            .fetch_all(self.store.reader())
            .await?;
        Ok(request.page(entries, |it: &Recorded| Cursor::created(it.at, &it.id.to_string())))
    }

    /// Returns the sealed entries after `sequence` in chain order, for callers that must see each
    /// entry exactly once.
    pub async fn sealed_after(&self, sequence: i64, limit: i64) -> Result<Vec<Recorded>> {
        let query =
            sqlx::query_as(select_entries!("WHERE sequence > $1 ORDER BY sequence LIMIT $2"));
        Ok(query.bind(sequence).bind(limit).fetch_all(self.store.bulk_reader()).await?)
    }

    /// Returns the next entries in chain order. IDs would not do as a cursor, because on Postgres an
    /// entry can commit after one that has a higher ID.
    pub async fn feed(
        &self,
        _: &Permit<can::Audit>,
        FeedPosition { after }: FeedPosition,
    ) -> Result<Feed> {
        self.catch_up().await?;
        let entries = self.sealed_after(after, FEED_SIZE).await?;
        Ok(Feed { cursor: entries.last().and_then(|it| it.sequence).unwrap_or(after), entries })
    }
}
