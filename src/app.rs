//! The services wired together, and the work that they do in the background.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::MissedTickBehavior;
use tokio_util::sync::CancellationToken;

use crate::blobs::{BlobStore, Disk};
use crate::clock::SharedClock;
use crate::config::Settings;
use crate::error::{During, Error, Result};
use crate::evidence::Evidence;
use crate::foundation::Foundation;
use crate::hold::Hold;
use crate::identity::Identity;
use crate::jobs::{Job, JobKind, Jobs, Next};
use crate::registry::Registry;
use crate::sharing::Sharing;

/// A quarter of the second within which other processes' changes and the audit seal must land.
const TICK: Duration = Duration::from_millis(250);
const JOB_POLL: Duration = Duration::from_secs(1);
const HOUSEKEEPING_INTERVAL: Duration = Duration::from_secs(3600);

pub struct App {
    pub base: Arc<Foundation>,
    pub identity: Arc<Identity>,
    pub hold: Arc<Hold>,
    pub registry: Registry,
    pub evidence: Arc<Evidence>,
    pub sharing: Sharing,
    pub jobs: Jobs,
    storage: Arc<dyn BlobStore>,
}

impl App {
    pub async fn open(settings: Settings, clock: SharedClock) -> Result<Arc<Self>> {
        let base = Arc::new(Foundation::open(settings, clock).await?);
        let dir = &base.settings.storage_dir;
        let storage: Arc<dyn BlobStore> =
            Arc::new(Disk::open(dir).during(format!("use {} for blobs", dir.display()))?);
        let identity = Identity::new(base.clone());
        let hold = Hold::new(base.clone(), identity.clone());
        let registry = Registry::new(base.clone(), identity.clone(), hold.clone(), storage.clone());
        let evidence = Evidence::new(base.clone(), storage.clone());
        let sharing = Sharing::new(base.clone(), evidence.clone());
        let jobs = Jobs::new(base.clone());
        Ok(Arc::new(Self { base, identity, hold, registry, evidence, sharing, jobs, storage }))
    }

    /// What a server does before its first request, and a host command never does.
    pub async fn prepare_to_serve(&self) -> Result<()> {
        self.hold.apply_settings().await?;
        self.storage.sweep().await?;
        let mut tx = self.base.store.begin().await?;
        let first_run = self.base.now() + HOUSEKEEPING_INTERVAL;
        self.jobs.enqueue(&mut tx, JobKind::Housekeeping, "", first_run).await?;
        tx.commit().await
    }

    pub async fn check_ready(&self) -> Result<()> {
        self.base.store.confirm_caches().await?;
        Ok(self.storage.check().await?)
    }

    /// Each chore has its own loop, so a long job cannot delay a revocation or a seal.
    pub async fn work_in_background(&self, stop: &CancellationToken) {
        tokio::join!(
            repeat("confirm caches", TICK, stop, || self.base.store.confirm_caches()),
            repeat("seal the audit log", TICK, stop, || self.base.audit.catch_up()),
            repeat("run jobs", JOB_POLL, stop, || self.run_due_jobs(stop)),
        );
    }

    pub async fn run_due_jobs(&self, stop: &CancellationToken) -> Result<()> {
        while !stop.is_cancelled()
            && let Some(job) = self.jobs.claim().await?
        {
            self.jobs.settle(&job, self.run(&job).await).await?;
        }
        Ok(())
    }

    async fn run(&self, job: &Job) -> Result<Next> {
        match job.kind.parse().map_err(|_| Error::internal("this version has no such job"))? {
            JobKind::ExpireUpload => self.registry.expire_upload(&job.subject.parse()?).await,
            JobKind::DeleteIncident => {
                self.evidence.purge(&job.subject.parse()?).await.map(|()| Next::Done)
            }
            JobKind::Housekeeping => {
                self.identity.prune().await?;
                self.evidence.apply_retention().await?;
                self.storage.sweep().await?;
                Ok(Next::AgainAt(self.base.now() + HOUSEKEEPING_INTERVAL))
            }
        }
    }

    /// Seals the audit log, and lets go of the store.
    pub async fn close(&self) -> Result<()> {
        let flushed = self.base.audit.flush().await;
        self.base.store.close().await;
        flushed
    }
}

/// Logs when a chore starts failing and when it recovers, not each time in between.
async fn repeat<Run: Future<Output = Result<()>>>(
    chore: &str,
    period: Duration,
    stop: &CancellationToken,
    run: impl Fn() -> Run,
) {
    let mut ticks = tokio::time::interval(period);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let mut was_failing = false;
    while stop.run_until_cancelled(ticks.tick()).await.is_some() {
        let result = run().await;
        match &result {
            Err(error) if !was_failing => {
                tracing::error!(chore, %error, "background work is failing")
            }
            Ok(()) if was_failing => tracing::info!(chore, "background work has recovered"),
            _ => {}
        }
        was_failing = result.is_err();
    }
}
