//! Limits requests per minute, by rate class and caller. Each listener has its own counters, so a
//! flood on the public listener cannot lock operators out of the private one.

use std::collections::HashMap;
use std::net::IpAddr;
use std::num::NonZero;
use std::time::Duration;

use governor::Quota;
use governor::middleware::NoOpMiddleware;
use governor::state::keyed::DashMapStateStore;

use super::guard::Caller;
use super::route::RateClass;
use crate::error::{Code, Error, Result};
use crate::platform::clock::SharedClock;
use crate::platform::context::Context;
use crate::policy::{Actor, Credential, Role};
use crate::types::{AccountId, Did};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Tier {
    Anonymous,
    SignedIn,
    Service,
    Admin,
}

const TIERS: [Tier; 4] = [Tier::Anonymous, Tier::SignedIn, Tier::Service, Tier::Admin];

/// Each class's limits, in the order of [`TIERS`]. A whole minute's quota may be used in one burst.
const PER_MINUTE: [(RateClass, [u32; 4]); 7] = [
    (RateClass::SignIn, [60, 60, 600, 60]),
    (RateClass::Registration, [20; 4]),
    (RateClass::Viewer, [1_200; 4]),
    (RateClass::Export, [60; 4]),
    (RateClass::Write, [600, 6_000, 30_000, 30_000]),
    (RateClass::Upload, [6_000, 60_000, 300_000, 300_000]),
    (RateClass::Read, [120_000, 600_000, 6_000_000, 6_000_000]),
];

#[derive(Clone, PartialEq, Eq, Hash)]
enum Key {
    Address(IpAddr),
    Account(AccountId),
    Did(Did),
}

#[derive(Clone)]
struct Monotonic(SharedClock);

impl governor::clock::Clock for Monotonic {
    type Instant = Duration;

    fn now(&self) -> Duration {
        self.0.monotonic()
    }
}

type Bucket =
    governor::RateLimiter<Key, DashMapStateStore<Key>, Monotonic, NoOpMiddleware<Duration>>;

pub struct RateLimiter {
    clock: SharedClock,
    /// Empty when rate limiting is disabled.
    buckets: HashMap<(RateClass, Tier), Bucket>,
}

impl RateLimiter {
    pub fn new(context: &Context) -> Self {
        let mut buckets = HashMap::new();
        for (class, limits) in
            PER_MINUTE.into_iter().filter(|_| context.settings.rate_limit_enabled)
        {
            for (tier, limit) in TIERS.into_iter().zip(limits) {
                let quota = Quota::per_minute(NonZero::new(limit).unwrap_or(NonZero::<u32>::MIN));
                let bucket = Bucket::dashmap_with_clock(quota, Monotonic(context.clock.clone()));
                buckets.insert((class, tier), bucket);
            }
        }
        Self { clock: context.clock.clone(), buckets }
    }

    pub fn admit(&self, caller: &Caller) -> Result<()> {
        if matches!(caller.actor, Actor::Service(_) | Actor::Guest(_)) {
            let key = caller.actor.named_account_id().cloned().map(Key::Account);
            let key = key.or_else(|| caller.actor.did().cloned().map(Key::Did));
            return self.spend(
                caller.route.rate,
                Tier::Service,
                &key.unwrap_or(Key::Address(caller.address)),
            );
        }
        let Some(principal) = caller.actor.principal() else {
            return self.spend(caller.route.rate, Tier::Anonymous, &Key::Address(caller.address));
        };
        let tier = match (&principal.credential, principal.role) {
            (Credential::Token { .. }, _) => Tier::Service,
            (Credential::Session { pending_step: None, .. }, Role::Admin) => Tier::Admin,
            _ => Tier::SignedIn,
        };
        self.spend(caller.route.rate, tier, &Key::Account(principal.account_id.clone()))
    }

    /// Registry clients resend their password for each operation, so they get the higher `Service`
    /// limit.
    pub fn admit_registry_password(&self, address: IpAddr) -> Result<()> {
        self.spend(RateClass::SignIn, Tier::Service, &Key::Address(address))
    }

    /// Call this before verifying a service token, because verification can send a request to a
    /// server that the caller chooses.
    pub fn admit_service_token(&self, address: IpAddr) -> Result<()> {
        self.spend(RateClass::Upload, Tier::Anonymous, &Key::Address(address))
    }

    /// Frees the state of callers whose quota has fully refilled.
    pub fn prune(&self) {
        for bucket in self.buckets.values() {
            bucket.retain_recent();
            bucket.shrink_to_fit();
        }
    }

    fn spend(&self, class: RateClass, tier: Tier, key: &Key) -> Result<()> {
        let Some(bucket) = self.buckets.get(&(class, tier)) else { return Ok(()) };
        bucket.check_key(key).map_err(|not_until| {
            Error::new(Code::RateLimited, "too many requests; wait as long as Retry-After says")
                .retry_in(not_until.wait_time_from(self.clock.monotonic()))
        })
    }
}
