//! The connection pools of one process.

use std::time::Duration;

use sqlx::AnyPool;
use sqlx::any::AnyPoolOptions;

use super::urgency::Urgency;
use super::write_queue::WriteQueue;

pub const CONNECT_TIMEOUT: Duration = Duration::from_secs(15);

/// A server opens more connections to Postgres than a host command does.
#[derive(Clone, Copy)]
pub enum ProcessKind {
    Server,
    Command,
}

/// Separate pools, so that one kind of work cannot take the connections that another needs.
pub struct Pools {
    pub reader: AnyPool,
    pub bulk_reader: AnyPool,
    pub writer: AnyPool,
    pub write_queue: WriteQueue,
    /// `None` on Postgres, where a long transaction does not hold up unrelated writes.
    pub urgency: Option<Urgency>,
    /// Polls for cache invalidations.
    pub watcher: AnyPool,
}

impl Pools {
    /// The writer is last, because SQLite's last connection to close checkpoints the database.
    pub fn all(&self) -> [&AnyPool; 4] {
        [&self.reader, &self.bulk_reader, &self.watcher, &self.writer]
    }
}

pub fn of_size(size: u32) -> AnyPoolOptions {
    AnyPoolOptions::new().max_connections(size).acquire_timeout(CONNECT_TIMEOUT)
}
