//! A bounded cache of what other servers said. Callers who miss together share one request.

use std::convert::Infallible;
use std::hash::Hash;
use std::sync::Arc;
use std::time::Duration;

use crate::error::{Error, Result};
use crate::platform::clock::SharedClock;

const CAPACITY: usize = 20_000;
const ANSWER_LIFETIME: Duration = Duration::from_hours(1);
/// Long enough that a server that is down is not asked on every pull.
const FAILURE_LIFETIME: Duration = Duration::from_secs(30);

pub struct Expiring<K, V> {
    clock: SharedClock,
    entries: quick_cache::sync::Cache<K, Entry<V>>,
}

#[derive(Clone)]
struct Entry<V> {
    outcome: Result<V, Arc<Error>>,
    /// On the monotonic clock.
    until: Duration,
}

impl<K: Hash + Eq + Clone, V: Clone> Expiring<K, V> {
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
            Some(entry) if now < entry.until => entry,
            _ => {
                self.entries.remove_if(key, |entry| entry.until <= now);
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
        let lifetime = if outcome.is_ok() { ANSWER_LIFETIME } else { FAILURE_LIFETIME };
        Entry { outcome: outcome.map_err(Arc::new), until: self.clock.monotonic() + lifetime }
    }
}
