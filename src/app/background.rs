//! The loops that run beside the HTTP listeners. Each loop is a *chore*, and its name labels its log
//! lines and its metric.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::MissedTickBehavior;
use tokio_util::sync::CancellationToken;

use super::App;
use crate::error::Result;
use crate::platform::jobs::Lane;
use crate::platform::store::OUTAGE_TIMEOUT;
use crate::policy::Task;

/// Other nodes' changes must take effect, and audit entries must be sealed, within one second.
const SYNC_INTERVAL: Duration = Duration::from_millis(250);
/// An escalation must fire within two seconds of its deadline.
const TIMER_POLL: Duration = Duration::from_millis(500);
const JOB_POLL: Duration = Duration::from_secs(1);
const STATISTICS_INTERVAL: Duration = Duration::from_secs(10);
const SWEEP_INTERVAL: Duration = Duration::from_mins(10);
const FILE_CHECK_INTERVAL: Duration = Duration::from_secs(10);
const CHECKPOINT_INTERVAL: Duration = Duration::from_secs(10);

impl App {
    /// Runs every chore until `stop`. Each has its own loop, so that a long job cannot delay a
    /// revocation or an alert.
    pub async fn work_in_background(&self, stop: &CancellationToken) {
        let (audit, worker) = (&self.context.audit, &self.worker(stop));
        let sweep_interval =
            (self.context.settings.upload_lifetime / 4).clamp(JOB_POLL, SWEEP_INTERVAL);
        let lanes = Lane::ALL.iter().map(|&lane| {
            let runs = worker.runners(lane).map(|runner| move || worker.run_due(runner));
            self.repeat_each(lane.name(), JOB_POLL, stop, runs)
        });
        tokio::join!(
            self.stay_current(stop),
            join_all(lanes),
            self.repeat("run timers", TIMER_POLL, stop, || self.run_timers()),
            self.repeat("check the clock", JOB_POLL, stop, || self.check_clock()),
            self.repeat("check the disks", SYNC_INTERVAL, stop, || self.check_disks()),
            self.repeat("check the stored files", FILE_CHECK_INTERVAL, stop, || self
                .check_stored_files()),
            self.repeat("record pulls", JOB_POLL, stop, || self.registry.record_pulls()),
            self.repeat("remove abandoned uploads", sweep_interval, stop, || self
                .remove_abandoned_uploads()),
            self.repeat("share the checkpoint", CHECKPOINT_INTERVAL, stop, || audit
                .share_checkpoint()),
            self.repeat("update the figures", STATISTICS_INTERVAL, stop, || self
                .update_statistics(stop)),
        );
    }

    /// Runs the chores that every process needs if it answers requests, including the embedded gate.
    pub async fn stay_current(&self, stop: &CancellationToken) {
        let (store, keys) = (&self.context.store, &self.context.keys);
        tokio::join!(
            self.repeat("confirm caches", SYNC_INTERVAL, stop, || store.confirm_caches()),
            self.repeat("seal the audit log", SYNC_INTERVAL, stop, || self
                .context
                .audit
                .catch_up()),
            self.repeat("refresh the keys", TIMER_POLL, stop, || keys.refresh(store)),
            self.repeat("read changed files", JOB_POLL, stop, || self.reload_files()),
        );
    }

    /// Timers are paused while evidence is off, because an owner could not check in.
    pub async fn run_timers(&self) -> Result<()> {
        match self.context.settings.evidence_enabled {
            true => self.sharing.run_timers(&self.permit(Task::Alerting)?).await,
            false => Ok(()),
        }
    }

    pub async fn remove_abandoned_uploads(&self) -> Result<()> {
        match self.context.clock.recent_jump() {
            Some(_) => Ok(()),
            None => self.registry.remove_expired(&self.permit(Task::Cleanup)?).await,
        }
    }

    async fn update_statistics(&self, stop: &CancellationToken) -> Result<()> {
        self.reports.count_if_due().await?;
        while !stop.is_cancelled() && self.reports.roll_up_batch().await? {}
        Ok(())
    }

    async fn repeat<Run: Future<Output = Result<()>>>(
        &self,
        chore: &str,
        period: Duration,
        stop: &CancellationToken,
        run: impl Fn() -> Run,
    ) {
        self.repeat_each(chore, period, stop, [run]).await
    }

    /// Calls each of `runs` every `period`, in parallel loops. The chore counts as failing while any of
    /// its loops is. A loop logs when it starts failing and when it recovers, not on every failure.
    async fn repeat_each<Run: Future<Output = Result<()>>>(
        &self,
        chore: &str,
        period: Duration,
        stop: &CancellationToken,
        runs: impl IntoIterator<Item = impl Fn() -> Run>,
    ) {
        let gauge = &self.context.metrics.failing.with_label_values(&[chore]);
        let failing_loops = &AtomicUsize::new(0);
        let loops = runs.into_iter().map(|run| async move {
            let (mut ticks, mut was_failing) = (tokio::time::interval(period), false);
            ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
            while stop.run_until_cancelled(ticks.tick()).await.is_some() {
                let result = self.context.store.unless_down(OUTAGE_TIMEOUT, run()).await.flatten();
                match (&result, was_failing) {
                    (Err(error), false) => {
                        failing_loops.fetch_add(1, Relaxed);
                        tracing::error!(chore, %error, "background work is failing");
                    }
                    (Ok(()), true) => {
                        failing_loops.fetch_sub(1, Relaxed);
                        tracing::info!(chore, "background work has recovered");
                    }
                    (Err(_), true) | (Ok(()), false) => {}
                }
                was_failing = result.is_err();
                gauge.set((failing_loops.load(Relaxed) > 0).into());
            }
        });
        join_all(loops).await;
    }
}
