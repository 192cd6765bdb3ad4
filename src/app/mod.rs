//! The services wired together.

mod background;

use std::sync::Arc;
use std::time::Duration;

use self::background::HOUSEKEEPING_INTERVAL;
use crate::error::{During, Result};
use crate::platform::clock::SharedClock;
use crate::platform::config::{Settings, read_text};
use crate::platform::context::{Context, IfNew};
use crate::platform::files;
use crate::platform::jobs::{JobKind, Jobs};
use crate::platform::mail::{Mail, Webhook};
use crate::protocol::atproto::Resolver;
use crate::services::evidence::Evidence;
use crate::services::gate::Gate;
use crate::services::hold::Hold;
use crate::services::hold_repo::HoldRepo;
use crate::services::identity::Identity;
use crate::services::maintenance::Maintenance;
use crate::services::pds_client::PdsClient;
use crate::services::registry::Registry;
use crate::services::reports::Reports;
use crate::services::sharing::Sharing;

pub struct App {
    pub context: Arc<Context>,
    pub identity: Arc<Identity>,
    pub hold: Arc<Hold>,
    pub hold_repo: Arc<HoldRepo>,
    pub registry: Arc<Registry>,
    pub pds_client: PdsClient,
    pub gate: Arc<Gate>,
    pub evidence: Arc<Evidence>,
    pub sharing: Arc<Sharing>,
    pub reports: Reports,
    pub maintenance: Maintenance,
    pub jobs: Jobs,
    mail: Mail,
    webhook: Webhook,
}

impl App {
    pub async fn open(settings: Settings, clock: SharedClock, if_new: IfNew) -> Result<Arc<Self>> {
        let context = Arc::new(Context::open(settings, clock, if_new).await?);
        let resolver = context
            .settings
            .atproto
            .as_ref()
            .map(|it| Resolver::new(it, context.clock.clone()).map(Arc::new));
        let hold_repo = HoldRepo::new(context.clone());
        let identity = Identity::new(context.clone(), hold_repo.clone(), resolver.transpose()?)?;
        let hold = Hold::new(context.clone(), identity.clone(), hold_repo.clone());
        let registry = Arc::new(Registry::new(context.clone(), identity.clone(), hold.clone()));
        let evidence = Evidence::new(context.clone());
        let sharing = Sharing::new(context.clone(), evidence.clone());
        let gate = Gate::new(context.clone(), identity.clone(), hold.clone())?;
        let reports = Reports {
            gate: gate.clone(),
            context: context.clone(),
            identity: identity.clone(),
            hold: hold.clone(),
            evidence: evidence.clone(),
            sharing: sharing.clone(),
        };
        let jobs = Jobs::new(context.clone());
        let pds_client = PdsClient {
            context: context.clone(),
            identity: identity.clone(),
            hold: hold.clone(),
            registry: registry.clone(),
            hold_repo: hold_repo.clone(),
            jobs: jobs.clone(),
            oauth: Default::default(),
        };
        let (mail, webhook) = (Mail::new(context.clone()), Webhook::new(context.clone()));
        Ok(Arc::new(Self {
            maintenance: Maintenance { context: context.clone() },
            context,
            identity,
            hold,
            hold_repo,
            registry,
            pds_client,
            gate,
            evidence,
            sharing,
            reports,
            jobs,
            mail,
            webhook,
        }))
    }

    /// What a server does before its first request, and a host command never does.
    pub async fn prepare_to_serve(&self) -> Result<()> {
        let settings = &self.context.settings;
        let (path, origin) = (settings.served_origin_path(), settings.public_origin().to_string());
        // Only if it has changed, which spares most starts a sync.
        if read_text(&path).ok().as_ref() != Some(&origin) {
            files::replace(&path, origin.as_bytes()).during(format!("write {}", path.display()))?;
        }
        self.hold_repo.apply_settings().await?;
        self.hold.apply_settings().await?;
        self.pds_client.start().await?;
        self.identity.rotate_jwt_key_if_due().await?;
        self.registry.remove_abandoned_uploads().await?;
        let mut tx = self.context.store.begin().await?;
        let now = self.context.now();
        self.jobs.schedule(&mut tx, JobKind::Housekeeping, now + HOUSEKEEPING_INTERVAL).await?;
        match settings.gc_interval {
            Some(interval) => self.jobs.schedule(&mut tx, JobKind::Collect, now + interval).await?,
            None => self.jobs.cancel(&mut tx, JobKind::Collect, "").await?,
        }
        tx.commit().await
    }

    pub async fn check_ready(&self) -> Result<()> {
        self.context.store.confirm_caches().await?;
        Ok(self.context.storage.check().await?)
    }

    /// Writes what is only in memory, and lets go of the store.
    pub async fn close(&self) -> Result<()> {
        let flushing =
            async { self.registry.record_pulls().await.and(self.context.audit.flush().await) };
        let flushed = self.context.store.unless_down(Duration::ZERO, flushing).await.flatten();
        self.context.store.close().await;
        flushed
    }
}
