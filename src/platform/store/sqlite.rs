//! Opens a SQLite database, and erases the remains of deleted rows from its files.

use std::fs::File;
use std::path::Path;
use std::time::Duration;

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use sqlx::{AnyConnection, Connection, Executor};

use super::pools::{self, Pools};
use super::urgency::Urgency;
use super::write_queue::WriteQueue;
use crate::error::{During, Error, Result};
use crate::platform::concurrency::Priority;
use crate::platform::files;

/// Enough to outlast a short read, or another process's transaction.
const SCRUB_ATTEMPTS: usize = 5;
const SCRUB_RETRY_DELAY: Duration = Duration::from_millis(50);

pub async fn connect(path: &Path) -> Result<Pools> {
    let attempt = format!("open the database {}", path.display());
    let text = path.to_str().ok_or_else(|| Error::setup("the database's path is not UTF-8"))?;
    let url = format!("sqlite:{}", utf8_percent_encode(text, NON_ALPHANUMERIC));
    let pool = |size: u32, query_only: bool| {
        pools::of_size(size).test_before_acquire(false).after_connect(move |connection, _| {
            Box::pin(async move {
                connection
                    .execute(
                        "PRAGMA busy_timeout = 15000; PRAGMA synchronous = FULL; PRAGMA secure_delete = ON;
                         PRAGMA foreign_keys = ON; PRAGMA journal_size_limit = 16777216",
                    )
                    .await?;
                if query_only {
                    connection.execute("PRAGMA query_only = ON").await?;
                }
                Ok(())
            })
        })
    };

    // Create the file as 0600 first: SQLite copies its mode to the WAL and shared-memory files.
    if !path.exists() {
        files::open(path).during(&attempt)?;
    }
    let mut first = AnyConnection::connect(&url).await.during(&attempt)?;
    first.execute("PRAGMA journal_mode = WAL").await.during(&attempt)?;
    let urgent = path.with_added_extension("urgent");
    open_lock_file(&urgent).during(&attempt)?;
    let pools = Pools {
        writer: pool(1, false).connect(&url).await.during(&attempt)?,
        write_queue: WriteQueue::for_sqlite(open_lock_file(path).during(&attempt)?),
        urgency: Some(Urgency(urgent.with_added_extension("lock"))),
        reader: pool(4, true).connect_lazy(&url)?,
        bulk_reader: pool(2, true).connect_lazy(&url)?,
        watcher: pool(1, true).connect_lazy(&url)?,
    };
    first.close().await?;
    Ok(pools)
}

/// Opens `<base>.lock`. The database file cannot serve as a lock file, because closing any other handle
/// to it would release SQLite's own locks.
pub fn open_lock_file(base: &Path) -> std::io::Result<File> {
    let path = base.with_added_extension("lock");
    let file = files::open(&path)?;
    files::chown_to_folder_owner(&path).map(|()| file)
}

/// Empties the write-ahead log, which is the only place where deleted rows remain when
/// `secure_delete` is on. Returns `false` if a long read still needs the log.
pub async fn scrub(pools: &Pools) -> Result<bool> {
    let mut connection = AnyConnection::connect_with(&pools.writer.connect_options()).await?;
    connection.execute("PRAGMA synchronous = FULL; PRAGMA busy_timeout = 100").await?;
    let mut is_busy = true;
    for _ in 0..SCRUB_ATTEMPTS {
        // Truncating blocks every writer, both while it copies pages and while it waits for readers. So
        // copy the pages first, and wait only briefly.
        connection.execute("PRAGMA wal_checkpoint(PASSIVE)").await?;
        let truncate = async {
            let truncate = sqlx::query_scalar::<_, i64>("PRAGMA wal_checkpoint(TRUNCATE)");
            Ok(truncate.fetch_one(&mut connection).await?)
        };
        is_busy = pools.write_queue.enter(Priority::Bulk, truncate).await?.0 != 0;
        if !is_busy {
            break;
        }
        tokio::time::sleep(SCRUB_RETRY_DELAY).await;
    }
    connection.close().await?;
    Ok(!is_busy)
}
