//! The database: SQLite or Postgres behind sqlx's `Any` driver, so that each query is written once.
//! Services own their SQL. This module provides connections, transactions, caches and migrations.
//!
//! # Terms
//!
//! - **[`Store`]**: the process's handle to the database. Services reach it as `context.store`.
//! - **Read**: a query on the [`Store::reader`] pool. It sees only committed data.
//! - **Write**: a query on [`Tx::db`]. A **[`Tx`]** is a write transaction, which rolls back if
//!   dropped. SQLite runs one at a time. Postgres runs them concurrently at `READ COMMITTED`, so a
//!   rule that spans rows needs [`Tx::lock`].
//! - **Urgent and bulk work**: pushes, garbage collection, purges and reports are bulk work. They
//!   use [`Store::begin_bulk`], [`Store::begin_shared`] and [`Store::bulk_reader`], and change at most
//!   about [`BULK_ROWS`] rows in a transaction. Everything else is urgent, and goes first.
//! - **Dialect**: the SQL that differs between the two databases, all of it in `dialect.rs`.
//! - **[`Cache`]**: an in-memory map whose entries depend on **[`Topic`]s**. [`Tx::invalidate`]
//!   expires a topic on commit: at once in this process, and within a second in the others.
//! - **Group commit**: on SQLite, concurrent transactions from [`Store::begin_shared`] share one
//!   commit and one fsync. On Postgres they are ordinary transactions.
//! - **Migration**: a numbered SQL file in `migrations/`. [`Store::open`] applies the pending ones.
//!
//! # Example: giving each namespace a quota
//!
//! First add the column in a new migration file, and append the file to `MIGRATIONS` in
//! `migrations.rs`. Never edit a released migration. Write Postgres types (`TEXT`, `BIGINT`,
//! `BYTEA`), which the dialect translates. The service can then read and write the column:
//!
//! ```ignore
//! // In the migration: ALTER TABLE namespaces ADD COLUMN quota BIGINT;
//!
//! // At start-up, create a cache. The closure gives a value's size on the heap.
//! let quotas: Cache<String, Option<i64>> = context.store.cache(CACHE_SIZE, |_| 0);
//!
//! // Read through the cache. Name the columns: a test forbids selecting them with a star.
//! let load = || async {
//!     let select = sqlx::query_scalar("SELECT quota FROM namespaces WHERE name = $1");
//!     Ok(select.bind(name).fetch_one(context.store.reader()).await?)
//! };
//! let quota = quotas.get(name.to_owned(), &[Topic::ACCESS], load).await?;
//!
//! // Write. `Context::commit` adds the audit entry to the transaction, then calls `Tx::commit`.
//! let mut tx = context.store.begin().await?;
//! let update = sqlx::query("UPDATE namespaces SET quota = $1 WHERE name = $2");
//! update.bind(new_quota).bind(name).execute(tx.db()).await?;
//! tx.invalidate(Topic::ACCESS);
//! context.commit(tx, Entry::allowed(permit, Action::QuotaSet)).await?;
//! ```

mod cache;
mod copy;
mod dialect;
mod group;
mod keyset;
mod migrations;
mod pools;
mod postgres;
mod process_lock;
mod sqlite;
mod urgency;
mod write_queue;

use std::collections::BTreeSet;
use std::hash::Hash;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use secrecy::ExposeSecret;
use sqlx::any::{AnyArguments, AnyQueryResult, AnyRow};
use sqlx::query::{Query, QueryAs};
use sqlx::{Any, AnyConnection, AnyPool, AssertSqlSafe, Encode, FromRow, Row, Transaction, Type};
use tokio::sync::watch;

use self::cache::Epochs;
pub use self::cache::{Cache, Topic};
pub use self::dialect::Dialect;
use self::group::{GroupCommit, GroupMember};
pub use self::keyset::Keyset;
use self::pools::Pools;
pub use self::pools::ProcessKind;
pub use self::process_lock::ProcessLock;
use self::urgency::Urgency;
use crate::error::{Code, Error, Result};
use crate::platform::clock::SharedClock;
use crate::platform::concurrency::{Priority, Slot};
use crate::platform::config::Database;
use crate::types::{Cursor, Page, PageRequest};

/// Postgres counts as down if it does not answer within this time.
const PING_TIMEOUT: Duration = Duration::from_secs(3);
/// How long work in progress waits for an unreachable database to come back.
pub const OUTAGE_TIMEOUT: Duration = Duration::from_secs(20);

/// About how many rows one bulk transaction may change. An urgent write can wait for one such
/// transaction, so this bounds its delay.
pub const BULK_ROWS: usize = 500;

pub struct Store {
    dialect: Dialect,
    pools: Pools,
    sqlite_path: Option<PathBuf>,
    adapt_url: postgres::Adapt,
    epochs: Arc<Epochs>,
    group_commit: GroupCommit,
    is_down: watch::Sender<bool>,
}

impl Store {
    /// Connects, and brings the schema up to date.
    pub async fn open(
        database: &Database,
        process: ProcessKind,
        clock: SharedClock,
    ) -> Result<Self> {
        sqlx::any::install_default_drivers();
        let (dialect, (pools, adapt_url)) = match database {
            Database::Sqlite(path) => (Dialect::Sqlite, (sqlite::connect(path).await?, Ok as _)),
            Database::Postgres(url) => {
                (Dialect::Postgres, postgres::connect(url.expose_secret(), process).await?)
            }
        };
        let store = Self {
            dialect,
            pools,
            sqlite_path: match database {
                Database::Sqlite(path) => Some(path.clone()),
                Database::Postgres(_) => None,
            },
            adapt_url,
            epochs: Arc::new(Epochs::new(clock)),
            group_commit: GroupCommit::default(),
            is_down: watch::Sender::new(false),
        };
        migrations::run(&store).await?;
        store.confirm_caches().await?;
        Ok(store)
    }

    /// Returns the connection pool for reads outside a transaction.
    pub fn reader(&self) -> &AnyPool {
        &self.pools.reader
    }

    /// Returns the connection pool for reads whose cost grows with the amount of data.
    pub fn bulk_reader(&self) -> &AnyPool {
        &self.pools.bulk_reader
    }

    /// Fetches one page of results. The query's last three parameters must be the cursor's number,
    /// the cursor's text and the row limit.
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

    /// Returns the database's dialect. A few queries must be written differently for each database.
    pub fn dialect(&self) -> Dialect {
        self.dialect
    }

    /// Begins an urgent write transaction. Never begin a transaction while holding another: SQLite has
    /// a single write connection, so the second would wait for the first.
    pub async fn begin(&self) -> Result<Tx> {
        let _announced = self.pools.urgency.as_ref().map(Urgency::announce);
        self.begin_background().await
    }

    /// Begins a write transaction that goes ahead of bulk work, but does not make it stop.
    pub async fn begin_background(&self) -> Result<Tx> {
        Ok(Tx(TxKind::Exclusive(self.open_tx(Priority::Urgent, self.dialect.begin()).await?)))
    }

    /// Whether an urgent write is waiting for SQLite's one writer. Bulk work that cannot be split into
    /// batches must then roll back.
    pub fn has_urgent_waiter(&self) -> bool {
        self.pools.urgency.as_ref().is_some_and(Urgency::is_announced)
    }

    /// Begins a write transaction for one batch of bulk work.
    pub async fn begin_bulk(&self) -> Result<Tx> {
        Ok(Tx(TxKind::Exclusive(self.open_tx(Priority::Bulk, self.dialect.begin()).await?)))
    }

    /// Begins a write transaction for bulk work that changes only a few rows, and so may be part of a
    /// group commit. It can read the uncommitted writes of others in its group, so the caller must
    /// commit before reporting success, even if it wrote nothing.
    pub async fn begin_shared(&self) -> Result<Tx> {
        let Some(statement) = self.dialect.begin_group() else { return self.begin_bulk().await };
        let begin = self.open_tx(Priority::Bulk, statement);
        Ok(Tx(TxKind::Shared(self.group_commit.join(&self.pools.write_queue, begin).await?)))
    }

    async fn open_tx(&self, priority: Priority, statement: &'static str) -> Result<OpenTx> {
        let begin = async { Ok(self.pools.writer.begin_with(statement).await?) };
        let (inner, _slot) = self.pools.write_queue.enter(priority, begin).await?;
        Ok(OpenTx {
            inner,
            _slot,
            dialect: self.dialect,
            epochs: self.epochs.clone(),
            invalidated: BTreeSet::new(),
            last_serial: None,
            holds_all_names: false,
        })
    }

    /// Deletes the rows of `table` that match `condition`, in as many bulk transactions as it takes, and
    /// returns their number. `value` is the condition's `$1`.
    pub async fn delete_in_batches<V>(
        &self,
        table: &'static str,
        condition: &'static str,
        value: V,
    ) -> Result<u64>
    where
        V: for<'q> Encode<'q, Any> + Type<Any> + Copy,
    {
        let mut deleted = 0;
        loop {
            let mut tx = self.begin_bulk().await?;
            let batch = tx.batch_delete(table, condition).bind(value).execute(tx.db()).await?;
            tx.commit().await?;
            deleted += batch.rows_affected();
            if !is_full_batch(&batch) {
                return Ok(deleted);
            }
        }
    }

    /// Creates a cache of about `capacity` bytes. `weigh` returns a value's size on the heap.
    pub fn cache<K: Hash + Eq, V: Clone>(
        &self,
        capacity: u64,
        weigh: fn(&V) -> usize,
    ) -> Cache<K, V> {
        Cache::new(self.epochs.clone(), capacity, weigh)
    }

    /// Polls for invalidations by other processes. Caches are used only for a short time after a
    /// successful poll. On Postgres, the poll is also the health check.
    pub async fn confirm_caches(&self) -> Result<()> {
        if self.dialect == Dialect::Sqlite {
            return self.epochs.confirm(&self.pools.watcher, OUTAGE_TIMEOUT).await;
        }
        let confirmed = tokio::time::timeout(
            PING_TIMEOUT,
            self.epochs.confirm(&self.pools.watcher, PING_TIMEOUT),
        )
        .await;
        let confirmed = confirmed.unwrap_or_else(|_| Err(Error::database_unavailable()));
        let is_down = confirmed.is_err();
        self.is_down.send_if_modified(|was_down| std::mem::replace(was_down, is_down) != is_down);
        confirmed
    }

    /// Fails immediately if the database did not answer the last [`Self::confirm_caches`].
    pub fn check_reachable(&self) -> Result<()> {
        if *self.is_down.borrow() { Err(Error::database_unavailable()) } else { Ok(()) }
    }

    /// Runs `work`, but cancels it once the database has been down for `grace_period`. A query to
    /// an unreachable server would otherwise hang forever.
    pub async fn unless_down<T>(
        &self,
        grace_period: Duration,
        work: impl Future<Output = T>,
    ) -> Result<T> {
        // Subscribe lazily, so that work which finishes at once, such as a cached read, costs
        // nothing extra.
        let outage = async { Box::pin(self.until_down_for(grace_period)).await };
        tokio::select! {
            biased;
            done = work => Ok(done),
            () = outage => Err(Error::database_unavailable()),
        }
    }

    async fn until_down_for(&self, grace_period: Duration) {
        let mut is_down = self.is_down.subscribe();
        while is_down.wait_for(|is_down| *is_down).await.is_ok()
            && tokio::time::timeout(grace_period, is_down.wait_for(|is_down| !is_down))
                .await
                .is_ok()
        {}
    }

    /// Applies changed credentials to new connections. Fails if `database` is a different Postgres
    /// database.
    pub fn update_credentials(&self, database: &Database) -> Result<()> {
        let Database::Postgres(url) = database else { return Ok(()) };
        postgres::update_credentials(&self.pools, url.expose_secret(), self.adapt_url)
    }

    /// Runs SQLite's integrity and foreign key checks, and returns a line for each problem. Returns
    /// nothing on Postgres.
    pub async fn integrity_problems(&self) -> Result<Vec<String>> {
        let Some(check) = self.dialect.self_check() else { return Ok(Vec::new()) };
        Ok(sqlx::query_scalar(check).fetch_all(self.bulk_reader()).await?)
    }

    /// Erases the remains of deleted rows from SQLite's files. Returns `false` if a long read, such as a
    /// backup, prevents that for now. Postgres leaves this to `VACUUM`.
    pub async fn scrub(&self) -> Result<bool> {
        Ok(self.dialect == Dialect::Postgres || sqlite::scrub(&self.pools).await?)
    }

    pub async fn close(&self) {
        let closing = async {
            self.epochs.close().await;
            for pool in self.pools.all() {
                pool.close().await;
            }
        };
        self.unless_down(Duration::ZERO, closing).await.ok();
    }
}

/// A write transaction. Dropping it rolls back.
pub struct Tx(TxKind);

enum TxKind {
    Exclusive(OpenTx),
    Shared(GroupMember),
}

struct OpenTx {
    inner: Transaction<'static, Any>,
    _slot: Slot,
    dialect: Dialect,
    epochs: Arc<Epochs>,
    /// The cache topics to invalidate on commit. Sorted, so that all transactions lock the
    /// `cache_epochs` rows in the same order and cannot deadlock on them.
    invalidated: BTreeSet<Topic>,
    last_serial: Option<i64>,
    holds_all_names: bool,
}

impl Tx {
    pub fn db(&mut self) -> &mut AnyConnection {
        &mut self.state().inner
    }

    /// Takes a named lock until the transaction ends, to enforce a rule that spans rows. Does
    /// nothing on SQLite, where write transactions never overlap.
    pub async fn lock(&mut self, name: &str) -> Result<()> {
        if let Some(statement) = self.state().dialect.lock() {
            sqlx::query(statement).bind(name).execute(self.db()).await?;
        }
        Ok(())
    }

    /// Like [`Self::lock`], for the name of a namespace or a repository.
    pub async fn lock_name(&mut self, name: &str) -> Result<()> {
        let OpenTx { dialect, holds_all_names, .. } = *self.state();
        if let Some(statement) = dialect.lock_name().filter(|_| !holds_all_names) {
            sqlx::query(statement).bind(name).execute(self.db()).await?;
        }
        Ok(())
    }

    /// Takes one lock in place of every [`Self::lock_name`]. Postgres has room for only a few thousand
    /// locks, and a transaction that takes many could deadlock with one that takes two.
    pub async fn lock_all_names(&mut self) -> Result<()> {
        if let Some(statement) = self.state().dialect.lock_all_names() {
            sqlx::query(statement).execute(self.db()).await?;
        }
        self.state().holds_all_names = true;
        Ok(())
    }

    /// Builds a statement that deletes at most [`BULK_ROWS`] of the rows that match `condition`.
    pub fn batch_delete(
        &mut self,
        table: &'static str,
        condition: &'static str,
    ) -> Query<'static, Any, AnyArguments> {
        sqlx::query(AssertSqlSafe(self.state().dialect.delete_at_most(BULK_ROWS, table, condition)))
    }

    /// Fails with `LimitReached` if `table` already has `limit` rows whose `column` is `owner`.
    pub async fn check_row_limit(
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

    /// Remembers the serial ID of the audit entry just inserted, for [`Self::next_serial`].
    pub fn note_serial(&mut self, id: i64) {
        let state = self.state();
        state.last_serial = Some(id).filter(|_| state.dialect == Dialect::Sqlite);
    }

    /// Returns the next audit entry ID, if it is predictable: only on SQLite, which has no
    /// concurrent writers, and only after [`Self::note_serial`].
    pub fn next_serial(&mut self) -> Option<i64> {
        let last = self.state().last_serial.as_mut()?;
        *last += 1;
        Some(*last)
    }

    /// Invalidates the cache entries under `topic`, in every process, when this transaction
    /// commits.
    pub fn invalidate(&mut self, topic: Topic) {
        self.state().invalidated.insert(topic);
    }

    pub async fn commit(self) -> Result<()> {
        match self.0 {
            TxKind::Exclusive(state) => state.commit().await,
            TxKind::Shared(member) => member.commit().await,
        }
    }

    fn state(&mut self) -> &mut OpenTx {
        match &mut self.0 {
            TxKind::Exclusive(state) => state,
            TxKind::Shared(GroupMember(group)) => &mut group.tx,
        }
    }
}

impl OpenTx {
    async fn commit(mut self) -> Result<()> {
        for topic in &self.invalidated {
            Epochs::increment(&mut self.inner, *topic).await?;
        }
        let committed = self.inner.commit().await;
        // Invalidate after an error too: the commit may have succeeded and only its reply been
        // lost.
        for topic in self.invalidated {
            self.epochs.invalidate_locally(topic);
        }
        Ok(committed?)
    }
}

/// Whether a [`Tx::batch_delete`] reached its limit, so that more rows may match.
pub fn is_full_batch(deleted: &AnyQueryResult) -> bool {
    deleted.rows_affected() >= BULK_ROWS as u64
}

/// Reads a column that holds a size or an offset. Both databases store only signed integers.
pub fn unsigned(row: &AnyRow, column: &str) -> sqlx::Result<u64> {
    u64::try_from(row.try_get::<i64, _>(column)?).map_err(|cause| sqlx::Error::ColumnDecode {
        index: column.to_owned(),
        source: cause.into(),
    })
}

pub fn violates_foreign_key(error: &sqlx::Error) -> bool {
    error.as_database_error().is_some_and(|error| error.is_foreign_key_violation())
}

/// Builds `($1, $2), ($3, $4)` for a multi-row statement. Numbering starts after the first `before`
/// parameters.
pub fn placeholders(before: usize, rows: usize, columns: usize) -> String {
    let row = |row| {
        let numbers = (1..=columns).map(|column| format!("${}", before + row * columns + column));
        format!("({})", numbers.collect::<Vec<_>>().join(", "))
    };
    (0..rows).map(row).collect::<Vec<_>>().join(", ")
}
