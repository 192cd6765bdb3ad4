//! The settings and infrastructure that every service shares.

use std::path::Path;
use std::sync::Arc;

use crate::error::{Code, During, Error, Result};
use crate::platform::audit::{Audit, CHECKPOINT, Entry};
use crate::platform::blobs::{BlobStore, Bucket, BucketStore, Disk};
use crate::platform::clock::SharedClock;
use crate::platform::config::{BucketSettings, Settings, Storage};
use crate::platform::disk_reserve::DiskReserve;
use crate::platform::events::Events;
use crate::platform::files;
use crate::platform::health::Health;
use crate::platform::keys::{Keys, Vault};
use crate::platform::metrics::Metrics;
use crate::platform::store::{ProcessKind, Store, Tx};
use crate::types::{Timestamp, random};

pub struct Context {
    pub settings: Settings,
    pub clock: SharedClock,
    pub store: Arc<Store>,
    pub storage: Arc<dyn BlobStore>,
    pub keys: Arc<Keys>,
    pub audit: Audit,
    pub events: Events,
    pub metrics: Metrics,
    pub health: Health,
    /// Whether opening the installation created it.
    pub is_new: bool,
    /// Guards the free space of the database's disk. Blob storage has its own reserve.
    pub disk_reserve: DiskReserve,
}

/// An installation's database, blob storage and key storage. Opening them creates no keys.
pub struct Backends {
    pub store: Arc<Store>,
    pub storage: Arc<dyn BlobStore>,
    pub vault: Vault,
}

/// What to do if the database has never been used.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum IfNew {
    Create,
    /// Fail and leave the database empty, so that a backup can still be restored into it.
    Refuse,
}

impl Backends {
    pub async fn open(
        settings: &Settings,
        process: ProcessKind,
        clock: SharedClock,
    ) -> Result<Self> {
        let data_dir = &settings.data_dir;
        files::create_dir(data_dir)
            .during(format!("create the data folder {}", data_dir.display()))?;
        if let Err(error) = files::restrict_to_owner(data_dir) {
            tracing::warn!(%error, "the data folder stays open to other users");
        }
        let store = Arc::new(Store::open(&settings.database.get(), process, clock).await?);
        let disk = |dir: &Path| {
            Disk::open(dir, settings.min_free).during(format!("use {} for blobs", dir.display()))
        };
        let own_vault = Vault::Folder(data_dir.clone());
        let (storage, vault): (Arc<dyn BlobStore>, _) = match &settings.storage {
            Storage::Folder(dir) => (Arc::new(disk(dir)?), own_vault),
            Storage::Bucket(given) => {
                let bucket = open_bucket(given, "storage.url").await?;
                let storage =
                    BucketStore::new(bucket.clone(), disk(&data_dir.join("spool"))?, store.clone());
                let shared = Vault::Bucket(bucket, given.key_secrets.clone());
                (Arc::new(storage), if given.holds_keys { shared } else { own_vault })
            }
        };
        Ok(Self { store, storage, vault })
    }

    /// Returns whether the database has never been used.
    async fn check_if_new(&self, if_new: IfNew) -> Result<bool> {
        // Read the bucket before the database. A node that is starting at the same time writes them in
        // the opposite order.
        let is_taken = self.vault.is_shared() && self.vault.read(CHECKPOINT).await?.is_some();
        match Keys::known(self.store.reader()).await?.is_empty() {
            true if is_taken => Err(Error::setup(
                "the database is empty, but the bucket's prefix is another installation's; check database_url \
                 and storage.url, or finish a restore or a move by running it again",
            )),
            true if if_new == IfNew::Refuse => Err(Error::setup(
                "the store is empty, and there is no admin yet: start it with `purser serve --init` or with \
                 bootstrap_secret, or, if a backup, a restore or a move was interrupted, run that again",
            )),
            is_new => Ok(is_new),
        }
    }
}

impl Context {
    pub async fn open(
        settings: Settings,
        process: ProcessKind,
        clock: SharedClock,
        if_new: IfNew,
    ) -> Result<Self> {
        random::seed_ahead();
        let disk_reserve = DiskReserve::new(settings.database_dir(), settings.min_free);
        // This fails if the folder does not exist yet. Opening the database reports any other cause.
        disk_reserve.release_ballast_if_needed().ok();
        let backends = Backends::open(&settings, process, clock.clone()).await?;
        let is_new = backends.check_if_new(if_new).await?;
        let Backends { store, storage, vault } = backends;
        let keys = Arc::new(Keys::load(vault, &store).await?);
        let audit = Audit::new(store.clone(), keys.clone(), clock.clone(), &settings.data_dir);
        // Ignore a damaged checkpoint here, so that `purser audit verify` can start and report it.
        match audit.share_checkpoint().await {
            Err(error) if error.code() != Code::Setup => return Err(error),
            _ => {}
        }
        let (events, metrics) = (Events::default(), Metrics::new()?);
        let health = Health::new(metrics.problems.clone());
        Ok(Self {
            settings,
            clock,
            store,
            storage,
            keys,
            audit,
            events,
            metrics,
            health,
            is_new,
            disk_reserve,
        })
    }

    pub fn now(&self) -> Timestamp {
        self.clock.now()
    }

    /// Commits a change and its audit entry atomically.
    pub async fn commit(&self, mut tx: Tx, entry: Entry) -> Result<()> {
        self.audit.record(&mut tx, entry).await?;
        tx.commit().await
    }
}

/// Creates a bucket's client, and checks that it works. `origin` says where its URL came from.
pub async fn open_bucket(settings: &BucketSettings, origin: &str) -> Result<Arc<Bucket>> {
    let bucket = Bucket::new(settings)?;
    let Err(error) = bucket.check().await else { return Ok(bucket.into()) };
    let cause = Error::from(error).cause_or_message();
    let remedy = match cause.rsplit(' ').next() {
        Some("NoSuchBucket") => "create it first",
        Some("SignatureDoesNotMatch" | "InvalidAccessKeyId" | "AccessDenied") => {
            "check storage.access_key_id and storage.secret_access_key, and what they may do"
        }
        _ => "check storage.endpoint and storage.region",
    };
    Err(Error::setup(format!("cannot use the bucket in {origin}; {remedy}")).caused_by(cause))
}
