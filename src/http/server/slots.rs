//! A listener's connection limit. At the limit, a new connection evicts the connection that has
//! gone longest without progress, so that idle sockets cannot lock clients out. If another address
//! holds over half of the slots, one of its connections is evicted instead, even if all are busy.

use std::collections::HashMap;
use std::net::IpAddr;
use std::ops::Deref;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio_util::sync::CancellationToken;

use crate::http::pipeline::Web;
use crate::http::pipeline::peer::client_network;

/// A connection that made progress within this time is not evicted as inactive. The new connection
/// waits instead.
const EVICTION_GRACE: Duration = Duration::from_secs(1);
const RETRY_INTERVAL: Duration = Duration::from_millis(50);

pub struct ConnectionSlots {
    web: Web,
    free: Arc<Semaphore>,
    taken: Mutex<HashMap<u64, Arc<ConnectionActivity>>>,
    next_id: AtomicU64,
    /// The number of requests in flight on all connections. With HTTP/2, it can exceed the number
    /// of connections.
    in_flight: AtomicUsize,
}

/// One connection's client address and activity, which decide its timeouts and eviction.
pub struct ConnectionActivity {
    slots: Arc<ConnectionSlots>,
    /// `None` for a trusted proxy, whose connections carry many clients' requests.
    address: Option<IpAddr>,
    /// When the connection last made progress, in milliseconds on the monotonic clock.
    active_at: AtomicU64,
    in_flight: AtomicUsize,
    /// The number of requests in flight whose response has not started.
    pub awaiting_response: AtomicUsize,
    pub evicted: CancellationToken,
}

pub struct ConnectionSlot {
    id: u64,
    activity: Arc<ConnectionActivity>,
    _permit: Option<OwnedSemaphorePermit>,
}

impl ConnectionSlots {
    pub fn new(web: &Web) -> Arc<Self> {
        Arc::new(Self {
            web: web.clone(),
            free: Semaphore::new(web.settings().max_connections).into(),
            taken: Mutex::default(),
            next_id: AtomicU64::new(0),
            in_flight: AtomicUsize::new(0),
        })
    }

    pub async fn take(self: &Arc<Self>, peer: IpAddr) -> ConnectionSlot {
        let is_proxy =
            self.web.settings().trusted_proxies.iter().any(|it| it.contains(&peer.to_canonical()));
        let address = (!is_proxy).then(|| client_network(peer));
        let permit = loop {
            if self.free.available_permits() == 0 {
                let majority = self.majority_address().filter(|it| Some(*it) != address);
                self.evict(|it| match majority {
                    Some(_) => (it.address == majority).then(|| it.inactive_for()),
                    None => Some(it.inactive_for()).filter(|inactive| *inactive >= EVICTION_GRACE),
                });
            }
            if let Ok(permit) =
                tokio::time::timeout(RETRY_INTERVAL, self.free.clone().acquire_owned()).await
            {
                break permit.ok();
            }
        };
        let activity = Arc::new(ConnectionActivity {
            slots: self.clone(),
            address,
            active_at: self.now().into(),
            in_flight: 0.into(),
            awaiting_response: 0.into(),
            evicted: CancellationToken::new(),
        });
        let id = self.next_id.fetch_add(1, Relaxed);
        self.lock().insert(id, activity.clone());
        self.web.metrics().connections.with_label_values(&[self.web.listener().name()]).inc();
        ConnectionSlot { id, activity, _permit: permit }
    }

    /// Returns the address that holds over half of the occupied slots, if there is one.
    fn majority_address(&self) -> Option<IpAddr> {
        let (taken, mut counts) = (self.lock(), HashMap::<_, usize>::new());
        for address in taken.values().filter_map(|it| it.address) {
            *counts.entry(address).or_default() += 1;
        }
        counts.into_iter().find(|(_, count)| 2 * count > taken.len()).map(|(address, _)| address)
    }

    /// Closes the connection with the highest rank. A connection whose rank is `None` is exempt.
    fn evict<Rank: Ord>(&self, rank: impl Fn(&ConnectionActivity) -> Option<Rank>) {
        let taken = self.lock();
        let ranked = taken.values().filter_map(|it| Some((rank(it)?, it)));
        if let Some((_, worst)) = ranked.max_by(|one, other| one.0.cmp(&other.0))
            && !worst.evicted.is_cancelled()
        {
            worst.evicted.cancel();
            self.web.count_shed("connections");
        }
    }

    fn now(&self) -> u64 {
        self.web.clock().monotonic().as_millis() as u64
    }

    fn lock(&self) -> MutexGuard<'_, HashMap<u64, Arc<ConnectionActivity>>> {
        self.taken.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl ConnectionActivity {
    pub fn record_progress(&self) {
        self.active_at.store(self.slots.now(), Relaxed);
    }

    pub fn inactive_for(&self) -> Duration {
        Duration::from_millis(self.slots.now().saturating_sub(self.active_at.load(Relaxed)))
    }

    pub fn is_idle(&self) -> bool {
        self.in_flight.load(Relaxed) == 0
    }

    /// Counts a new request. Each request can hold a buffer, so `max_connections` also limits
    /// requests in flight. Over that limit, the connection with the most requests is evicted, if it
    /// has several.
    pub fn begin_request(&self) {
        let slots = &self.slots;
        self.in_flight.fetch_add(1, Relaxed);
        self.record_progress();
        if slots.in_flight.fetch_add(1, Relaxed) >= slots.web.settings().max_connections {
            slots.evict(|it| Some(it.in_flight.load(Relaxed)).filter(|count| *count > 1));
        }
    }

    pub fn end_request(&self) {
        self.in_flight.fetch_sub(1, Relaxed);
        self.slots.in_flight.fetch_sub(1, Relaxed);
    }
}

impl Deref for ConnectionSlot {
    type Target = Arc<ConnectionActivity>;

    fn deref(&self) -> &Arc<ConnectionActivity> {
        &self.activity
    }
}

impl Drop for ConnectionSlot {
    fn drop(&mut self) {
        let ConnectionSlots { web, .. } = &*self.activity.slots;
        self.activity.slots.lock().remove(&self.id);
        web.metrics().connections.with_label_values(&[web.listener().name()]).dec();
    }
}
