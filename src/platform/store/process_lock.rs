//! A lock between processes that blocks no writer, and so may be held while waiting for the network.

use std::fs::File;

use super::{Store, Tx, sqlite};
use crate::error::{During, Result};
use crate::platform::files::blocking;

/// Dropping this releases the lock.
pub enum ProcessLock {
    /// A transaction would block every writer of a SQLite database, so a file is locked instead.
    Sqlite { _file: File },
    /// The transaction holds an advisory lock, and writes nothing.
    Postgres { _tx: Box<Tx> },
}

impl Store {
    /// Waits until no other process holds the lock `name`. Do not call this inside a transaction.
    pub async fn lock_between_processes(&self, name: &str) -> Result<ProcessLock> {
        let Some(database) = &self.sqlite_path else {
            let mut tx = self.begin_bulk().await?;
            return tx.lock(name).await.map(|()| ProcessLock::Postgres { _tx: tx.into() });
        };
        let base = database.with_added_extension(name);
        let lock = move || sqlite::open_lock_file(&base).and_then(|it| it.lock().map(|()| it));
        Ok(ProcessLock::Sqlite { _file: blocking(lock).await.during(format!("lock the {name}"))? })
    }
}
