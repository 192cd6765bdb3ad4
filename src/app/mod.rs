//! Creates the services, connects them to each other, and runs their background work.

mod background;
mod checks;
mod events;
mod jobs;
mod tasks;

use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

use crate::error::{During, Result};
use crate::platform::clock::{Jump, SharedClock};
use crate::platform::config::{Settings, read_text};
use crate::platform::context::{Context, IfNew};
use crate::platform::files;
use crate::platform::health::ProblemKind;
use crate::platform::jobs::Jobs;
use crate::platform::store::ProcessKind;
use crate::policy::{Listener, Task};
use crate::protocol::atproto::Resolver;
use crate::services::access::Access;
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
    pub services: Services,
    /// The last jump of the clock whose deadlines were corrected.
    rescheduled_for: tokio::sync::Mutex<Option<Jump>>,
}

/// The part of the application that HTTP handlers can use. It has no direct access to the database or
/// the keys, so a handler can reach data only through a service's checks.
pub struct Services {
    pub identity: Arc<Identity>,
    pub hold: Arc<Hold>,
    pub hold_repo: Arc<HoldRepo>,
    pub access: Access,
    pub registry: Arc<Registry>,
    pub pds_client: Arc<PdsClient>,
    pub gate: Arc<Gate>,
    pub evidence: Arc<Evidence>,
    pub sharing: Arc<Sharing>,
    pub reports: Reports,
    pub maintenance: Maintenance,
    pub jobs: Jobs,
}

impl Services {
    fn new(context: &Arc<Context>) -> Result<Self> {
        let atproto = context.settings.atproto.as_ref();
        let resolver = atproto.map(|it| Resolver::new(it, context.clock.clone()).map(Arc::new));
        let hold_repo = HoldRepo::new(context.clone());
        let identity = Identity::new(context.clone(), hold_repo.clone(), resolver.transpose()?)?;
        let hold = Hold::new(context.clone(), identity.clone(), hold_repo.clone());
        let registry = Arc::new(Registry::new(context.clone(), identity.clone(), hold.clone()));
        let evidence = Evidence::new(context.clone());
        let sharing = Sharing::new(context.clone(), evidence.clone(), identity.clone());
        let gate = Gate::new(context.clone(), identity.clone(), hold.clone())?;
        Ok(Self {
            pds_client: PdsClient::new(
                context.clone(),
                identity.clone(),
                hold.clone(),
                registry.clone(),
                hold_repo.clone(),
            ),
            reports: Reports::new(
                context.clone(),
                identity.clone(),
                hold.clone(),
                registry.clone(),
                evidence.clone(),
                sharing.clone(),
                gate.clone(),
            ),
            access: Access::new(context.clone(), identity.clone(), hold.clone(), hold_repo.clone()),
            maintenance: Maintenance::new(context.clone()),
            jobs: Jobs::new(context.clone()),
            identity,
            hold,
            hold_repo,
            registry,
            gate,
            evidence,
            sharing,
        })
    }
}

impl Deref for App {
    type Target = Services;

    fn deref(&self) -> &Services {
        &self.services
    }
}

impl App {
    pub async fn open(
        settings: Settings,
        process: ProcessKind,
        clock: SharedClock,
        if_new: IfNew,
    ) -> Result<Arc<Self>> {
        let context = Arc::new(Context::open(settings, process, clock, if_new).await?);
        let services = Services::new(&context)?;
        services.subscribe(&context.events);
        services.hold_repo.prefetch_key().await?;
        Ok(Arc::new(Self { context, services, rescheduled_for: None.into() }))
    }

    /// Does the startup work that a server needs before its first request. Host commands skip this.
    pub async fn prepare_to_serve(&self) -> Result<()> {
        let settings = &self.context.settings;
        let (path, origin) = (settings.served_origin_path(), settings.public_origin().to_string());
        // Writing syncs the disk, so skip the write if the origin is unchanged.
        if read_text(&path).ok().as_ref() != Some(&origin) {
            files::replace(&path, origin.as_bytes()).during(format!("write {}", path.display()))?;
        }
        let startup = tasks::actor(Task::Startup);
        let manage_hold = self.hold.authorize_on_hold(&startup, Listener::Private).await?;
        self.hold_repo.apply_settings(&manage_hold).await?;
        self.hold.apply_settings(&manage_hold).await?;
        self.pds_client.start(&self.permit(Task::Publishing)?).await?;
        self.identity.rotate_jwt_key_if_due(&self.permit(Task::KeyRotation)?).await?;
        let ambiguous = settings.ambiguous.iter().map(|message| format!("{message}."));
        self.context.health.report(ProblemKind::AmbiguousSetting, ambiguous);
        self.check_paused_timers().await?;
        self.remove_abandoned_uploads().await?;
        self.schedule_recurring_jobs().await
    }

    pub async fn check_ready(&self) -> Result<()> {
        self.context.store.confirm_caches().await?;
        Ok(self.context.storage.check().await?)
    }

    /// Writes the data that is buffered in memory, and closes the database.
    pub async fn close(&self) -> Result<()> {
        let flushing =
            async { self.registry.record_pulls().await.and(self.context.audit.flush().await) };
        let flushed = self.context.store.unless_down(Duration::ZERO, flushing).await.flatten();
        self.context.store.close().await;
        flushed
    }
}
