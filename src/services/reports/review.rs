//! The access review: lists crew records, team memberships, grants and tokens that never expire or go
//! unused. Evidence sharing is left out, because it is private to each incident's owner.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use sqlx::AssertSqlSafe;
use utoipa::{IntoParams, ToSchema};

use super::Reports;
use crate::error::Result;
use crate::platform::audit::{Action, Entry};
use crate::policy::{Permit, can};
use crate::types::{
    AccountId, Cursor, Expiry, Label, Page, PageRequest, TeamName, Timestamp, text_enum,
};

text_enum! {
    #[derive(Default)]
    Concern {
        #[default]
        NeverExpires = "never_expires",
        Unused = "unused",
    }
}

text_enum! {
    RecordKind {
        Crew = "crew",
        Member = "team_member",
        Grant = "repository_grant",
        Token = "token",
    }
}

#[derive(Clone, Copy, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Review {
    #[serde(default)]
    #[param(inline)]
    pub concern: Concern,
    /// For `unused`: the minimum number of days without use. Defaults to 30.
    pub days: Option<u16>,
}

#[derive(Serialize, ToSchema, sqlx_macros::FromRow)]
pub struct Finding {
    pub kind: RecordKind,
    pub id: String,
    /// Who has the access: a username, a DID, a handle pattern, or `team:` and a name.
    pub holder: String,
    /// The team of a membership, or the team that a grant names.
    pub team: Option<TeamName>,
    pub account_id: Option<AccountId>,
    /// A crew record's role and permissions, a member's role, a grant's repository and actions, or a
    /// token's scopes.
    pub access: String,
    pub label: Option<Label>,
    pub created_at: Timestamp,
    /// When the record was last used, accurate to within an hour.
    #[sqlx(rename = "used_at")]
    pub last_used_at: Option<Timestamp>,
    #[serde(flatten)]
    #[sqlx(rename = "expires_at")]
    pub expiry: Expiry,
    #[serde(skip)]
    since: Timestamp,
}

impl RecordKind {
    pub(super) fn table(self) -> &'static str {
        match self {
            Self::Crew => "crew",
            Self::Member => "team_members",
            Self::Grant => "repository_grants",
            Self::Token => "access_tokens",
        }
    }

    fn columns(self) -> &'static str {
        match self {
            Self::Crew => {
                "subject, CAST(NULL AS TEXT) AS team_id, role || ' (' || permissions || ')' AS access, CAST(NULL AS TEXT) AS label"
            }
            Self::Member => {
                "account_id AS subject, team_id, role AS access, CAST(NULL AS TEXT) AS label"
            }
            Self::Grant => {
                "subject, team_id, repository || ' (' || actions || ')' AS access, CAST(NULL AS TEXT) AS label"
            }
            Self::Token => {
                "account_id AS subject, CAST(NULL AS TEXT) AS team_id, scopes AS access, label"
            }
        }
    }
}

impl Review {
    pub fn days(&self) -> u16 {
        self.days.unwrap_or(30)
    }
}

impl Reports {
    /// Lists the records that match the review's concern, starting with the oldest
    /// (`never_expires`) or the longest unused (`unused`).
    pub async fn review(
        &self,
        permit: &Permit<can::Audit>,
        review: Review,
        request: &PageRequest,
    ) -> Result<Page<Finding>> {
        self.context.audit.record_batched(Entry::allowed(permit, Action::AccessReview));
        self.catch_up().await?;
        let now = self.context.now();
        let idle = Duration::from_hours(24 * u64::from(review.days()));
        let (since, condition, latest) = match review.concern {
            Concern::NeverExpires => ("created_at", "expires_at IS NULL", i64::MAX),
            Concern::Unused => (
                "coalesce(used_at, created_at)",
                "(expires_at IS NULL OR expires_at > $5)",
                now.millis() - idle.as_millis() as i64,
            ),
        };
        let mut found: Vec<Finding> = Vec::new();
        for kind in RecordKind::ALL {
            let (table, columns) = (kind.table(), kind.columns());
            let sql = format!(
                "SELECT '{kind}' AS kind, id, account_id, access, label, created_at, used_at, expires_at, since,
                     (SELECT name FROM teams t WHERE t.id = team_id) AS team,
                     coalesce((SELECT username FROM accounts a WHERE a.id = account_id),
                         (SELECT 'team:' || name FROM teams t WHERE t.id = team_id), subject) AS holder
                 FROM (SELECT id, account_id, {columns}, created_at, used_at, expires_at, {since} AS since
                       FROM {table} WHERE {since} BETWEEN $1 AND $3 AND ({since} > $1 OR id > $2) AND {condition}
                       ORDER BY {since}, id LIMIT $4) page"
            );
            let query = sqlx::query_as(AssertSqlSafe(sql))
                .bind(request.cursor.number)
                .bind(&request.cursor.text)
                .bind(latest)
                .bind(request.rows());
            let query = if review.concern == Concern::Unused { query.bind(now) } else { query };
            found.extend(query.fetch_all(self.context.store.reader()).await?);
        }
        let position = |it: &Finding| Cursor::created(it.since, &it.id);
        found.sort_by_cached_key(position);
        Ok(request.page(found, position))
    }
}
