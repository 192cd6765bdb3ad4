//! Limits on concurrent work and on the memory that it uses, shared fairly between clients.

use std::hash::{BuildHasher, Hash};
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use foldhash::fast::RandomState;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// Clients are hashed into this many buckets, so that memory does not grow with their number.
const BUCKETS: u64 = 256;
/// A waiter gives up after this many stall timeouts, even if the queue is still moving.
const MAX_WAIT_ROUNDS: usize = 12;

/// Bulk work, such as a push or a backup, must never delay urgent work, such as an alert, an
/// evidence chunk, a sign-in or a revocation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Priority {
    Urgent,
    Bulk,
}

/// A number of units, such as requests or bytes, of which one client can use at most half.
pub struct ConcurrencyLimit {
    all: Arc<Semaphore>,
    buckets: Vec<Arc<Semaphore>>,
    hasher: RandomState,
    queue: Queue,
}

/// Part of a concurrency limit, released on drop.
#[derive(Default)]
pub struct Slot {
    _held: [Option<OwnedSemaphorePermit>; 2],
}

impl Slot {
    pub fn holding(permits: [Option<OwnedSemaphorePermit>; 2]) -> Self {
        Self { _held: permits }
    }

    /// Holds this slot until the last copy of the returned bytes is dropped.
    pub fn attach_to(self, bytes: Bytes) -> Bytes {
        struct Attached {
            bytes: Bytes,
            _slot: Slot,
        }
        impl AsRef<[u8]> for Attached {
            fn as_ref(&self) -> &[u8] {
                &self.bytes
            }
        }
        Bytes::from_owner(Attached { bytes, _slot: self })
    }
}

impl ConcurrencyLimit {
    pub fn new(size: usize) -> Self {
        Self {
            all: Semaphore::new(size).into(),
            buckets: (0..BUCKETS).map(|_| Semaphore::new(size.div_ceil(2)).into()).collect(),
            hasher: RandomState::default(),
            queue: Queue::default(),
        }
    }

    pub fn try_acquire(&self, client: impl Hash, units: u32) -> Option<Slot> {
        let own = self.bucket_of(client)?.try_acquire_many_owned(units).ok()?;
        Some(Slot::holding([Some(own), Some(self.all.clone().try_acquire_many_owned(units).ok()?)]))
    }

    /// Waits for `units`, as [`Queue::wait`] does. A client first waits for its own half of the
    /// limit, so its backlog does not delay other clients.
    pub async fn acquire(
        &self,
        client: impl Hash,
        units: u32,
        stall_timeout: Duration,
    ) -> Option<Slot> {
        if let Some(slot) = self.try_acquire(&client, units) {
            return Some(slot);
        }
        let (own, all) = (self.bucket_of(client)?, self.all.clone());
        let slot = async {
            let own = own.acquire_many_owned(units).await.ok();
            Slot::holding([own, all.acquire_many_owned(units).await.ok()])
        };
        // Box the future, so that it does not enlarge the future of every request that need not wait.
        Box::pin(self.queue.wait(stall_timeout, slot)).await
    }

    fn bucket_of(&self, client: impl Hash) -> Option<Arc<Semaphore>> {
        self.buckets.get((self.hasher.hash_one(client) % BUCKETS) as usize).cloned()
    }
}

/// Tells a queue that is long from one that is stuck.
#[derive(Default)]
pub struct Queue {
    admitted: AtomicU64,
}

impl Queue {
    /// Awaits `slot`, but gives up if no waiter at all is admitted for `stall_timeout`.
    pub async fn wait(
        &self,
        stall_timeout: Duration,
        slot: impl Future<Output = Slot>,
    ) -> Option<Slot> {
        let mut slot = pin!(slot);
        for _ in 0..MAX_WAIT_ROUNDS {
            let admitted_before = self.admitted.load(Relaxed);
            if let Ok(slot) = tokio::time::timeout(stall_timeout, &mut slot).await {
                self.admitted.fetch_add(1, Relaxed);
                return Some(slot);
            }
            if self.admitted.load(Relaxed) == admitted_before {
                break;
            }
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use futures_util::future::join_all;

    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    #[test]
    fn one_client_gets_half_and_many_get_no_more_than_all() {
        let limit = ConcurrencyLimit::new(16);
        let greedy: Vec<_> = (0..100).filter_map(|_| limit.try_acquire(1, 2)).collect();
        let others: Vec<_> = (2..100).filter_map(|client| limit.try_acquire(client, 2)).collect();
        assert_eq!((greedy.len(), others.len()), (4, 4));
        drop(greedy);
        assert!(limit.try_acquire(1, 2).is_some());
    }

    #[tokio::test(start_paused = true)]
    async fn a_waiter_gives_up_only_when_the_queue_stops_moving() {
        let limit = ConcurrencyLimit::new(1);
        let is_served = async |work: Duration| {
            let slot = limit.acquire("client", 1, 2 * SECOND).await;
            tokio::time::sleep(work).await;
            slot.is_some()
        };
        assert_eq!(join_all([SECOND; 10].map(is_served)).await, [true; 10]);
        assert_eq!(join_all([3 * SECOND; 2].map(is_served)).await, [true, false]);
    }

    #[test]
    fn attached_bytes_hold_their_slot_until_the_last_copy_is_dropped() {
        let limit = ConcurrencyLimit::new(1);
        let copy = limit.try_acquire((), 1).unwrap().attach_to("text".into()).slice(1..);
        assert!(limit.try_acquire((), 1).is_none());
        drop(copy);
        assert!(limit.try_acquire((), 1).is_some());
    }
}
