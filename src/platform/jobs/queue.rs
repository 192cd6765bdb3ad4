//! Adds and removes jobs, inside the transaction of the change that needs them.

use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;

use super::kind::to_subject;
use super::worker::LEASE;
use super::{JobKind, JobState};
use crate::error::Result;
use crate::platform::context::Context;
use crate::platform::store::Tx;
use crate::types::{JobId, Timestamp};

#[derive(Clone)]
pub struct Jobs {
    pub(super) context: Arc<Context>,
}

impl Jobs {
    pub fn new(context: Arc<Context>) -> Self {
        Self { context }
    }

    /// Adds a job, unless one with this kind and payload already exists.
    pub async fn enqueue<P: Serialize>(
        &self,
        tx: &mut Tx,
        kind: JobKind<P>,
        payload: &P,
        run_at: Timestamp,
    ) -> Result<()> {
        sqlx::query(
            "INSERT INTO jobs (id, kind, subject, state, run_at, attempts, created_at)
             VALUES ($1, $2, $3, 'pending', $4, 0, $5) ON CONFLICT (kind, subject) DO NOTHING",
        )
        .bind(JobId::generate())
        .bind(kind.name)
        .bind(to_subject(payload)?)
        .bind(run_at)
        .bind(self.context.now())
        .execute(tx.db())
        .await?;
        Ok(())
    }

    /// Makes sure that the job starts after `tx` commits: a running job runs once more, and a dead
    /// job is revived. Use this for a job that synchronizes with the current state of the database.
    pub async fn request<P: Serialize>(
        &self,
        tx: &mut Tx,
        kind: JobKind<P>,
        payload: &P,
    ) -> Result<()> {
        sqlx::query(
            "INSERT INTO jobs (id, kind, subject, state, run_at, attempts, created_at)
             VALUES ($1, $2, $3, 'pending', $4, 0, $4) ON CONFLICT (kind, subject) DO UPDATE SET again = 1,
                 state = CASE jobs.state WHEN 'running' THEN 'running' ELSE 'pending' END,
                 run_at = CASE jobs.state WHEN 'running' THEN jobs.run_at ELSE $4 END,
                 attempts = CASE jobs.state WHEN 'dead' THEN 0 ELSE jobs.attempts END",
        )
        .bind(JobId::generate())
        .bind(kind.name)
        .bind(to_subject(payload)?)
        .bind(self.context.now())
        .execute(tx.db())
        .await?;
        Ok(())
    }

    /// Gives one more attempt to each job of this kind that has been dead for at least `delay`.
    pub async fn revive<P>(&self, kind: JobKind<P>, delay: Duration) -> Result<()> {
        let mut tx = self.context.store.begin().await?;
        let revive =
            "UPDATE jobs SET state = 'pending' WHERE state = 'dead' AND kind = $1 AND run_at <= $2";
        sqlx::query(revive)
            .bind(kind.name)
            .bind(self.context.now() - delay)
            .execute(tx.db())
            .await?;
        tx.commit().await
    }

    /// Makes every waiting job due now, and shortens every lease to its normal length. Use this after the
    /// clock has jumped back.
    pub async fn make_all_due(&self) -> Result<()> {
        let (mut tx, now) = (self.context.store.begin().await?, self.context.now());
        for (state, latest) in [(JobState::Pending, now), (JobState::Running, now + LEASE)] {
            let update =
                sqlx::query("UPDATE jobs SET run_at = $1 WHERE state = $2 AND run_at > $1");
            update.bind(latest).bind(state).execute(tx.db()).await?;
        }
        tx.commit().await
    }

    /// Makes a recurring job due no later than `latest`, unless the job is running or dead.
    pub async fn schedule(&self, tx: &mut Tx, kind: JobKind<()>, latest: Timestamp) -> Result<()> {
        let name = kind.name;
        self.enqueue(tx, kind, &(), latest).await?;
        let advance =
            "UPDATE jobs SET run_at = $1 WHERE kind = $2 AND state = 'pending' AND run_at > $1";
        sqlx::query(advance).bind(latest).bind(name).execute(tx.db()).await?;
        Ok(())
    }

    pub async fn cancel<P: Serialize>(
        &self,
        tx: &mut Tx,
        kind: JobKind<P>,
        payload: &P,
    ) -> Result<()> {
        sqlx::query("DELETE FROM jobs WHERE kind = $1 AND subject = $2")
            .bind(kind.name)
            .bind(to_subject(payload)?)
            .execute(tx.db())
            .await?;
        Ok(())
    }
}
