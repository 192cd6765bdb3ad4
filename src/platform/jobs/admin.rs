//! Lets an admin list jobs and retry them.

use super::{Job, JobState, Jobs, with_job};
use crate::error::{Error, Result};
use crate::platform::audit::{Action, Entry};
use crate::policy::{Permit, can};
use crate::types::{Cursor, JobId, Page, PageRequest};

impl Jobs {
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

    /// Makes a dead or waiting job due now, and resets its count of attempts.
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
