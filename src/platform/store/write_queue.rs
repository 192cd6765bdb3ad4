//! Decides which write transaction starts next.
//!
//! Urgent and bulk writes wait in one first-in, first-out queue for a connection. But only a few
//! bulk writes may be in that queue or running: one on SQLite, and fewer than a server has
//! connections on Postgres. So an urgent write waits for at most one bulk transaction, however many
//! are pending, and bulk work is never starved.

use std::fs::{File, TryLockError};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};

use crate::error::{Error, Result};
use crate::platform::concurrency::{Priority, Slot};

const WAIT_TIMEOUT: Duration = Duration::from_secs(15);
const FILE_LOCK_POLL: Duration = Duration::from_millis(1);

pub(super) struct WriteQueue {
    connections: Arc<Semaphore>,
    bulk: Arc<Semaphore>,
    urgent_waiters: AtomicUsize,
    /// On SQLite, a process locks this file while it waits for the database's write lock. SQLite
    /// does not queue its waiters, so a busy host command could otherwise take the write lock again
    /// after each commit, and starve the server.
    next_writer: Option<File>,
}

impl WriteQueue {
    pub fn for_sqlite(next_writer: File) -> Self {
        Self { next_writer: Some(next_writer), ..Self::new(1, 1) }
    }

    pub fn new(connections: u32, bulk_connections: u32) -> Self {
        Self {
            connections: Semaphore::new(connections as usize).into(),
            bulk: Semaphore::new(bulk_connections as usize).into(),
            urgent_waiters: AtomicUsize::new(0),
            next_writer: None,
        }
    }

    /// Waits in the queue, and then awaits `begin`. Hold the slot until the transaction ends.
    pub async fn enter<T>(
        &self,
        priority: Priority,
        begin: impl Future<Output = Result<T>>,
    ) -> Result<(T, Slot)> {
        let (bulk, _waiter) = match priority {
            Priority::Urgent => (None, Some(UrgentWaiter::count_in(&self.urgent_waiters))),
            Priority::Bulk => (self.bulk.clone().acquire_owned().await.ok(), None),
        };
        let waiting = async {
            let connection = self.connections.clone().acquire_owned().await.ok();
            Ok::<_, Error>((connection, self.lock_next_writer().await?))
        };
        let (connection, _file_lock) =
            timeout(WAIT_TIMEOUT, waiting).await.map_err(|_| Error::database_unavailable())??;
        Ok((begin.await?, Slot::holding([connection, bulk])))
    }

    pub fn has_urgent_waiters(&self) -> bool {
        self.urgent_waiters.load(Relaxed) > 0
    }

    async fn lock_next_writer(&self) -> Result<Option<FileLock<'_>>> {
        let Some(file) = &self.next_writer else { return Ok(None) };
        loop {
            match file.try_lock() {
                Ok(()) => return Ok(Some(FileLock(file))),
                Err(TryLockError::WouldBlock) => sleep(FILE_LOCK_POLL).await,
                // The lock only makes waiting fair, so a file system without locks still works.
                Err(TryLockError::Error(_)) => return Ok(None),
            }
        }
    }
}

struct UrgentWaiter<'a>(&'a AtomicUsize);

impl<'a> UrgentWaiter<'a> {
    fn count_in(waiters: &'a AtomicUsize) -> Self {
        waiters.fetch_add(1, Relaxed);
        Self(waiters)
    }
}

impl Drop for UrgentWaiter<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

struct FileLock<'a>(&'a File);

impl Drop for FileLock<'_> {
    fn drop(&mut self) {
        self.0.unlock().ok();
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Mutex;

    use futures_util::FutureExt;
    use futures_util::future::join_all;

    use super::*;

    #[tokio::test]
    async fn an_urgent_write_overtakes_every_bulk_write_that_has_not_started() {
        let (queue, order) = (WriteQueue::new(1, 1), Mutex::new(Vec::new()));
        let priorities = [Priority::Bulk, Priority::Bulk, Priority::Bulk, Priority::Urgent];
        join_all(priorities.into_iter().zip(0..).map(async |(priority, number)| {
            let _slot = queue.enter(priority, async { Ok(()) }).await.unwrap();
            order.lock().unwrap().push(number);
            tokio::task::yield_now().await;
        }))
        .await;
        assert_eq!(*order.lock().unwrap(), [0, 3, 1, 2]);
    }

    #[tokio::test]
    async fn a_process_cannot_begin_again_while_another_waits_for_the_write_lock() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let [server, command] = [(); 2].map(|()| WriteQueue::for_sqlite(file.reopen().unwrap()));
        let mut waiting = Box::pin(server.enter::<()>(Priority::Urgent, std::future::pending()));
        assert!(waiting.as_mut().now_or_never().is_none() && server.has_urgent_waiters());
        let mut again = Box::pin(command.enter(Priority::Bulk, async { Ok(()) }));
        assert!(again.as_mut().now_or_never().is_none());
        drop(waiting);
        assert!(again.await.is_ok() && !server.has_urgent_waiters());
    }
}
