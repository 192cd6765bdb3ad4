//! Background work that survives restarts, stored as rows in the `jobs` table.
//!
//! # Terms
//!
//! - **Kind** ([`JobKind`]): a type of work, declared once as a constant beside the service that
//!   does the work. The declaration gives the payload type, lane, retry rule and concurrency.
//! - **Payload**: what a job works on, usually an ID. It is stored as text in the `subject` column.
//!   There is at most one job for each kind and payload.
//! - **Lane** ([`Lane`]): a group of kinds with workers of its own. A slow job delays only its lane.
//! - **Lease**: a node's five-minute claim on a running job, renewed while the job runs. If the node
//!   crashes, the lease expires and another node runs the job again. So every job must be safe to
//!   repeat.
//! - **Dead job**: a job that has used up its retries. It stays until an admin retries it.
//!
//! # Example: deleting an incident
//!
//! ```ignore
//! // 1. `evidence` declares the kind.
//! pub const DELETE_INCIDENT: JobKind<IncidentId> =
//!     JobKind::new("delete_incident", Lane::General, Retry::Exponential);
//!
//! // 2. `evidence` enqueues the job in the transaction that marks the incident as deleted, so the
//! //    job exists if and only if that change commits.
//! self.jobs.enqueue(&mut tx, DELETE_INCIDENT, &id, now).await?;
//!
//! // 3. `app/jobs.rs` gives the kind its handler, which runs as a narrowly authorized task.
//! worker.handle(DELETE_INCIDENT, move |id| async move {
//!     self.evidence.purge(&self.permit(Task::EvidenceDeletion)?, &id).await
//! });
//! ```
//!
//! Within a second, one node's [`Worker`] claims the job and calls the handler. If the handler
//! succeeds, the row is deleted. If it fails, the job is retried after 10 seconds, then 20, and so on.
//! A node claims only the kinds that it has handlers for, so during an upgrade an old node leaves a
//! new kind of job alone.

mod admin;
mod kind;
mod queue;
mod worker;

use serde::Serialize;
use utoipa::ToSchema;

pub use self::kind::{ALERT_LIFETIME, JobKind, Lane, Retry};
pub use self::queue::Jobs;
pub use self::worker::{Next, Worker};
use crate::types::{JobId, Timestamp, text_enum};

text_enum! {
    JobState {
        Pending = "pending",
        Running = "running",
        Dead = "dead",
    }
}

#[derive(Clone, Debug, Serialize, ToSchema, sqlx_macros::FromRow)]
pub struct Job {
    #[serde(rename = "job_id")]
    pub id: JobId,
    /// The kind's name. It can be unknown to this version if a newer version enqueued the job.
    pub kind: String,
    /// The ID of what the job works on. There is at most one job for each kind and subject.
    pub subject: String,
    pub state: JobState,
    pub run_at: Timestamp,
    pub attempts: i64,
    pub last_error: Option<String>,
    pub created_at: Timestamp,
}

/// Builds a statement with the columns of a [`Job`] between `$before` and `$after`.
macro_rules! with_job {
    ($before:literal, $after:literal) => {
        concat!(
            $before,
            " id, kind, subject, state, run_at, attempts, last_error, created_at ",
            $after
        )
    };
}
use with_job;
