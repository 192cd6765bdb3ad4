//! The database: SQLite or Postgres behind one driver, so that each query is written once.

mod cache;
mod copy;
mod dialect;
mod group;
mod migrations;

use std::collections::BTreeSet;
use std::hash::Hash;
use std::sync::Arc;
use std::time::Duration;

use sqlx::any::{AnyArguments, AnyRow};
use sqlx::query::QueryAs;
use sqlx::{Any, AnyConnection, AnyPool, AssertSqlSafe, FromRow, Transaction};
use tokio::sync::watch;

use self::cache::Epochs;
pub use self::cache::{Cache, Topic};
use self::dialect::{Dialect, Pools};
use self::group::{Groups, Turn};
use crate::error::{Code, Error, Result};
use crate::platform::clock::SharedClock;
use crate::platform::config::Database;
use crate::types::{Cursor, Page, PageRequest};

/// After this much silence, the database counts as lost.
const SILENCE: Duration = Duration::from_secs(3);
/// How long work that has begun waits for a lost database to come back.
pub const OUTAGE_TIMEOUT: Duration = Duration::from_secs(20);

pub struct Store {
    dialect: Dialect,
    pools: Pools,
    epochs: Arc<Epochs>,
    groups: Groups,
    is_lost: watch::Sender<bool>,
}

impl Store {
    /// Connects, and brings the schema up to date.
    pub async fn open(database: &Database, clock: SharedClock) -> Result<Self> {
        let (dialect, pools) = dialect::connect(database).await?;
        let store = Self {
            dialect,
            pools,
            epochs: Arc::new(Epochs::new(clock)),
            groups: Groups::default(),
            is_lost: watch::Sender::new(false),
        };
        migrations::run(&store).await?;
        store.confirm_caches().await?;
        Ok(store)
    }

    pub fn reader(&self) -> &AnyPool {
        &self.pools.reader
    }

    /// Runs a query whose last three parameters are the cursor's number, its text, and the limit.
    pub async fn page<T: for<'r> FromRow<'r, AnyRow> + Send + Unpin>(
        &self,
        query: QueryAs<'_, Any, T, AnyArguments>,
        request: &PageRequest,
        key: impl Fn(&T) -> Cursor,
    ) -> Result<Page<T>> {
        let query =
            query.bind(request.cursor.number).bind(&request.cursor.text).bind(request.rows());
        Ok(request.page(query.fetch_all(self.reader()).await?, key))
    }

    /// Starts a change. Never begin one while holding another: SQLite has a single writer.
    pub async fn begin(&self) -> Result<Tx> {
        Ok(Tx(Held::Alone(self.begin_work(self.dialect.begin()).await?)))
    }

    /// Starts a change that may share its commit with others. It can read what they have not yet
    /// committed, so it must not report success except by committing.
    pub async fn begin_shared(&self) -> Result<Tx> {
        match self.dialect.begin_group() {
            Some(begin) => Ok(Tx(Held::Shared(self.groups.join(self.begin_work(begin)).await?))),
            None => self.begin().await,
        }
    }

    async fn begin_work(&self, statement: &'static str) -> Result<Work> {
        let inner = self.pools.writer.begin_with(statement).await?;
        Ok(Work {
            inner,
            dialect: self.dialect,
            epochs: self.epochs.clone(),
            stale: BTreeSet::new(),
            last_serial: None,
        })
    }

    /// A cache of about `capacity` bytes, given how many a value holds on the heap.
    pub fn cache<K: Hash + Eq, V: Clone>(
        &self,
        capacity: u64,
        weigh: fn(&V) -> usize,
    ) -> Cache<K, V> {
        Cache::new(self.epochs.clone(), capacity, weigh)
    }

    /// Learns what other processes changed. Caches are trusted only briefly after this succeeds.
    pub async fn confirm_caches(&self) -> Result<()> {
        if self.dialect == Dialect::Sqlite {
            return self.epochs.confirm(&self.pools.watcher, OUTAGE_TIMEOUT).await;
        }
        let confirmed =
            tokio::time::timeout(SILENCE, self.epochs.confirm(&self.pools.watcher, SILENCE)).await;
        let confirmed = confirmed.unwrap_or_else(|_| Err(Error::database_is_away()));
        let is_lost = confirmed.is_err();
        self.is_lost.send_if_modified(|was_lost| std::mem::replace(was_lost, is_lost) != is_lost);
        confirmed
    }

    /// Fails at once if the database did not answer the last confirmation.
    pub fn check_reachable(&self) -> Result<()> {
        if *self.is_lost.borrow() { Err(Error::database_is_away()) } else { Ok(()) }
    }

    /// Gives `work` up once the database has been lost for `patience`. A query to a server that was
    /// cut off would otherwise wait for ever.
    pub async fn unless_down<T>(
        &self,
        patience: Duration,
        work: impl Future<Output = T>,
    ) -> Result<T> {
        // Work that is done at once, as a cached read is, never pays for the watch.
        let lost = async { Box::pin(self.until_lost_for(patience)).await };
        tokio::select! {
            biased;
            done = work => Ok(done),
            () = lost => Err(Error::database_is_away()),
        }
    }

    async fn until_lost_for(&self, patience: Duration) {
        let mut is_lost = self.is_lost.subscribe();
        while is_lost.wait_for(|is_lost| *is_lost).await.is_ok()
            && tokio::time::timeout(patience, is_lost.wait_for(|is_lost| !is_lost)).await.is_ok()
        {
        }
    }

    pub fn follow(&self, database: &Database) -> Result<()> {
        self.pools.follow(database)
    }

    /// What the database finds wrong with its own file.
    pub async fn faults(&self) -> Result<Vec<String>> {
        let Some(check) = self.dialect.self_check() else { return Ok(Vec::new()) };
        Ok(sqlx::query_scalar(check).fetch_all(self.reader()).await?)
    }

    /// Leaves no copy of deleted rows in the database's files, as far as the database allows.
    pub async fn scrub(&self) -> Result<()> {
        if let Some(statement) = self.dialect.scrub() {
            let (busy, ..): (i64, i64, i64) =
                sqlx::query_as(statement).fetch_one(&self.pools.writer).await?;
            if busy != 0 {
                return Err(Error::internal(
                    "a long read is keeping old pages in the write-ahead log",
                ));
            }
        }
        Ok(())
    }

    pub async fn close(&self) {
        let Pools { reader, writer, watcher } = &self.pools;
        let closing = async {
            self.epochs.close().await;
            for pool in [reader, watcher, writer] {
                pool.close().await;
            }
        };
        self.unless_down(Duration::ZERO, closing).await.ok();
    }
}

/// A write transaction. Dropping it rolls back.
pub struct Tx(Held);

enum Held {
    Alone(Work),
    Shared(Turn),
}

struct Work {
    inner: Transaction<'static, Any>,
    dialect: Dialect,
    epochs: Arc<Epochs>,
    /// Sorted, so that two transactions take the rows' locks in the same order.
    stale: BTreeSet<Topic>,
    last_serial: Option<i64>,
}

impl Tx {
    pub fn db(&mut self) -> &mut AnyConnection {
        &mut self.work().inner
    }

    /// Waits for any other transaction that holds the same name, for rules that span rows.
    pub async fn lock(&mut self, name: &str) -> Result<()> {
        if let Some(statement) = self.work().dialect.lock() {
            sqlx::query(statement).bind(name).execute(self.db()).await?;
        }
        Ok(())
    }

    /// Keeps its locks while another server is waited for. Postgres ends a transaction that is silent.
    pub async fn while_waiting<T>(&mut self, work: impl Future<Output = T>) -> T {
        let mut work = std::pin::pin!(work);
        loop {
            if let Ok(done) = tokio::time::timeout(SILENCE, &mut work).await {
                return done;
            }
            // If it has ended anyway, the commit says so.
            sqlx::query("SELECT 1").execute(self.db()).await.ok();
        }
    }

    /// Refuses a further row for an owner that already has `limit` of them.
    pub async fn check_room(
        &mut self,
        table: &'static str,
        column: &'static str,
        owner: &str,
        limit: i64,
    ) -> Result<()> {
        let sql = AssertSqlSafe(format!("SELECT count(*) FROM {table} WHERE {column} = $1"));
        if sqlx::query_scalar::<_, i64>(sql).bind(owner).fetch_one(self.db()).await? >= limit {
            let message = format!("the limit of {limit} {} is reached", table.replace('_', " "));
            return Err(Error::new(Code::LimitReached, message));
        }
        Ok(())
    }

    /// Notes the ID that the one table with serial keys has just given.
    pub fn note_serial(&mut self, id: i64) {
        let work = self.work();
        work.last_serial = Some(id).filter(|_| work.dialect == Dialect::Sqlite);
    }

    /// Takes the ID after that, where no other writer can.
    pub fn next_serial(&mut self) -> Option<i64> {
        let last = self.work().last_serial.as_mut()?;
        *last += 1;
        Some(*last)
    }

    /// Drops what is cached under `topic`, in every process, when this commits.
    pub fn invalidate(&mut self, topic: Topic) {
        self.work().stale.insert(topic);
    }

    pub async fn commit(self) -> Result<()> {
        match self.0 {
            Held::Alone(work) => work.commit().await,
            Held::Shared(turn) => turn.commit().await,
        }
    }

    fn work(&mut self) -> &mut Work {
        match &mut self.0 {
            Held::Alone(work) => work,
            Held::Shared(Turn(group)) => &mut group.work,
        }
    }
}

impl Work {
    async fn commit(mut self) -> Result<()> {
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

/// `($1, $2), ($3, $4)`, for a statement about several rows. `before` parameters come first.
pub fn placeholders(before: usize, rows: usize, columns: usize) -> String {
    let row = |row| {
        let numbers = (1..=columns).map(|column| format!("${}", before + row * columns + column));
        format!("({})", numbers.collect::<Vec<_>>().join(", "))
    };
    (0..rows).map(row).collect::<Vec<_>>().join(", ")
}
