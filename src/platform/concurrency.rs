//! A limit on concurrent work. One client address can use at most half of the limit.

use std::hash::BuildHasher;
use std::net::IpAddr;
use std::sync::Arc;

use foldhash::fast::RandomState;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// Addresses are hashed into this many buckets, so that memory does not grow with the number of clients.
const BUCKETS: u64 = 256;

pub struct ConcurrencyLimit {
    all: Arc<Semaphore>,
    buckets: Vec<Arc<Semaphore>>,
    hasher: RandomState,
}

/// One unit of a concurrency limit, released on drop.
#[derive(Default)]
pub struct Slot {
    _held: [Option<OwnedSemaphorePermit>; 2],
}

impl Slot {
    pub fn holding(permits: [Option<OwnedSemaphorePermit>; 2]) -> Self {
        Self { _held: permits }
    }
}

impl ConcurrencyLimit {
    pub fn new(size: usize) -> Self {
        let buckets = (0..BUCKETS).map(|_| Semaphore::new(size.div_ceil(2)).into()).collect();
        Self { all: Semaphore::new(size).into(), buckets, hasher: RandomState::default() }
    }

    pub fn try_acquire(&self, address: IpAddr) -> Option<Slot> {
        let bucket = self.buckets.get((self.hasher.hash_one(address) % BUCKETS) as usize)?;
        let own = bucket.clone().try_acquire_owned().ok()?;
        Some(Slot::holding([Some(own), Some(self.all.clone().try_acquire_owned().ok()?)]))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_address_gets_half_and_many_get_no_more_than_all() {
        let (limit, address) = (ConcurrencyLimit::new(8), |last| IpAddr::from([127, 0, 0, last]));
        let greedy: Vec<_> = (0..100).filter_map(|_| limit.try_acquire(address(1))).collect();
        let others: Vec<_> = (2..100).filter_map(|last| limit.try_acquire(address(last))).collect();
        assert_eq!((greedy.len(), others.len()), (4, 4));
        drop(greedy);
        assert!(limit.try_acquire(address(1)).is_some());
    }
}
