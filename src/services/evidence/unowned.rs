//! Lets operators review and reassign incidents whose owner's account was deleted. Operators see
//! only counts and states, never content.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Evidence, IncidentStatus};
use crate::error::{Error, Result};
use crate::platform::audit::{Action, Entry};
use crate::policy::{AccountFacts, Hidden, Permit, authorize, can};
use crate::types::{
    AccountId, Cursor, IncidentId, Page, PageRequest, ReasonCode, Timestamp, text_enum,
};

text_enum! {
    Disposition {
        AssignOwner = "assign_owner",
        KeepUnowned = "keep_unowned",
    }
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Reassignment {
    pub action: Disposition,
    /// The new owner. Required for `assign_owner`, and not allowed otherwise.
    #[serde(alias = "owner_account_id", alias = "account_id")]
    pub new_owner_account_id: Option<AccountId>,
    pub reason_code: ReasonCode,
}

#[derive(Serialize, ToSchema, sqlx_macros::FromRow)]
pub struct IncidentCounts {
    pub incident_id: IncidentId,
    pub owner_account_id: Option<AccountId>,
    pub status: IncidentStatus,
    pub stream_count: i64,
    pub chunk_count: i64,
    pub checkin_count: i64,
    pub total_bytes: i64,
    pub created_at: Timestamp,
    /// When an operator decided to keep the incident without an owner.
    pub reviewed_at: Option<Timestamp>,
}

macro_rules! select_counts {
    ($rest:literal) => {
        concat!(
            "SELECT id AS incident_id, owner_id AS owner_account_id, status, total_bytes, created_at,
                 reviewed_at,
                 (SELECT count(*) FROM streams WHERE incident_id = i.id) AS stream_count,
                 (SELECT CAST(coalesce(sum(chunk_count), 0) AS BIGINT) FROM streams WHERE incident_id = i.id)
                     AS chunk_count,
                 (SELECT count(*) FROM checkins WHERE incident_id = i.id) AS checkin_count
             FROM incidents i ",
            $rest
        )
    };
}

impl Evidence {
    pub async fn unowned(
        &self,
        _: &Permit<can::OperateEvidence>,
        request: &PageRequest,
    ) -> Result<Page<IncidentCounts>> {
        let query = sqlx::query_as(select_counts!(
            "WHERE owner_id IS NULL AND deletion_state IS NULL AND (created_at, id) > ($1, $2)
             ORDER BY created_at, id LIMIT $3"
        ));
        let position = |it: &IncidentCounts| Cursor::created(it.created_at, &it.incident_id);
        self.context.store.page(query, request, position).await
    }

    /// Returns the counts for any incident, whether or not it has an owner.
    pub async fn counts(
        &self,
        _: &Permit<can::OperateEvidence>,
        id: &IncidentId,
    ) -> Result<IncidentCounts> {
        let query = sqlx::query_as(select_counts!("WHERE id = $1")).bind(id);
        Ok(query.fetch_optional(self.context.store.reader()).await?.ok_or(Hidden::Incident)?)
    }

    pub async fn reassign(
        &self,
        permit: &Permit<can::OperateEvidence>,
        id: &IncidentId,
        decision: Reassignment,
    ) -> Result<IncidentCounts> {
        let (mut tx, now) = (self.context.store.begin().await?, self.context.now());
        let Reassignment { action, new_owner_account_id: owner_id, reason_code } = decision;
        match (action, &owner_id) {
            (Disposition::KeepUnowned, None) => {}
            (Disposition::AssignOwner, Some(account_id)) => {
                authorize::<can::AssignEvidence>(
                    permit.actor(),
                    AccountFacts { account_id: account_id.clone() },
                    now,
                )?;
                let account = sqlx::query("SELECT id FROM accounts WHERE id = $1").bind(account_id);
                account
                    .fetch_optional(tx.db())
                    .await?
                    .ok_or_else(|| Error::not_found("account"))?;
            }
            _ => {
                return Err(Error::invalid(
                    "give new_owner_account_id with assign_owner, and only then",
                ));
            }
        }
        sqlx::query(
            "UPDATE incidents SET owner_id = $1, device_id = NULL, reviewed_at = $2
             WHERE id = $3 AND owner_id IS NULL AND deletion_state IS NULL RETURNING id",
        )
        .bind(&owner_id)
        .bind(owner_id.is_none().then_some(now))
        .bind(id)
        .fetch_optional(tx.db())
        .await?
        .ok_or_else(|| Error::not_found("unowned incident"))?;

        let counts =
            sqlx::query_as(select_counts!("WHERE id = $1")).bind(id).fetch_one(tx.db()).await?;
        let detail = format!("{}: {reason_code}", owner_id.as_deref().unwrap_or(action.name()));
        self.context
            .commit(tx, Entry::allowed(permit, Action::IncidentReassign).on(id).detail(detail))
            .await?;
        Ok(counts)
    }
}
