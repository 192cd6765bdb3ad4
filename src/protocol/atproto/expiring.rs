//! A size-bounded, expiring cache of lookups on remote servers. Concurrent misses for the same key
//! share one request.

use std::convert::Infallible;
use std::hash::Hash;
use std::sync::Arc;
use std::time::Duration;

use crate::error::{Error, Result};
use crate::platform::clock::SharedClock;

const CAPACITY: usize = 20_000;
const SUCCESS_TTL: Duration = Duration::from_hours(1);
/// How long a failed lookup is cached, so that not every image pull contacts a server that is down.
const FAILURE_TTL: Duration = Duration::from_secs(30);

pub struct ExpiringCache<K, V> {
    clock: SharedClock,
    entries: quick_cache::sync::Cache<K, Entry<V>>,
}

#[derive(Clone)]
struct Entry<V> {
    outcome: Result<V, Arc<Error>>,
    /// When the entry expires, on the monotonic clock.
    expires_at: Duration,
}

impl<K: Hash + Eq + Clone, V: Clone> ExpiringCache<K, V> {
    pub fn new(clock: SharedClock) -> Self {
        Self { clock, entries: quick_cache::sync::Cache::new(CAPACITY) }
    }

    pub async fn get<Load: Future<Output = Result<V>>>(
        &self,
        key: &K,
        load: impl FnOnce() -> Load,
    ) -> Result<V> {
        let now = self.clock.monotonic();
        let entry = match self.entries.get(key) {
            Some(entry) if now < entry.expires_at => entry,
            _ => {
                self.entries.remove_if(key, |entry| entry.expires_at <= now);
                let load = async { Ok::<_, Infallible>(self.entry(load().await)) };
                let Ok(entry) = Box::pin(self.entries.get_or_insert_async(key, load)).await;
                entry
            }
        };
        entry.outcome.map_err(|error| error.repeated())
    }

    pub fn put(&self, key: K, value: V) {
        self.entries.insert(key, self.entry(Ok(value)));
    }

    fn entry(&self, outcome: Result<V>) -> Entry<V> {
        let lifetime = if outcome.is_ok() { SUCCESS_TTL } else { FAILURE_TTL };
        Entry { outcome: outcome.map_err(Arc::new), expires_at: self.clock.monotonic() + lifetime }
    }
}
