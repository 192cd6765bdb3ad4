//! Gives each kind of job its handler, and schedules the recurring jobs.

use std::time::Duration;

use tokio_util::sync::CancellationToken;

use super::App;
use crate::error::Result;
use crate::platform::jobs::{JobKind, Lane, Next, Retry, Worker};
use crate::platform::mail::{CALL_WEBHOOK, Mail, Outbox, SEND_ALERT, SEND_MAIL, Webhook};
use crate::policy::Task;
use crate::services::evidence::DELETE_INCIDENT;
use crate::services::pds_client::{PUBLISH_RECORDS, REVIEW_RECORDS};
use crate::services::registry::{COLLECT, Collect, PURGE_REPOSITORY};
use crate::services::sharing::ANNOUNCE_RELEASE;
use crate::types::{Did, RepositoryId};

const HOUSEKEEPING: JobKind<()> = JobKind::new("housekeeping", Lane::General, Retry::Exponential);
const HOUSEKEEPING_INTERVAL: Duration = Duration::from_hours(1);

impl App {
    /// Returns this node's worker. The jobs of a disabled feature get no handler, so they stay queued
    /// for a node that has the feature enabled.
    pub fn worker<'a>(&'a self, stop: &'a CancellationToken) -> Worker<'a> {
        let (context, mut worker) = (&self.context, Worker::new(&self.context, stop));
        worker.handle(HOUSEKEEPING, |()| self.unless_clock_jumped(self.do_housekeeping()));
        if context.settings.registry_enabled {
            worker.handle(COLLECT, |()| self.unless_clock_jumped(self.collect_garbage(stop)));
        }
        worker.handle(PURGE_REPOSITORY, |id| self.purge_repository(id, stop));
        worker.handle(DELETE_INCIDENT, move |id| async move {
            self.evidence.purge(&self.permit(Task::EvidenceDeletion)?, &id).await
        });
        if context.settings.evidence_enabled {
            worker.handle(ANNOUNCE_RELEASE, move |id| async move {
                self.sharing.announce_release(&self.permit(Task::Alerting)?, &id).await
            });
        }
        for kind in [SEND_MAIL, SEND_ALERT] {
            worker
                .handle(kind, move |id| async move { Mail::new(context.clone()).send(&id).await });
        }
        if context.settings.webhook.is_some() {
            worker.handle(CALL_WEBHOOK, move |id| async move {
                Webhook::new(context.clone()).call(&id).await
            });
        }
        if context.settings.atproto.is_some() {
            worker.handle(PUBLISH_RECORDS, |did| self.publish_records(did));
            worker.handle(REVIEW_RECORDS, move |id| async move {
                self.pds_client.review(&self.permit(Task::Publishing)?, id.as_ref()).await
            });
        }
        worker
    }

    pub(super) async fn schedule_recurring_jobs(&self) -> Result<()> {
        let (mut tx, now) = (self.context.store.begin().await?, self.context.now());
        self.jobs.schedule(&mut tx, HOUSEKEEPING, now + HOUSEKEEPING_INTERVAL).await?;
        match self.context.settings.gc_interval {
            Some(interval) => self.jobs.schedule(&mut tx, COLLECT, now + interval).await?,
            None => self.jobs.cancel(&mut tx, COLLECT, &()).await?,
        }
        tx.commit().await
    }

    pub async fn publish_records(&self, did: Did) -> Result<Next> {
        self.pds_client.publish(&self.permit(Task::Publishing)?, &did).await
    }

    /// Postpones work that deletes by age for as long as the time is in doubt.
    async fn unless_clock_jumped(&self, work: impl Future<Output = Result<Next>>) -> Result<Next> {
        match self.context.clock.recent_jump() {
            Some(_) => Ok(Next::AgainAt(self.context.now() + Duration::from_mins(1))),
            None => work.await,
        }
    }

    async fn do_housekeeping(&self) -> Result<Next> {
        let cleanup = self.permit(Task::Cleanup)?;
        self.hold_repo.remove_expired(&cleanup).await?;
        self.pds_client.retry_and_renew(&self.permit(Task::Publishing)?).await?;
        self.identity.remove_expired(&cleanup).await?;
        self.identity.rotate_jwt_key_if_due(&self.permit(Task::KeyRotation)?).await?;
        Outbox::new(self.context.clone()).remove_expired(&cleanup).await?;
        self.sharing.remove_expired(&cleanup).await?;
        // While evidence is off, owners cannot save what retention would delete.
        if self.context.settings.evidence_enabled {
            self.evidence.apply_retention(&self.permit(Task::EvidenceDeletion)?).await?;
        }
        self.reports.check_chain_if_due(&self.permit(Task::AuditCheck)?).await?;
        self.maintenance.finish_rotation(&self.permit(Task::KeyRotation)?).await?;
        Ok(Next::AgainAt(self.context.now() + HOUSEKEEPING_INTERVAL))
    }

    async fn purge_repository(&self, id: RepositoryId, stop: &CancellationToken) -> Result<Next> {
        let permit = self.permit(Task::Collection)?;
        while self.registry.purge_batch(&permit, &id).await? {
            if stop.is_cancelled() {
                return Ok(Next::AgainAt(self.context.now()));
            }
        }
        Ok(Next::Done)
    }

    /// Shutdown interrupts a collection instead of waiting for it. The job is then due at the next start.
    async fn collect_garbage(&self, stop: &CancellationToken) -> Result<Next> {
        let Some(interval) = self.context.settings.gc_interval else { return Ok(Next::Done) };
        let permit = self.permit(Task::Collection)?;
        let collected =
            stop.run_until_cancelled(self.registry.collect(&permit, Collect::default())).await;
        let delay = collected.transpose()?.map_or(Duration::ZERO, |_| interval);
        Ok(Next::AgainAt(self.context.now() + delay))
    }
}
