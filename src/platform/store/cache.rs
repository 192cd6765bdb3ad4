//! Bounded caches that cannot serve what a committed change has replaced.
//!
//! Each entry is stamped with the generation of its topics as they were *before* it was loaded,
//! and counts only while they are unchanged. So a load that races with a change is never kept.
//! A generation rises when this process commits, and when it sees another process's epoch rise.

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

/// How old the last confirmation may be. Past it, every read goes to the store.
const TRUST: Duration = Duration::from_millis(900);
const REPOSITORY_SLOTS: u8 = 64;
/// A generous guess at a key, its value's fixed part and the cache's own bookkeeping.
const ENTRY_OVERHEAD: u64 = 1024;

/// A group of cached facts that are dropped together.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Topic(u8);

impl Topic {
    /// Accounts, credentials, namespaces, the crew, the barred list and grants.
    pub const ACCESS: Self = Self(0);

    /// Which repositories there are, and their visibility. A push to one that exists leaves it alone.
    pub const PLACES: Self = Self(REPOSITORY_SLOTS + 1);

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
    /// How many times the store has been asked for its epochs.
    questions: AtomicU64,
    /// On the monotonic clock, in microseconds.
    trusted_until: AtomicU64,
}

#[derive(Default)]
struct Watcher {
    seen: HashMap<i64, i64>,
    /// The number of the last question that was answered.
    answered: u64,
    /// Taken out while it is asked, so that one which never answers is dropped and not pooled.
    connection: Option<AnyConnection>,
}

impl Epochs {
    pub fn new(clock: SharedClock) -> Self {
        let generations = (0..=Topic::PLACES.0).map(|_| AtomicU64::new(0)).collect();
        Self {
            clock,
            generations,
            watcher: Default::default(),
            questions: AtomicU64::new(0),
            trusted_until: AtomicU64::new(0),
        }
    }

    pub async fn announce(db: &mut AnyConnection, topic: Topic) -> Result<()> {
        sqlx::query(
            "INSERT INTO cache_epochs (slot, epoch) VALUES ($1, 1)
             ON CONFLICT (slot) DO UPDATE SET epoch = cache_epochs.epoch + 1",
        )
        .bind(i64::from(topic.0))
        .execute(db)
        .await?;
        Ok(())
    }

    pub fn expire(&self, topic: Topic) {
        if let Some(generation) = self.generations.get(usize::from(topic.0)) {
            generation.fetch_add(1, SeqCst);
        }
    }

    /// Learns of all that was committed before this call. Those who wait together share one query.
    pub async fn confirm(self: &Arc<Self>, pool: &AnyPool, patience: Duration) -> Result<()> {
        let too_early = self.questions.load(SeqCst);
        let mut watcher = self.watcher.clone().lock_owned().await;
        if watcher.answered > too_early {
            return Ok(());
        }
        // In a task of its own, so that a caller who hangs up does not cost the connection.
        let (this, pool) = (self.clone(), pool.clone());
        let asking =
            tokio::spawn(async move { timeout(patience, this.ask(&mut watcher, &pool)).await });
        asking.await?.map_err(|_| Error::database_is_away())?
    }

    async fn ask(&self, watcher: &mut Watcher, pool: &AnyPool) -> Result<()> {
        let mut connection = match watcher.connection.take() {
            Some(connection) => connection,
            None => pool.acquire().await?.detach(),
        };
        let (asked_at, question) =
            (self.clock.monotonic(), self.questions.fetch_add(1, SeqCst) + 1);
        let epochs: Vec<(i64, i64)> = sqlx::query_as("SELECT slot, epoch FROM cache_epochs")
            .fetch_all(&mut connection)
            .await?;
        watcher.connection = Some(connection);
        for (slot, epoch) in epochs {
            if watcher.seen.insert(slot, epoch) != Some(epoch)
                && let Ok(slot) = u8::try_from(slot)
            {
                self.expire(Topic(slot));
            }
        }
        watcher.answered = question;
        self.trusted_until.store(micros(asked_at + TRUST), SeqCst);
        Ok(())
    }

    pub async fn close(&self) {
        if let Some(connection) = self.watcher.lock().await.connection.take() {
            connection.close().await.ok();
        }
    }

    /// Changes whenever any of the topics does; `None` while that cannot be known.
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
    entries: quick_cache::sync::Cache<K, (u64, V), Scale<V>>,
}

#[derive(Clone)]
struct Scale<V>(fn(&V) -> usize);

impl<K, V> quick_cache::Weighter<K, (u64, V)> for Scale<V> {
    fn weight(&self, _: &K, (_, value): &(u64, V)) -> u64 {
        ENTRY_OVERHEAD + self.0(value) as u64
    }
}

impl<K: Hash + Eq, V: Clone> Cache<K, V> {
    pub(super) fn new(epochs: Arc<Epochs>, capacity: u64, weigh: fn(&V) -> usize) -> Self {
        let entries = (capacity / ENTRY_OVERHEAD) as usize;
        Self {
            epochs,
            entries: quick_cache::sync::Cache::with_weighter(entries, capacity, Scale(weigh)),
        }
    }

    /// The cached value, or else what `load` gives. Errors are not cached, so "not found" must be
    /// one wherever creating the thing does not invalidate `topics`.
    pub async fn get<Load: Future<Output = Result<V>>>(
        &self,
        key: K,
        topics: &[Topic],
        load: impl FnOnce() -> Load,
    ) -> Result<V> {
        // Boxed, so that a hit does not move a query's kilobytes of state up through every caller.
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
