//! What every service stands on.

use std::sync::Arc;

use crate::audit::{Audit, Entry};
use crate::clock::SharedClock;
use crate::config::Settings;
use crate::error::{During, Result};
use crate::files;
use crate::keys::Keys;
use crate::store::{Store, Tx};
use crate::types::Timestamp;

pub struct Foundation {
    pub settings: Settings,
    pub clock: SharedClock,
    pub store: Arc<Store>,
    pub keys: Arc<Keys>,
    pub audit: Audit,
}

impl Foundation {
    pub async fn open(settings: Settings, clock: SharedClock) -> Result<Self> {
        let data_dir = &settings.data_dir;
        files::create_dir(data_dir)
            .during(format!("create the data folder {}", data_dir.display()))?;
        if let Err(error) = files::close_to_others(data_dir) {
            tracing::warn!(%error, "the data folder stays open to other users");
        }
        let store = Arc::new(Store::open(&settings.database, clock.clone()).await?);
        let keys = Arc::new(Keys::load(data_dir, &store).await?);
        let audit = Audit::new(store.clone(), keys.clone(), clock.clone(), data_dir);
        Ok(Self { settings, clock, store, keys, audit })
    }

    pub fn now(&self) -> Timestamp {
        self.clock.now()
    }

    /// Commits a change together with its audit entry: both are kept, or neither.
    pub async fn commit(&self, mut tx: Tx, entry: Entry) -> Result<()> {
        self.audit.record(&mut tx, entry).await?;
        tx.commit().await
    }
}
