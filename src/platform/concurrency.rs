//! Room for so much work at once, of which no one address gets more than half.

use std::hash::BuildHasher;
use std::net::IpAddr;
use std::sync::Arc;

use foldhash::fast::RandomState;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// Addresses share these, so that memory does not grow with their number.
const SHARES: u64 = 256;

pub struct ConcurrencyLimit {
    all: Arc<Semaphore>,
    shares: Vec<Arc<Semaphore>>,
    hasher: RandomState,
}

/// Dropping it makes room for another.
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
        let shares = (0..SHARES).map(|_| Semaphore::new(size.div_ceil(2)).into()).collect();
        Self { all: Semaphore::new(size).into(), shares, hasher: RandomState::default() }
    }

    pub fn enter(&self, address: IpAddr) -> Option<Slot> {
        let share = self.shares.get((self.hasher.hash_one(address) % SHARES) as usize)?;
        let own = share.clone().try_acquire_owned().ok()?;
        Some(Slot::holding([Some(own), Some(self.all.clone().try_acquire_owned().ok()?)]))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_address_gets_half_and_many_get_no_more_than_all() {
        let (room, address) = (ConcurrencyLimit::new(8), |last| IpAddr::from([127, 0, 0, last]));
        let greedy: Vec<_> = (0..100).filter_map(|_| room.enter(address(1))).collect();
        let others: Vec<_> = (2..100).filter_map(|last| room.enter(address(last))).collect();
        assert_eq!((greedy.len(), others.len()), (4, 4));
        drop(greedy);
        assert!(room.enter(address(1)).is_some());
    }
}
