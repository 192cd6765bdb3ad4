//! Deletes incidents. A deletion request blocks access immediately, and a background job then
//! removes the incident's files and rows.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use sqlx::AnyExecutor;
use utoipa::ToSchema;

use super::{Evidence, IncidentStatus};
use crate::error::{Code, Error, Result};
use crate::platform::audit::{Action, Entry};
use crate::platform::blobs::{BlobKey, pause};
use crate::platform::jobs::{JobKind, Lane, Next, Retry};
use crate::policy::{Hidden, Permit, can};
use crate::types::{IncidentId, ReasonCode, Timestamp, text_enum};

pub const DELETE_INCIDENT: JobKind<IncidentId> =
    JobKind::new("delete_incident", Lane::General, Retry::Exponential);

/// Emitted while a deleted incident is being erased, before its streams are. A failed purge is retried,
/// so a subscriber can receive this event more than once.
pub struct IncidentPurged {
    pub incident_id: IncidentId,
}

const BACKUP_PAUSE_POLL_INTERVAL: Duration = Duration::from_secs(10);

text_enum! {
    DeletionState {
        Pending = "deletion_pending",
        Deleting = "deleting",
        /// The deletion failed and will be retried.
        Failed = "deletion_failed",
        Deleted = "deleted",
    }
}

text_enum! {
    DeletionSource {
        Owner = "account_request",
        Operator = "admin_request",
        Retention = "retention_policy",
    }
}

#[derive(Default, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct DeletionRequest {
    reason_code: Option<ReasonCode>,
    /// Unless this is `true`, a request to delete an open incident is rejected.
    #[serde(default)]
    allow_open: bool,
}

#[derive(Serialize, ToSchema, sqlx_macros::FromRow)]
pub struct Deletion {
    incident_id: IncidentId,
    pub state: DeletionState,
    source: DeletionSource,
    reason_code: Option<ReasonCode>,
    pub requested_at: Timestamp,
    updated_at: Timestamp,
}

/// The statements that delete an incident's rows, in an order that satisfies the foreign keys.
/// Large tables are deleted in batches, so that other writers are not blocked for long.
const PURGE_STATEMENTS: [&str; 3] = [
    "DELETE FROM checkins WHERE position IN (SELECT position FROM checkins WHERE incident_id = $1 LIMIT 5000)",
    "DELETE FROM chunks WHERE (incident_id, stream_id, chunk_index) IN
         (SELECT incident_id, stream_id, chunk_index FROM chunks WHERE incident_id = $1 LIMIT 5000)",
    "DELETE FROM streams WHERE incident_id = $1",
];

impl Deletion {
    async fn load(db: impl AnyExecutor<'_>, id: &IncidentId) -> Result<Self> {
        sqlx::query_as(
            "SELECT id AS incident_id, deletion_state AS state, deletion_source AS source,
                 deletion_reason AS reason_code, deletion_requested_at AS requested_at, updated_at
             FROM incidents WHERE id = $1 AND deletion_state IS NOT NULL",
        )
        .bind(id)
        .fetch_optional(db)
        .await?
        .ok_or_else(|| Error::not_found("deletion"))
    }
}

impl Evidence {
    pub async fn delete(
        &self,
        permit: &Permit<can::DeleteIncident>,
        request: DeletionRequest,
    ) -> Result<Deletion> {
        let entry = Entry::allowed(permit, Action::IncidentDelete);
        self.request_deletion(&permit.incident_id, DeletionSource::Owner, request, entry).await
    }

    pub async fn delete_as_operator(
        &self,
        permit: &Permit<can::OperateEvidence>,
        id: &IncidentId,
        request: DeletionRequest,
    ) -> Result<Deletion> {
        let entry = Entry::allowed(permit, Action::IncidentDelete);
        self.request_deletion(id, DeletionSource::Operator, request, entry).await
    }

    pub async fn deletion(&self, permit: &Permit<can::DeleteIncident>) -> Result<Deletion> {
        Deletion::load(self.context.store.reader(), &permit.incident_id).await
    }

    pub async fn deletion_as_operator(
        &self,
        _: &Permit<can::OperateEvidence>,
        id: &IncidentId,
    ) -> Result<Deletion> {
        Deletion::load(self.context.store.reader(), id).await
    }

    /// Marks an incident for deletion and queues the purge job. A repeated request changes nothing
    /// and returns the state of the existing deletion.
    async fn request_deletion(
        &self,
        id: &IncidentId,
        source: DeletionSource,
        request: DeletionRequest,
        entry: Entry,
    ) -> Result<Deletion> {
        let (mut tx, now) = (self.context.store.begin().await?, self.context.now());
        let status: Option<IncidentStatus> = sqlx::query_scalar(
            "UPDATE incidents SET deletion_state = 'deletion_pending', deletion_source = $1,
                 deletion_reason = $2, deletion_requested_at = $3, updated_at = $3
             WHERE id = $4 AND deletion_state IS NULL RETURNING status",
        )
        .bind(source)
        .bind(&request.reason_code)
        .bind(now)
        .bind(id)
        .fetch_optional(tx.db())
        .await?;
        let deletion = Deletion::load(tx.db(), id).await.map_err(|error| match error.code() {
            Code::NotFound => Hidden::Incident.into(),
            _ => error,
        })?;
        match status {
            None => return Ok(deletion),
            Some(IncidentStatus::Open) if !request.allow_open => {
                let message = "the incident is still open; close it first, or give allow_open";
                return Err(Error::new(Code::IncidentOpen, message));
            }
            Some(_) => self.jobs.enqueue(&mut tx, DELETE_INCIDENT, id, now).await?,
        }
        let detail = request.reason_code.as_deref().unwrap_or(source.name());
        self.context.commit(tx, entry.on(id).detail(detail)).await?;
        Ok(deletion)
    }

    /// Runs the job that removes a deleted incident's data. Safe to retry after a failure at any
    /// point. The job is postponed while a backup has paused file removal.
    pub async fn purge(&self, _: &Permit<can::PurgeEvidence>, id: &IncidentId) -> Result<Next> {
        if pause::is_active(self.context.store.reader(), self.context.now()).await? {
            return Ok(Next::AgainAt(self.context.now() + BACKUP_PAUSE_POLL_INTERVAL));
        }
        self.set_deletion_state(id, DeletionState::Deleting).await?;
        let purged = self.remove_everything(id).await;
        if purged.is_err() {
            self.set_deletion_state(id, DeletionState::Failed).await?;
        }
        purged.map(|()| Next::Done)
    }

    async fn remove_everything(&self, id: &IncidentId) -> Result<()> {
        self.context.storage.remove_all(&BlobKey::incident(id)).await?;
        let mut tx = self.context.store.begin().await?;
        self.context.events.emit(&mut tx, IncidentPurged { incident_id: id.clone() }).await?;
        tx.commit().await?;
        for statement in PURGE_STATEMENTS {
            loop {
                let mut tx = self.context.store.begin().await?;
                if sqlx::query(statement).bind(id).execute(tx.db()).await?.rows_affected() == 0 {
                    break;
                }
                tx.commit().await?;
            }
        }
        let mut tx = self.context.store.begin().await?;
        sqlx::query(
            "UPDATE incidents SET client_label = NULL, notes = NULL, incident_mode = NULL,
                 capture_profile = NULL, escalation_policy = NULL, sharing_state = NULL, total_bytes = 0
             WHERE id = $1",
        )
        .bind(id)
        .execute(tx.db())
        .await?;
        self.context.commit(tx, Entry::by_server(Action::IncidentPurge, "job").on(id)).await?;
        self.context.store.scrub().await?;
        self.set_deletion_state(id, DeletionState::Deleted).await
    }

    async fn set_deletion_state(&self, id: &IncidentId, state: DeletionState) -> Result<()> {
        let mut tx = self.context.store.begin().await?;
        sqlx::query(
            "UPDATE incidents SET deletion_state = $1, updated_at = $2
             WHERE id = $3 AND deletion_state IS NOT NULL RETURNING id",
        )
        .bind(state)
        .bind(self.context.now())
        .bind(id)
        .fetch_optional(tx.db())
        .await?
        .ok_or_else(|| Error::internal("nobody asked for this incident to be deleted"))?;
        tx.commit().await
    }

    /// Requests deletion of every incident that has been closed for longer than the retention
    /// period. Skips an incident whose escalation timer is running or fired within that period;
    /// otherwise a capture device could stop a timer by closing the incident.
    pub async fn apply_retention(&self, _: &Permit<can::PurgeEvidence>) -> Result<()> {
        let Some(period) = self.context.settings.evidence_retention else { return Ok(()) };
        let cutoff = self.context.now().millis() - period.as_millis() as i64;
        while let Some(id) = sqlx::query_scalar(
            "SELECT id FROM incidents WHERE deletion_state IS NULL AND closed_at <= $1 AND NOT EXISTS
                 (SELECT 1 FROM escalations WHERE incident_id = id AND (next_step_at IS NOT NULL OR fired_at > $1))
             LIMIT 1",
        )
        .bind(cutoff)
        .fetch_optional(self.context.store.reader())
        .await?
        {
            let entry =
                Entry::by_server(Action::IncidentDelete, "retention");
            self.request_deletion(
                &id,
                DeletionSource::Retention,
                DeletionRequest::default(),
                entry,
            )
            .await?;
        }
        Ok(())
    }
}
