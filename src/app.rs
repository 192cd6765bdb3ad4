//! The services wired together, and the work that they do in the background.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::MissedTickBehavior;
use tokio_util::sync::CancellationToken;

use crate::atproto::Resolver;
use crate::blobs::{BlobStore, Disk};
use crate::clock::SharedClock;
use crate::config::{Settings, read_text};
use crate::error::{During, Error, Result};
use crate::evidence::Evidence;
use crate::files;
use crate::foundation::Foundation;
use crate::gatehouse::Gatehouse;
use crate::hold::Hold;
use crate::identity::Identity;
use crate::jobs::{Job, JobKind, Jobs, Lane, Next};
use crate::mail::Mail;
use crate::oversight::Oversight;
use crate::pds::Pds;
use crate::policy::{Actor, Server, authorize};
use crate::registry::{Collect, Registry};
use crate::roster::Roster;
use crate::sharing::Sharing;

/// A quarter of the second within which other processes' changes and the audit seal must land.
const TICK: Duration = Duration::from_millis(250);
const JOB_POLL: Duration = Duration::from_secs(1);
const FIGURES_INTERVAL: Duration = Duration::from_secs(10);
const SWEEP_INTERVAL: Duration = Duration::from_mins(10);
const HOUSEKEEPING_INTERVAL: Duration = Duration::from_secs(3600);

pub struct App {
    pub base: Arc<Foundation>,
    pub identity: Arc<Identity>,
    pub hold: Arc<Hold>,
    pub roster: Arc<Roster>,
    pub registry: Arc<Registry>,
    pub pds: Pds,
    pub gatehouse: Arc<Gatehouse>,
    pub evidence: Arc<Evidence>,
    pub sharing: Arc<Sharing>,
    pub oversight: Oversight,
    pub jobs: Jobs,
    mail: Mail,
    storage: Arc<dyn BlobStore>,
}

impl App {
    pub async fn open(settings: Settings, clock: SharedClock) -> Result<Arc<Self>> {
        let base = Arc::new(Foundation::open(settings, clock).await?);
        let dir = &base.settings.storage_dir;
        let storage: Arc<dyn BlobStore> =
            Arc::new(Disk::open(dir).during(format!("use {} for blobs", dir.display()))?);
        let resolver = base
            .settings
            .atproto
            .as_ref()
            .map(|it| Resolver::new(it, base.clock.clone()).map(Arc::new));
        let roster = Roster::new(base.clone());
        let identity = Identity::new(base.clone(), roster.clone(), resolver.transpose()?)?;
        let hold = Hold::new(base.clone(), identity.clone(), roster.clone());
        let registry =
            Arc::new(Registry::new(base.clone(), identity.clone(), hold.clone(), storage.clone()));
        let evidence = Evidence::new(base.clone(), storage.clone());
        let sharing = Sharing::new(base.clone(), evidence.clone());
        let gatehouse = Gatehouse::new(base.clone(), identity.clone(), hold.clone())?;
        let oversight = Oversight {
            gatehouse: gatehouse.clone(),
            base: base.clone(),
            identity: identity.clone(),
            hold: hold.clone(),
            evidence: evidence.clone(),
            sharing: sharing.clone(),
        };
        let jobs = Jobs::new(base.clone());
        let pds = Pds {
            base: base.clone(),
            identity: identity.clone(),
            hold: hold.clone(),
            registry: registry.clone(),
            roster: roster.clone(),
            jobs: jobs.clone(),
            oauth: Default::default(),
        };
        let mail = Mail::new(base.clone());
        Ok(Arc::new(Self {
            base,
            identity,
            hold,
            roster,
            registry,
            pds,
            gatehouse,
            evidence,
            sharing,
            oversight,
            jobs,
            mail,
            storage,
        }))
    }

    /// What a server does before its first request, and a host command never does.
    pub async fn prepare_to_serve(&self) -> Result<()> {
        let settings = &self.base.settings;
        let (path, origin) = (settings.served_origin_path(), settings.public_origin().to_string());
        // Only if it has changed, which spares most starts a sync.
        if read_text(&path).ok().as_ref() != Some(&origin) {
            files::replace(&path, origin.as_bytes()).during(format!("write {}", path.display()))?;
        }
        self.roster.apply_settings().await?;
        self.hold.apply_settings().await?;
        self.pds.start().await?;
        self.identity.rotate_jwt_key_if_due().await?;
        self.registry.remove_abandoned_uploads().await?;
        let mut tx = self.base.store.begin().await?;
        let now = self.base.now();
        self.jobs.schedule(&mut tx, JobKind::Housekeeping, now + HOUSEKEEPING_INTERVAL).await?;
        match settings.gc_interval {
            Some(interval) => self.jobs.schedule(&mut tx, JobKind::Collect, now + interval).await?,
            None => self.jobs.cancel(&mut tx, JobKind::Collect, "").await?,
        }
        tx.commit().await
    }

    pub async fn check_ready(&self) -> Result<()> {
        self.base.store.confirm_caches().await?;
        Ok(self.storage.check().await?)
    }

    /// Each chore has its own loop, so a long job cannot delay a revocation or a seal.
    pub async fn work_in_background(&self, stop: &CancellationToken) {
        let sweep_interval =
            (self.base.settings.upload_lifetime / 4).clamp(JOB_POLL, SWEEP_INTERVAL);
        tokio::join!(
            self.stay_current(stop),
            repeat("run jobs", JOB_POLL, stop, || self.run_due_jobs(Lane::Other, stop)),
            repeat("send mail", JOB_POLL, stop, || self.run_due_jobs(Lane::Mail, stop)),
            repeat("collect", JOB_POLL, stop, || self.run_due_jobs(Lane::Collection, stop)),
            repeat("publish records", JOB_POLL, stop, || self.run_due_jobs(Lane::Pds, stop)),
            repeat("record pulls", JOB_POLL, stop, || self.registry.record_pulls()),
            repeat("remove abandoned uploads", sweep_interval, stop, || async {
                self.registry.remove_abandoned_uploads().await.map(drop)
            }),
            repeat("update the figures", FIGURES_INTERVAL, stop, || self.update_figures(stop)),
        );
    }

    /// What any process that answers requests must keep doing.
    pub async fn stay_current(&self, stop: &CancellationToken) {
        tokio::join!(
            repeat("confirm caches", TICK, stop, || self.base.store.confirm_caches()),
            repeat("seal the audit log", TICK, stop, || self.base.audit.catch_up()),
        );
    }

    async fn update_figures(&self, stop: &CancellationToken) -> Result<()> {
        self.oversight.count_if_due().await?;
        while !stop.is_cancelled() && self.oversight.digest_batch().await? {}
        Ok(())
    }

    pub async fn run_due_jobs(&self, lane: Lane, stop: &CancellationToken) -> Result<()> {
        let is_off = matches!(lane, Lane::Pds) && self.base.settings.atproto.is_none();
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
            JobKind::DeleteIncident => {
                self.evidence.purge(&job.subject.parse()?).await.map(|()| Next::Done)
            }
            JobKind::SendMail => self.mail.send(&job.subject.parse()?).await.map(|()| Next::Done),
            JobKind::PublishRecords => self.pds.publish(&job.subject.parse()?).await,
            JobKind::ReviewRecords => self.pds.review(&job.subject).await.map(|()| Next::Done),
            JobKind::Housekeeping => {
                self.roster.prune().await?;
                self.pds.persist().await?;
                self.identity.prune().await?;
                self.identity.rotate_jwt_key_if_due().await?;
                self.mail.prune().await?;
                self.evidence.apply_retention().await?;
                self.oversight.check_chain_if_due().await?;
                Ok(Next::AgainAt(self.base.now() + HOUSEKEEPING_INTERVAL))
            }
        }
    }

    /// A stop does not wait for it. It is then due again at the next start.
    async fn collect(&self, stop: &CancellationToken) -> Result<Next> {
        let Some(interval) = self.base.settings.gc_interval else { return Ok(Next::Done) };
        let permit = authorize(&Actor::Host, Server, self.base.now())?;
        let collected =
            stop.run_until_cancelled(self.registry.collect(&permit, Collect::default())).await;
        let wait = collected.transpose()?.map_or(Duration::ZERO, |_| interval);
        Ok(Next::AgainAt(self.base.now() + wait))
    }

    /// Writes what is only in memory, and lets go of the store.
    pub async fn close(&self) -> Result<()> {
        let flushed = self.registry.record_pulls().await.and(self.base.audit.flush().await);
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
