//! Background work, as rows. A job is enqueued in the transaction of the change that needs it,
//! run under a lease by whichever process gets to it first, and retried until it is declared dead.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use utoipa::ToSchema;

use crate::error::{Error, Result};
use crate::platform::audit::{Action, Entry};
use crate::platform::context::Context;
use crate::platform::store::Tx;
use crate::policy::{Permit, can};
use crate::types::{Cursor, JobId, Page, PageRequest, Timestamp, text_enum};

const LEASE: Duration = Duration::from_secs(300);
const FIRST_BACKOFF: Duration = Duration::from_secs(10);
/// With doubling backoff, about an hour and a half of trying.
const MAX_ATTEMPTS: i64 = 10;
/// How long an alert is worth delivering.
pub const ALERT_LIFETIME: Duration = Duration::from_hours(3 * 24);

text_enum! {
    JobKind {
        Collect = "collect",
        Housekeeping = "housekeeping",
        DeleteIncident = "delete_incident",
        SendMail = "send_mail",
        SendAlert = "send_alert",
        CallWebhook = "call_webhook",
        /// Tells an owner of a break-glass request, which starts its waiting period.
        AnnounceRelease = "announce_release",
        /// Brings one DID's records at its PDS up to date.
        PublishRecords = "publish_records",
        /// Asks for that for everyone whom a repository concerns; with no subject, for everyone.
        ReviewRecords = "review_records",
    }
}

/// Each has a worker. Someone is waiting for their mailed code, and no silent mail server, slow PDS or
/// long collection may hold up anything else.
#[derive(Clone, Copy)]
pub enum Lane {
    Other,
    Mail,
    Collection,
    Pds,
    Alerts,
    Webhook,
}

text_enum! {
    JobState {
        Pending = "pending",
        Running = "running",
        Dead = "dead",
    }
}

#[derive(Clone, Debug, Serialize, ToSchema, sqlx::FromRow)]
pub struct Job {
    #[serde(rename = "job_id")]
    pub id: JobId,
    /// As text, since a newer version may have enqueued it.
    pub kind: String,
    /// The ID of what it works on. There is one job of a kind for each subject.
    pub subject: String,
    pub state: JobState,
    pub run_at: Timestamp,
    pub attempts: i64,
    pub last_error: Option<String>,
    pub created_at: Timestamp,
}

impl Job {
    /// Someone may be in danger, so an alert is never later than an outage by more than a tenth.
    fn after_failure(&self, now: Timestamp) -> (JobState, Duration) {
        let (is_spent, backoff) = match self.kind.parse() {
            Ok(JobKind::SendAlert | JobKind::CallWebhook | JobKind::AnnounceRelease) => {
                let age = self.created_at.until(now);
                (
                    age >= ALERT_LIFETIME,
                    (age / 10).clamp(Duration::from_secs(2), Duration::from_mins(15)),
                )
            }
            _ => {
                let doublings = self.attempts.clamp(1, MAX_ATTEMPTS) - 1;
                (self.attempts >= MAX_ATTEMPTS, FIRST_BACKOFF * (1 << doublings))
            }
        };
        (if is_spent { JobState::Dead } else { JobState::Pending }, backoff)
    }
}

/// A statement with the columns of a [`Job`] in the middle.
macro_rules! with_job {
    ($before:literal, $after:literal) => {
        concat!(
            $before,
            " id, kind, subject, state, run_at, attempts, last_error, created_at ",
            $after
        )
    };
}

/// What becomes of a job that ran without error.
pub enum Next {
    Done,
    AgainAt(Timestamp),
}

#[derive(Clone)]
pub struct Jobs {
    context: Arc<Context>,
}

impl Jobs {
    pub fn new(context: Arc<Context>) -> Self {
        Self { context }
    }

    pub async fn enqueue(
        &self,
        tx: &mut Tx,
        kind: JobKind,
        subject: &str,
        run_at: Timestamp,
    ) -> Result<()> {
        sqlx::query(
            "INSERT INTO jobs (id, kind, subject, state, run_at, attempts, created_at)
             VALUES ($1, $2, $3, 'pending', $4, 0, $5) ON CONFLICT (kind, subject) DO NOTHING",
        )
        .bind(JobId::generate())
        .bind(kind)
        .bind(subject)
        .bind(run_at)
        .bind(self.context.now())
        .execute(tx.db())
        .await?;
        Ok(())
    }

    /// For a job that reads how things are: has it start again after this commits, whatever its state.
    pub async fn request(&self, tx: &mut Tx, kind: JobKind, subject: &str) -> Result<()> {
        sqlx::query(
            "INSERT INTO jobs (id, kind, subject, state, run_at, attempts, created_at)
             VALUES ($1, $2, $3, 'pending', $4, 0, $4) ON CONFLICT (kind, subject) DO UPDATE SET again = 1,
                 state = CASE jobs.state WHEN 'running' THEN 'running' ELSE 'pending' END,
                 run_at = CASE jobs.state WHEN 'running' THEN jobs.run_at ELSE $4 END,
                 attempts = CASE jobs.state WHEN 'dead' THEN 0 ELSE jobs.attempts END",
        )
        .bind(JobId::generate())
        .bind(kind)
        .bind(subject)
        .bind(self.context.now())
        .execute(tx.db())
        .await?;
        Ok(())
    }

    /// Gives one more try to the dead jobs of a kind that have rested this long.
    pub async fn revive(&self, kind: JobKind, rest: Duration) -> Result<()> {
        let mut tx = self.context.store.begin().await?;
        let revive =
            "UPDATE jobs SET state = 'pending' WHERE state = 'dead' AND kind = $1 AND run_at <= $2";
        sqlx::query(revive).bind(kind).bind(self.context.now() - rest).execute(tx.db()).await?;
        tx.commit().await
    }

    /// For a job that repeats: has it run by this time at the latest, unless it is running or dead.
    pub async fn schedule(&self, tx: &mut Tx, kind: JobKind, latest: Timestamp) -> Result<()> {
        self.enqueue(tx, kind, "", latest).await?;
        let advance =
            "UPDATE jobs SET run_at = $1 WHERE kind = $2 AND state = 'pending' AND run_at > $1";
        sqlx::query(advance).bind(latest).bind(kind).execute(tx.db()).await?;
        Ok(())
    }

    pub async fn cancel(&self, tx: &mut Tx, kind: JobKind, subject: &str) -> Result<()> {
        sqlx::query("DELETE FROM jobs WHERE kind = $1 AND subject = $2")
            .bind(kind)
            .bind(subject)
            .execute(tx.db())
            .await?;
        Ok(())
    }

    /// Takes the lease on a due job. One whose lease ran out is due again, so work must be
    /// safe to repeat.
    pub async fn claim(&self, lane: Lane) -> Result<Option<Job>> {
        let now = self.context.now();
        let due: Option<JobId> = sqlx::query_scalar(
            "SELECT id FROM jobs WHERE state <> 'dead' AND run_at <= $1
                 AND CASE kind WHEN 'send_mail' THEN 1 WHEN 'collect' THEN 2
                     WHEN 'publish_records' THEN 3 WHEN 'review_records' THEN 3
                     WHEN 'announce_release' THEN 1 WHEN 'send_alert' THEN 4 WHEN 'call_webhook' THEN 5
                     ELSE 0 END = $2
             ORDER BY run_at LIMIT 1",
        )
        .bind(now)
        .bind(lane as i64)
        .fetch_optional(self.context.store.reader())
        .await?;
        let Some(id) = due else { return Ok(None) };

        let mut tx = self.context.store.begin().await?;
        let claimed = sqlx::query_as(with_job!(
            "UPDATE jobs SET state = 'running', run_at = $1, attempts = attempts + 1, again = 0
             WHERE id = $2 AND state <> 'dead' AND run_at <= $3 RETURNING",
            ""
        ))
        .bind(now + LEASE)
        .bind(id)
        .bind(now)
        .fetch_optional(tx.db())
        .await?;
        tx.commit().await?;
        Ok(claimed)
    }

    /// Keeps a job's lease for as long as this is polled, so that a long job is not run twice.
    pub async fn keep_lease(&self, job: &Job) -> Infallible {
        let mut ends = job.run_at;
        loop {
            tokio::time::sleep(Duration::from_secs(1)).await;
            let now = self.context.now();
            if now.until(ends) < LEASE / 2 && self.extend(job, now + LEASE).await.is_ok() {
                ends = now + LEASE;
            }
        }
    }

    async fn extend(&self, job: &Job, until: Timestamp) -> Result<()> {
        let mut tx = self.context.store.begin().await?;
        let extend =
            "UPDATE jobs SET run_at = $1 WHERE id = $2 AND state = 'running' AND attempts = $3";
        sqlx::query(extend).bind(until).bind(&job.id).bind(job.attempts).execute(tx.db()).await?;
        tx.commit().await
    }

    /// Records how a claimed job went, unless its lease has passed to someone else.
    pub async fn settle(&self, job: &Job, result: Result<Next>) -> Result<()> {
        let reschedule =
            |state: JobState, run_at: Timestamp, attempts: i64, error: Option<&str>| {
                sqlx::query(
                    "UPDATE jobs SET state = $1, run_at = $2, attempts = $3, last_error = $4
                 WHERE id = $5 AND state = 'running' AND attempts = $6",
                )
                .bind(state)
                .bind(run_at)
                .bind(attempts)
                .bind(error.map(str::to_owned))
            };
        let mut tx = self.context.store.begin().await?;
        let statement = match result {
            Ok(Next::Done) => {
                let finish = "DELETE FROM jobs WHERE id = $1 AND state = 'running' AND attempts = $2 AND again = 0";
                sqlx::query(finish).bind(&job.id).bind(job.attempts).execute(tx.db()).await?;
                // It is still there only if it was requested while it ran.
                reschedule(JobState::Pending, self.context.now(), 0, None)
            }
            Ok(Next::AgainAt(run_at)) => reschedule(JobState::Pending, run_at, 0, None),
            Err(error) => {
                tracing::warn!(job = %job.id, kind = %job.kind, job.attempts, %error, "job failed");
                let now = self.context.now();
                let (state, backoff) = job.after_failure(now);
                reschedule(state, now + backoff, job.attempts, Some(&error.to_string()))
            }
        };
        statement.bind(&job.id).bind(job.attempts).execute(tx.db()).await?;
        tx.commit().await
    }

    pub async fn list(
        &self,
        _: &Permit<can::ManageJobs>,
        state: Option<JobState>,
        request: &PageRequest,
    ) -> Result<Page<Job>> {
        let jobs = sqlx::query_as(match state {
            Some(_) => with_job!(
                "SELECT",
                "FROM jobs WHERE (created_at, id) > ($1, $2) AND state = $3 ORDER BY created_at, id LIMIT $4"
            ),
            None => with_job!("SELECT", "FROM jobs WHERE (created_at, id) > ($1, $2) ORDER BY created_at, id LIMIT $4"),
        })
        .bind(request.cursor.number)
        .bind(&request.cursor.text)
        .bind(state)
        .bind(request.rows())
        .fetch_all(self.context.store.reader())
        .await?;
        Ok(request.page(jobs, |job: &Job| Cursor::created(job.created_at, &job.id)))
    }

    /// Makes a dead or waiting job due now, with all its attempts back.
    pub async fn retry(&self, permit: &Permit<can::ManageJobs>, id: &JobId) -> Result<Job> {
        let mut tx = self.context.store.begin().await?;
        let job: Job = sqlx::query_as(with_job!(
            "UPDATE jobs SET state = 'pending', run_at = $1, attempts = 0
             WHERE id = $2 AND state <> 'running' RETURNING",
            ""
        ))
        .bind(self.context.now())
        .bind(id)
        .fetch_optional(tx.db())
        .await?
        .ok_or_else(|| Error::not_found("dead or waiting job"))?;
        let entry = Entry::allowed(permit, Action::JobRetry).on(id).detail(&job.kind);
        self.context.commit(tx, entry).await?;
        Ok(job)
    }
}
