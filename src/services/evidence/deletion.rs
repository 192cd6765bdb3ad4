//! Deletes incidents. A deletion request blocks access immediately, and a background job then
//! removes the incident's files and rows.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use sqlx::AnyExecutor;
use utoipa::ToSchema;

use super::{Evidence, IncidentStatus};
use crate::error::{Code, Error, Result};
use crate::platform::audit::{Action, Entry};
use crate::platform::blobs::{BlobKey, pause};
use crate::platform::jobs::{JobKind, Lane, Next, Retry};
use crate::platform::store::Tx;
use crate::policy::{Hidden, Permit, can};
use crate::types::{IncidentId, ReasonCode, Timestamp, text_enum};

pub const DELETE_INCIDENT: JobKind<IncidentId> =
    JobKind::new("delete_incident", Lane::General, Retry::Exponential);

/// Emitted while a deleted incident is being erased, before its streams are. A subscriber deletes one
/// batch of rows, and sets `has_more` to receive the event again in a new transaction. A failed purge
/// is retried, so the event can also arrive when nothing is left.
pub struct IncidentPurged {
    pub incident_id: IncidentId,
    pub has_more: Arc<AtomicBool>,
}

/// How often a purge checks whether a backup or another long read has ended.
const PURGE_POLL_INTERVAL: Duration = Duration::from_secs(10);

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
        let (store, later) =
            (&self.context.store, || Next::AgainAt(self.context.now() + PURGE_POLL_INTERVAL));
        if pause::is_active(store.reader(), self.context.now()).await? {
            return Ok(later());
        }
        self.set_deletion_state(id, DeletionState::Deleting).await?.commit().await?;
        match self.remove_everything(id).await {
            Ok(true) => {
                let tx = self.set_deletion_state(id, DeletionState::Deleted).await?;
                self.context
                    .commit(tx, Entry::by_server(Action::IncidentPurge, "job").on(id))
                    .await?;
                Ok(Next::Done)
            }
            Ok(false) => Ok(later()),
            Err(error) => {
                self.set_deletion_state(id, DeletionState::Failed).await?.commit().await?;
                Err(error)
            }
        }
    }

    /// Returns `false` if the rows are deleted, but a long read keeps their remains in the database's files.
    async fn remove_everything(&self, id: &IncidentId) -> Result<bool> {
        let store = &self.context.store;
        self.context.storage.remove_all(&BlobKey::incident(id)).await?;
        let has_more = Arc::new(AtomicBool::new(true));
        while has_more.swap(false, Relaxed) {
            let mut tx = store.begin_bulk().await?;
            let event = IncidentPurged { incident_id: id.clone(), has_more: has_more.clone() };
            self.context.events.emit(&mut tx, event).await?;
            tx.commit().await?;
        }
        // This order satisfies the foreign keys.
        for table in ["checkins", "chunks", "streams"] {
            store.delete_in_batches(table, "incident_id = $1", id).await?;
        }
        let mut tx = store.begin_bulk().await?;
        sqlx::query(
            "UPDATE incidents SET client_label = NULL, notes = NULL, incident_mode = NULL, capture_profile = NULL,
                 escalation_policy = NULL, sharing_state = NULL, device_started_at = NULL,
                 total_bytes = 0, metadata_bytes = 0
             WHERE id = $1",
        )
        .bind(id)
        .execute(tx.db())
        .await?;
        tx.commit().await?;
        store.scrub().await
    }

    /// Returns the uncommitted transaction that sets the state.
    async fn set_deletion_state(&self, id: &IncidentId, state: DeletionState) -> Result<Tx> {
        let mut tx = self.context.store.begin_bulk().await?;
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
        Ok(tx)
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
