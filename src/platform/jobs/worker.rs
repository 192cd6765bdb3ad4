//! Claims due jobs and runs them.

use std::convert::Infallible;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use serde::de::DeserializeOwned;
use sqlx::AssertSqlSafe;
use tokio_util::sync::CancellationToken;

use super::kind::from_subject;
use super::{Job, JobKind, JobState, Lane, Retry, with_job};
use crate::error::{Error, Result};
use crate::platform::context::Context;
use crate::platform::store::placeholders;
use crate::types::{JobId, Timestamp};

pub(super) const LEASE: Duration = Duration::from_secs(300);

/// What happens to a job after it succeeds.
pub enum Next {
    /// The job is finished, and leaves the queue.
    Done,
    /// The job stays in the queue, and runs again at this time.
    AgainAt(Timestamp),
}

impl From<()> for Next {
    fn from((): ()) -> Self {
        Self::Done
    }
}

/// One of a lane's parallel runners. A kind with concurrency `n` runs on its lane's first `n` runners.
#[derive(Clone, Copy)]
pub struct Runner {
    lane: Lane,
    index: usize,
}

type Run<'a> = Box<dyn Fn(&str) -> BoxFuture<'a, Result<Next>> + Send + Sync + 'a>;

struct Handler<'a> {
    kind: &'static str,
    lane: Lane,
    retry: Retry,
    concurrency: usize,
    run: Run<'a>,
}

/// The kinds of job that this node can run, with their handlers.
pub struct Worker<'a> {
    context: &'a Context,
    stop: &'a CancellationToken,
    handlers: Vec<Handler<'a>>,
}

impl<'a> Worker<'a> {
    pub fn new(context: &'a Context, stop: &'a CancellationToken) -> Self {
        Self { context, stop, handlers: Vec::new() }
    }

    pub fn handle<Payload, Work, Outcome>(
        &mut self,
        kind: JobKind<Payload>,
        handler: impl Fn(Payload) -> Work + Send + Sync + 'a,
    ) where
        Payload: DeserializeOwned,
        Work: Future<Output = Result<Outcome>> + Send + 'a,
        Outcome: Into<Next>,
    {
        let run: Run<'a> = Box::new(move |subject| {
            let work = from_subject(subject).map(&handler);
            async move { work?.await.map(Into::into) }.boxed()
        });
        let JobKind { name, lane, retry, concurrency, .. } = kind;
        self.handlers.push(Handler { kind: name, lane, retry, concurrency, run });
    }

    #[cfg(feature = "testing")]
    pub fn kinds(&self) -> Vec<&'static str> {
        self.handlers.iter().map(|handler| handler.kind).collect()
    }

    /// Lists a lane's runners, of which there is at least one. Call [`Self::run_due`] for each in parallel.
    pub fn runners(&self, lane: Lane) -> impl Iterator<Item = Runner> + use<> {
        let in_lane = self.handlers.iter().filter(|handler| handler.lane == lane);
        let count = in_lane.map(|handler| handler.concurrency).max().unwrap_or(1);
        (0..count).map(move |index| Runner { lane, index })
    }

    /// Runs the runner's due jobs one after another, until none is left or the server stops.
    pub async fn run_due(&self, runner: Runner) -> Result<()> {
        let handlers: Vec<_> = self
            .handlers
            .iter()
            .filter(|it| it.lane == runner.lane && runner.index < it.concurrency)
            .collect();
        while !handlers.is_empty()
            && !self.stop.is_cancelled()
            && let Some(id) = self.oldest_due(&handlers).await?
        {
            // Another runner may claim the job first.
            let Some(job) = self.claim(&id).await? else { continue };
            let handler = handlers.iter().find(|handler| handler.kind == job.kind);
            let handler = handler.ok_or_else(|| Error::internal("a job changed its kind"))?;
            let result = tokio::select! {
                result = (handler.run)(&job.subject) => result,
                never = self.renew_lease(&job) => match never {},
            };
            self.record_result(&job, handler.retry, result).await?;
        }
        Ok(())
    }

    /// A running job's `run_at` is the end of its lease, so a job with an expired lease is due too.
    async fn oldest_due(&self, handlers: &[&Handler<'a>]) -> Result<Option<JobId>> {
        let sql = format!(
            "SELECT id FROM jobs WHERE state <> 'dead' AND run_at <= $1 AND kind IN {} ORDER BY run_at LIMIT 1",
            placeholders(1, 1, handlers.len())
        );
        let query = sqlx::query_scalar(AssertSqlSafe(sql)).bind(self.context.now());
        let query = handlers.iter().fold(query, |query, handler| query.bind(handler.kind));
        Ok(query.fetch_optional(self.context.store.reader()).await?)
    }

    async fn claim(&self, id: &JobId) -> Result<Option<Job>> {
        let (mut tx, now) = (self.context.store.begin().await?, self.context.now());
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

    /// Renews the job's lease for as long as this future is polled, so that no other node starts a
    /// long job a second time.
    async fn renew_lease(&self, job: &Job) -> Infallible {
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

    /// Records a claimed job's result, unless the lease expired and another worker claimed the job.
    async fn record_result(&self, job: &Job, retry: Retry, result: Result<Next>) -> Result<()> {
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
                // The row remains only if the job was requested again while it ran.
                reschedule(JobState::Pending, self.context.now(), 0, None)
            }
            Ok(Next::AgainAt(run_at)) => reschedule(JobState::Pending, run_at, 0, None),
            Err(error) => {
                tracing::warn!(job = %job.id, kind = %job.kind, job.attempts, %error, "job failed");
                let now = self.context.now();
                let (state, backoff) = retry.after_failure(job, now);
                reschedule(state, now + backoff, job.attempts, Some(&error.to_string()))
            }
        };
        statement.bind(&job.id).bind(job.attempts).execute(tx.db()).await?;
        tx.commit().await
    }
}
