//! The work that goes on beside the requests.

use std::time::Duration;

use tokio::time::MissedTickBehavior;
use tokio_util::sync::CancellationToken;

use super::App;
use crate::error::{Error, Result};
use crate::platform::jobs::{Job, JobKind, Lane, Next};
use crate::platform::mail::Outbox;
use crate::platform::store::OUTAGE_TIMEOUT;
use crate::policy::{Actor, Server, authorize};
use crate::services::registry::Collect;

/// A quarter of the second within which other processes' changes and the audit seal must land.
const TICK: Duration = Duration::from_millis(250);
/// A quarter of the two seconds within which an escalation must fire.
const TIMER_POLL: Duration = Duration::from_millis(500);
const JOB_POLL: Duration = Duration::from_secs(1);
const FIGURES_INTERVAL: Duration = Duration::from_secs(10);
const SWEEP_INTERVAL: Duration = Duration::from_mins(10);
const CHECKPOINT_INTERVAL: Duration = Duration::from_secs(10);
pub(super) const HOUSEKEEPING_INTERVAL: Duration = Duration::from_secs(3600);

impl App {
    /// Each chore has its own loop, so a long job cannot delay a revocation or a seal.
    pub async fn work_in_background(&self, stop: &CancellationToken) {
        let sweep_interval =
            (self.context.settings.upload_lifetime / 4).clamp(JOB_POLL, SWEEP_INTERVAL);
        tokio::join!(
            self.stay_current(stop),
            self.repeat("run jobs", JOB_POLL, stop, || self.run_due_jobs(Lane::Other, stop)),
            self.repeat("send mail", JOB_POLL, stop, || self.run_due_jobs(Lane::Mail, stop)),
            self.repeat("run timers", TIMER_POLL, stop, || self.sharing.run_timers()),
            self.repeat("send alerts", JOB_POLL, stop, || self.run_due_jobs(Lane::Alerts, stop)),
            self.repeat("call the webhook", JOB_POLL, stop, || self
                .run_due_jobs(Lane::Webhook, stop)),
            self.repeat("collect", JOB_POLL, stop, || self.run_due_jobs(Lane::Collection, stop)),
            self.repeat("publish records", JOB_POLL, stop, || self.run_due_jobs(Lane::Pds, stop)),
            self.repeat("record pulls", JOB_POLL, stop, || self.registry.record_pulls()),
            self.repeat("remove abandoned uploads", sweep_interval, stop, || async {
                self.registry.remove_abandoned_uploads().await.map(drop)
            }),
            self.repeat("share the checkpoint", CHECKPOINT_INTERVAL, stop, || self
                .context
                .audit
                .share_checkpoint()),
            self.repeat("update the figures", FIGURES_INTERVAL, stop, || self.update_figures(stop)),
        );
    }

    /// What any process that answers requests must keep doing.
    pub async fn stay_current(&self, stop: &CancellationToken) {
        tokio::join!(
            self.repeat("confirm caches", TICK, stop, || self.context.store.confirm_caches()),
            self.repeat("seal the audit log", TICK, stop, || self.context.audit.catch_up()),
            self.repeat("refresh the keys", TIMER_POLL, stop, || self
                .context
                .keys
                .refresh(&self.context.store)),
            self.repeat("read changed files", JOB_POLL, stop, || self.follow_files()),
        );
    }

    async fn follow_files(&self) -> Result<()> {
        let settings = &self.context.settings;
        let reloaded = settings.live_files.reload().await;
        self.context.store.follow(&settings.database.get()).and(reloaded)
    }

    async fn update_figures(&self, stop: &CancellationToken) -> Result<()> {
        self.reports.count_if_due().await?;
        while !stop.is_cancelled() && self.reports.digest_batch().await? {}
        Ok(())
    }

    pub async fn run_due_jobs(&self, lane: Lane, stop: &CancellationToken) -> Result<()> {
        let is_off = match lane {
            Lane::Pds => self.context.settings.atproto.is_none(),
            Lane::Webhook => self.context.settings.webhook.is_none(),
            _ => false,
        };
        while !is_off
            && !stop.is_cancelled()
            && let Some(job) = self.jobs.claim(lane).await?
        {
            let result = tokio::select! {
                result = self.run(&job, stop) => result,
                never = self.jobs.keep_lease(&job) => match never {},
            };
            self.jobs.settle(&job, result).await?;
        }
        Ok(())
    }

    async fn run(&self, job: &Job, stop: &CancellationToken) -> Result<Next> {
        match job.kind.parse().map_err(|_| Error::internal("this version has no such job"))? {
            JobKind::Collect => self.collect(stop).await,
            JobKind::DeleteIncident => self.evidence.purge(&job.subject.parse()?).await,
            JobKind::CallWebhook => {
                self.webhook.call(&job.subject.parse()?).await.map(|()| Next::Done)
            }
            JobKind::AnnounceRelease => {
                self.sharing.announce_release(&job.subject.parse()?).await.map(|()| Next::Done)
            }
            JobKind::SendMail | JobKind::SendAlert => {
                self.mail.send(&job.subject.parse()?).await.map(|()| Next::Done)
            }
            JobKind::PublishRecords => self.pds_client.publish(&job.subject.parse()?).await,
            JobKind::ReviewRecords => {
                self.pds_client.review(&job.subject).await.map(|()| Next::Done)
            }
            JobKind::Housekeeping => {
                self.hold_repo.prune().await?;
                self.pds_client.persist().await?;
                self.identity.prune().await?;
                self.identity.rotate_jwt_key_if_due().await?;
                Outbox::new(self.context.clone()).prune().await?;
                self.evidence.apply_retention().await?;
                self.reports.check_chain_if_due().await?;
                self.maintenance.finish_rotation().await?;
                Ok(Next::AgainAt(self.context.now() + HOUSEKEEPING_INTERVAL))
            }
        }
    }

    /// A stop does not wait for it. It is then due again at the next start.
    async fn collect(&self, stop: &CancellationToken) -> Result<Next> {
        let Some(interval) = self.context.settings.gc_interval else { return Ok(Next::Done) };
        let permit = authorize(&Actor::Host, Server, self.context.now())?;
        let collected =
            stop.run_until_cancelled(self.registry.collect(&permit, Collect::default())).await;
        let wait = collected.transpose()?.map_or(Duration::ZERO, |_| interval);
        Ok(Next::AgainAt(self.context.now() + wait))
    }

    /// Logs when a chore starts failing and when it recovers, not each time in between.
    async fn repeat<Run: Future<Output = Result<()>>>(
        &self,
        chore: &str,
        period: Duration,
        stop: &CancellationToken,
        run: impl Fn() -> Run,
    ) {
        let mut ticks = tokio::time::interval(period);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let failing = self.context.metrics.failing.with_label_values(&[chore]);
        while stop.run_until_cancelled(ticks.tick()).await.is_some() {
            let result = self.context.store.unless_down(OUTAGE_TIMEOUT, run()).await.flatten();
            match (&result, failing.get()) {
                (Err(error), 0) => tracing::error!(chore, %error, "background work is failing"),
                (Ok(()), 1) => tracing::info!(chore, "background work has recovered"),
                _ => {}
            }
            failing.set(result.is_err().into());
        }
    }
}
