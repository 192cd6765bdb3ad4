//! The database: SQLite or Postgres behind one driver, so that each query is written once.

mod cache;
mod dialect;
mod migrations;

use std::collections::BTreeSet;
use std::sync::Arc;

use sqlx::{Any, AnyConnection, AnyPool, Transaction};

use self::cache::Epochs;
pub use self::cache::{Cache, Topic};
use self::dialect::{Dialect, Pools};
use crate::clock::SharedClock;
use crate::config::Database;
use crate::error::Result;

pub struct Store {
    dialect: Dialect,
    pools: Pools,
    epochs: Arc<Epochs>,
}

impl Store {
    /// Connects, and brings the schema up to date.
    pub async fn open(database: &Database, clock: SharedClock) -> Result<Self> {
        let (dialect, pools) = dialect::connect(database).await?;
        let store = Self { dialect, pools, epochs: Arc::new(Epochs::new(clock)) };
        migrations::run(&store).await?;
        store.confirm_caches().await?;
        Ok(store)
    }

    pub fn reader(&self) -> &AnyPool {
        &self.pools.reader
    }

    /// Starts a change. Never begin one while holding another: SQLite has a single writer.
    pub async fn begin(&self) -> Result<Tx> {
        let inner = self.pools.writer.begin_with(self.dialect.begin()).await?;
        Ok(Tx { inner, dialect: self.dialect, epochs: self.epochs.clone(), stale: BTreeSet::new() })
    }

    /// A cache of about `capacity` bytes, given how many a value holds on the heap.
    pub fn cache<K, V>(&self, capacity: u64, weigh: fn(&V) -> usize) -> Cache<K, V>
    where
        K: std::hash::Hash + Eq + Send + Sync + 'static,
        V: Clone + Send + Sync + 'static,
    {
        Cache::new(self.epochs.clone(), capacity, weigh)
    }

    /// Learns what other processes changed. Caches are trusted only briefly after this succeeds.
    pub async fn confirm_caches(&self) -> Result<()> {
        self.epochs.confirm(&self.pools.watcher).await
    }

    pub async fn close(&self) {
        let Pools { reader, writer, watcher } = &self.pools;
        for pool in [reader, watcher, writer] {
            pool.close().await;
        }
    }
}

/// A write transaction. Dropping it rolls back.
pub struct Tx {
    inner: Transaction<'static, Any>,
    dialect: Dialect,
    epochs: Arc<Epochs>,
    /// Sorted, so that two transactions take the rows' locks in the same order.
    stale: BTreeSet<Topic>,
}

impl Tx {
    pub fn db(&mut self) -> &mut AnyConnection {
        &mut self.inner
    }

    /// Waits for any other transaction that holds the same name, for rules that span rows.
    pub async fn lock(&mut self, name: &str) -> Result<()> {
        if let Some(statement) = self.dialect.lock() {
            sqlx::query(statement).bind(name).execute(self.db()).await?;
        }
        Ok(())
    }

    /// Drops what is cached under `topic`, in every process, when this commits.
    pub fn invalidate(&mut self, topic: Topic) {
        self.stale.insert(topic);
    }

    pub async fn commit(mut self) -> Result<()> {
        for topic in &self.stale {
            Epochs::announce(&mut self.inner, *topic).await?;
        }
        let committed = self.inner.commit().await;
        // Also after an error: a commit whose answer was lost may have happened.
        for topic in self.stale {
            self.epochs.expire(topic);
        }
        Ok(committed?)
    }
}

pub fn violates_foreign_key(error: &sqlx::Error) -> bool {
    error.as_database_error().is_some_and(|error| error.is_foreign_key_violation())
}
