//! The services wired together.

mod background;

use std::sync::Arc;
use std::time::Duration;

use self::background::HOUSEKEEPING_INTERVAL;
use crate::error::{During, Result};
use crate::platform::clock::SharedClock;
use crate::platform::config::{Settings, read_text};
use crate::platform::context::{Foundation, IfNew};
use crate::platform::files;
use crate::platform::jobs::{JobKind, Jobs};
use crate::platform::mail::{Mail, Webhook};
use crate::protocol::atproto::Resolver;
use crate::services::evidence::Evidence;
use crate::services::gate::Gatehouse;
use crate::services::hold::Hold;
use crate::services::hold_repo::Roster;
use crate::services::identity::Identity;
use crate::services::maintenance::Upkeep;
use crate::services::pds_client::Pds;
use crate::services::registry::Registry;
use crate::services::reports::Oversight;
use crate::services::sharing::Sharing;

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
    pub upkeep: Upkeep,
    pub jobs: Jobs,
    mail: Mail,
    webhook: Webhook,
}

impl App {
    pub async fn open(settings: Settings, clock: SharedClock, if_new: IfNew) -> Result<Arc<Self>> {
        let base = Arc::new(Foundation::open(settings, clock, if_new).await?);
        let resolver = base
            .settings
            .atproto
            .as_ref()
            .map(|it| Resolver::new(it, base.clock.clone()).map(Arc::new));
        let roster = Roster::new(base.clone());
        let identity = Identity::new(base.clone(), roster.clone(), resolver.transpose()?)?;
        let hold = Hold::new(base.clone(), identity.clone(), roster.clone());
        let registry = Arc::new(Registry::new(base.clone(), identity.clone(), hold.clone()));
        let evidence = Evidence::new(base.clone());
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
        let (mail, webhook) = (Mail::new(base.clone()), Webhook::new(base.clone()));
        Ok(Arc::new(Self {
            upkeep: Upkeep { base: base.clone() },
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
            webhook,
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
        Ok(self.base.storage.check().await?)
    }

    /// Writes what is only in memory, and lets go of the store.
    pub async fn close(&self) -> Result<()> {
        let flushing =
            async { self.registry.record_pulls().await.and(self.base.audit.flush().await) };
        let flushed = self.base.store.unless_lost(Duration::ZERO, flushing).await.flatten();
        self.base.store.close().await;
        flushed
    }
}
