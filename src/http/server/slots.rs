//! Room for a listener's connections. When there is none, the one that has gone longest without
//! getting anywhere gives way, so that those who only hold a socket open keep nobody out. An address
//! that has most of the seats gives way to any other, however busy it keeps them.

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
use crate::http::pipeline::peer::subscriber;

/// A connection that has got somewhere within this time is not closed for a newcomer, who waits instead.
const GRACE: Duration = Duration::from_secs(1);
const RETRY: Duration = Duration::from_millis(50);

pub struct ConnectionSlots {
    web: Web,
    free: Arc<Semaphore>,
    taken: Mutex<HashMap<u64, Arc<Presence>>>,
    next_id: AtomicU64,
    /// Requests and answers under way. With HTTP/2, that can be more than there are connections.
    exchanges: AtomicUsize,
}

/// What is known of one connection.
pub struct Presence {
    seats: Arc<ConnectionSlots>,
    /// `None` for a trusted proxy, which stands for many.
    address: Option<IpAddr>,
    /// On the monotonic clock, in milliseconds.
    active_at: AtomicU64,
    exchanges: AtomicUsize,
    /// Of those, the ones whose answer has not begun.
    pub unanswered: AtomicUsize,
    pub evicted: CancellationToken,
}

pub struct ConnectionSlot {
    id: u64,
    presence: Arc<Presence>,
    _room: Option<OwnedSemaphorePermit>,
}

impl ConnectionSlots {
    pub fn new(web: &Web) -> Arc<Self> {
        Arc::new(Self {
            web: web.clone(),
            free: Semaphore::new(web.settings().max_connections).into(),
            taken: Mutex::default(),
            next_id: AtomicU64::new(0),
            exchanges: AtomicUsize::new(0),
        })
    }

    pub async fn take(self: &Arc<Self>, peer: IpAddr) -> ConnectionSlot {
        let is_proxy =
            self.web.settings().trusted_proxies.iter().any(|it| it.contains(&peer.to_canonical()));
        let address = (!is_proxy).then(|| subscriber(peer));
        let room = loop {
            if self.free.available_permits() == 0 {
                let greedy = self.address_with_most().filter(|it| Some(*it) != address);
                self.evict(|it| match greedy {
                    Some(_) => (it.address == greedy).then(|| it.quiet_for()),
                    None => Some(it.quiet_for()).filter(|quiet| *quiet >= GRACE),
                });
            }
            if let Ok(room) = tokio::time::timeout(RETRY, self.free.clone().acquire_owned()).await {
                break room.ok();
            }
        };
        let presence = Arc::new(Presence {
            seats: self.clone(),
            address,
            active_at: self.now().into(),
            exchanges: 0.into(),
            unanswered: 0.into(),
            evicted: CancellationToken::new(),
        });
        let id = self.next_id.fetch_add(1, Relaxed);
        self.lock().insert(id, presence.clone());
        self.web.metrics().connections.with_label_values(&[self.web.listener().name()]).inc();
        ConnectionSlot { id, presence, _room: room }
    }

    /// The one that has over half of them, if any has.
    fn address_with_most(&self) -> Option<IpAddr> {
        let (taken, mut counts) = (self.lock(), HashMap::<_, usize>::new());
        for address in taken.values().filter_map(|it| it.address) {
            *counts.entry(address).or_default() += 1;
        }
        counts.into_iter().find(|(_, count)| 2 * count > taken.len()).map(|(address, _)| address)
    }

    /// Closes the connection that ranks highest, if any has a rank.
    fn evict<Rank: Ord>(&self, rank: impl Fn(&Presence) -> Option<Rank>) {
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

    fn lock(&self) -> MutexGuard<'_, HashMap<u64, Arc<Presence>>> {
        self.taken.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Presence {
    pub fn advance(&self) {
        self.active_at.store(self.seats.now(), Relaxed);
    }

    pub fn quiet_for(&self) -> Duration {
        Duration::from_millis(self.seats.now().saturating_sub(self.active_at.load(Relaxed)))
    }

    pub fn is_idle(&self) -> bool {
        self.exchanges.load(Relaxed) == 0
    }

    /// Each can hold a buffer, so there are no more than there may be connections: the greediest gives way.
    pub fn begin_exchange(&self) {
        let seats = &self.seats;
        self.exchanges.fetch_add(1, Relaxed);
        self.advance();
        if seats.exchanges.fetch_add(1, Relaxed) >= seats.web.settings().max_connections {
            seats.evict(|it| Some(it.exchanges.load(Relaxed)).filter(|count| *count > 1));
        }
    }

    pub fn end_exchange(&self) {
        self.exchanges.fetch_sub(1, Relaxed);
        self.seats.exchanges.fetch_sub(1, Relaxed);
    }
}

impl Deref for ConnectionSlot {
    type Target = Arc<Presence>;

    fn deref(&self) -> &Arc<Presence> {
        &self.presence
    }
}

impl Drop for ConnectionSlot {
    fn drop(&mut self) {
        let ConnectionSlots { web, .. } = &*self.presence.seats;
        self.presence.seats.lock().remove(&self.id);
        web.metrics().connections.with_label_values(&[web.listener().name()]).dec();
    }
}
