//! Size-limited in-memory caches, invalidated by committed transactions in any process.
//!
//! Each topic has an *epoch*, a counter in the `cache_epochs` table, and a *generation*, a counter
//! in this process. The generation is incremented when this process commits an invalidation, and
//! when a poll finds that the epoch has changed.
//!
//! An entry is stamped with its topics' generations from *before* it was loaded, and is valid only
//! while they are unchanged. A value whose load raced with a change is therefore never reused.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use sqlx::{AnyConnection, AnyPool, Connection};
use tokio::time::timeout;

use crate::error::{Error, Result};
use crate::platform::clock::SharedClock;
use crate::types::RepositoryName;

/// Caches are bypassed when the last successful poll is older than this.
const MAX_POLL_AGE: Duration = Duration::from_millis(900);
const REPOSITORY_SLOTS: u8 = 64;
/// A generous estimate of the bytes used by a key, a value's inline part and the cache's metadata.
const ENTRY_OVERHEAD: u64 = 1024;

/// A group of cache entries that are invalidated together.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Topic(u8);

impl Topic {
    /// Accounts, credentials, namespaces, the crew, the barred list and grants.
    pub const ACCESS: Self = Self(0);

    /// The list of repositories and their visibility. A push to an existing repository does not
    /// invalidate it.
    pub const REPOSITORY_LIST: Self = Self(REPOSITORY_SLOTS + 1);

    /// Which blobs are known to be damaged.
    pub const DAMAGE: Self = Self(REPOSITORY_SLOTS + 2);

    /// The signing keys of repositories and namespaces, and whether they require a signature.
    pub const SIGNING: Self = Self(REPOSITORY_SLOTS + 3);

    /// One repository's tags, manifests and blobs. Repositories share a few slots,
    /// which keeps the table that every process polls small.
    pub fn repository(name: &RepositoryName) -> Self {
        // FNV-1a: processes of different versions must agree on the slot.
        let hash = name
            .bytes()
            .fold(0x811c_9dc5_u32, |hash, byte| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193));
        let [high, ..] = hash.to_be_bytes();
        Self(1 + high % REPOSITORY_SLOTS)
    }
}

pub(super) struct Epochs {
    clock: SharedClock,
    generations: Vec<AtomicU64>,
    watcher: Arc<tokio::sync::Mutex<Watcher>>,
    /// How many polls of `cache_epochs` have started.
    polls_started: AtomicU64,
    /// When the last poll becomes too old, in microseconds on the monotonic clock.
    trusted_until: AtomicU64,
}

#[derive(Default)]
struct Watcher {
    seen_epochs: HashMap<i64, i64>,
    /// The number of the last successful poll.
    last_completed_poll: u64,
    /// Taken out during a poll, so that a connection that hangs is dropped instead of reused.
    connection: Option<AnyConnection>,
}

impl Epochs {
    pub fn new(clock: SharedClock) -> Self {
        let generations = (0..=Topic::SIGNING.0).map(|_| AtomicU64::new(0)).collect();
        Self {
            clock,
            generations,
            watcher: Default::default(),
            polls_started: AtomicU64::new(0),
            trusted_until: AtomicU64::new(0),
        }
    }

    pub async fn increment(db: &mut AnyConnection, topic: Topic) -> Result<()> {
        sqlx::query(
            "INSERT INTO cache_epochs (slot, epoch) VALUES ($1, 1)
             ON CONFLICT (slot) DO UPDATE SET epoch = cache_epochs.epoch + 1",
        )
        .bind(i64::from(topic.0))
        .execute(db)
        .await?;
        Ok(())
    }

    pub fn invalidate_locally(&self, topic: Topic) {
        if let Some(generation) = self.generations.get(usize::from(topic.0)) {
            generation.fetch_add(1, SeqCst);
        }
    }

    /// Applies every invalidation committed before this call. Concurrent callers share one query.
    pub async fn confirm(self: &Arc<Self>, pool: &AnyPool, max_wait: Duration) -> Result<()> {
        let started_before = self.polls_started.load(SeqCst);
        let mut watcher = self.watcher.clone().lock_owned().await;
        if watcher.last_completed_poll > started_before {
            return Ok(());
        }
        // Spawn a task, so that a cancelled caller does not drop the connection in mid-query.
        let (this, pool) = (self.clone(), pool.clone());
        let polling =
            tokio::spawn(async move { timeout(max_wait, this.poll(&mut watcher, &pool)).await });
        polling.await?.map_err(|_| Error::database_unavailable())?
    }

    async fn poll(&self, watcher: &mut Watcher, pool: &AnyPool) -> Result<()> {
        let mut connection = match watcher.connection.take() {
            Some(connection) => connection,
            None => pool.acquire().await?.detach(),
        };
        let (started_at, poll_number) =
            (self.clock.monotonic(), self.polls_started.fetch_add(1, SeqCst) + 1);
        let epochs: Vec<(i64, i64)> = sqlx::query_as("SELECT slot, epoch FROM cache_epochs")
            .fetch_all(&mut connection)
            .await?;
        watcher.connection = Some(connection);
        for (slot, epoch) in epochs {
            if watcher.seen_epochs.insert(slot, epoch) != Some(epoch)
                && let Ok(slot) = u8::try_from(slot)
            {
                self.invalidate_locally(Topic(slot));
            }
        }
        watcher.last_completed_poll = poll_number;
        self.trusted_until.store(micros(started_at + MAX_POLL_AGE), SeqCst);
        Ok(())
    }

    pub async fn close(&self) {
        if let Some(connection) = self.watcher.lock().await.connection.take() {
            connection.close().await.ok();
        }
    }

    /// Returns a number that changes whenever any of `topics` is invalidated, or `None` if the last
    /// poll is too old to tell.
    fn stamp(&self, topics: &[Topic]) -> Option<u64> {
        if micros(self.clock.monotonic()) >= self.trusted_until.load(SeqCst) {
            return None;
        }
        let generation = |topic: &Topic| self.generations.get(usize::from(topic.0));
        topics.iter().map(|topic| Some(generation(topic)?.load(SeqCst))).sum()
    }
}

fn micros(duration: Duration) -> u64 {
    duration.as_micros().try_into().unwrap_or(u64::MAX)
}

pub struct Cache<K, V> {
    epochs: Arc<Epochs>,
    entries: quick_cache::sync::Cache<K, (u64, V), Weigher<V>>,
}

#[derive(Clone)]
struct Weigher<V>(fn(&V) -> usize);

impl<K, V> quick_cache::Weighter<K, (u64, V)> for Weigher<V> {
    fn weight(&self, _: &K, (_, value): &(u64, V)) -> u64 {
        ENTRY_OVERHEAD + self.0(value) as u64
    }
}

impl<K: Hash + Eq, V: Clone> Cache<K, V> {
    pub(super) fn new(epochs: Arc<Epochs>, capacity: u64, weigh: fn(&V) -> usize) -> Self {
        let entries = (capacity / ENTRY_OVERHEAD) as usize;
        Self {
            epochs,
            entries: quick_cache::sync::Cache::with_weighter(entries, capacity, Weigher(weigh)),
        }
    }

    /// Returns the cached value, or calls `load` and caches its result. Errors are not cached, so
    /// `load` must report "not found" as an error unless creating the item invalidates `topics`.
    pub async fn get<Load: Future<Output = Result<V>>>(
        &self,
        key: K,
        topics: &[Topic],
        load: impl FnOnce() -> Load,
    ) -> Result<V> {
        // Box the load future, so that its kilobytes of query state are not part of every caller's
        // future, even on a cache hit.
        let load = || Box::pin(load());
        let Some(stamp) = self.epochs.stamp(topics) else { return load().await };
        if let Some((stamped, value)) = self.entries.get(&key)
            && stamped == stamp
        {
            return Ok(value);
        }
        let value = load().await?;
        self.entries.insert(key, (stamp, value.clone()));
        Ok(value)
    }
}
