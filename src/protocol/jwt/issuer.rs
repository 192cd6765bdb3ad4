//! Verifies tokens from the issuers that the operator trusts, and keeps their public keys up to date.

use std::sync::Arc;
use std::time::Duration;

use secrecy::{ExposeSecret, SecretString};
use serde::Deserialize;
use tokio::sync::Mutex;

use crate::error::{Code, Error, Result};
use crate::platform::clock::SharedClock;
use crate::platform::config::{IssuerKeys, IssuerSettings, Live, OutboundSettings};
use crate::platform::jose::{Jwt, Key, refused};
use crate::platform::net::HttpClient;
use crate::types::Timestamp;

/// Keys are fetched again after this long, so a withdrawn key stops working within this time.
const FRESH: Duration = Duration::from_mins(5);
/// While an issuer is unreachable, its last fetched keys are used for up to this long.
const STALE: Duration = Duration::from_hours(1);
/// A token with an unknown key triggers a fetch. This limit stops forged tokens from flooding the issuer.
const FETCHES_A_MINUTE: u32 = 10;

pub struct Issuers {
    clock: SharedClock,
    all: Vec<Issuer>,
}

struct Issuer {
    settings: IssuerSettings,
    keys: Keys,
}

enum Keys {
    Shared(Live<SecretString>),
    Published {
        http: HttpClient,
        known: std::sync::Mutex<Option<CachedKeys>>,
        budget: Mutex<FetchBudget>,
    },
}

#[derive(Clone)]
struct CachedKeys {
    keys: Arc<[Key]>,
    /// On the monotonic clock.
    fetched_at: Duration,
}

#[derive(Default)]
struct FetchBudget {
    minute: u64,
    spent: u32,
}

impl Issuers {
    pub fn new<'a>(
        settings: impl IntoIterator<Item = &'a IssuerSettings>,
        outbound: &OutboundSettings,
        clock: SharedClock,
    ) -> Result<Self> {
        let issuer = |settings: &IssuerSettings| {
            let keys = match &settings.keys {
                IssuerKeys::Hs256(secret) => Keys::Shared(secret.clone()),
                _ => Keys::Published {
                    http: HttpClient::for_operator_urls(outbound)?,
                    known: Default::default(),
                    budget: Default::default(),
                },
            };
            Ok(Issuer { settings: settings.clone(), keys })
        };
        Ok(Self { all: settings.into_iter().map(issuer).collect::<Result<_>>()?, clock })
    }

    /// Returns the index of the issuer that signed the token, and the token's expiry time.
    pub async fn verify(&self, jwt: &Jwt<'_>) -> Result<(usize, Timestamp)> {
        let mut refusal = refused("no trusted issuer has signed it");
        for (place, issuer) in self.all.iter().enumerate() {
            let IssuerSettings { issuer: name, audience, .. } = &issuer.settings;
            if name.as_deref().is_some_and(|name| jwt.text("iss") != Some(name)) {
                continue;
            }
            match (issuer.has_signed(jwt, &self.clock).await, audience) {
                (Ok(true), Some(audience)) if !jwt.is_for(audience) => {
                    refusal = refused(&format!("its aud must be {audience}"));
                }
                (Ok(true), _) => return Ok((place, jwt.check_valid_now(self.clock.now())?)),
                (Ok(false), _) => {}
                (Err(error), _) => refusal = error,
            }
        }
        Err(refusal)
    }
}

impl Issuer {
    async fn has_signed(&self, jwt: &Jwt<'_>, clock: &SharedClock) -> Result<bool> {
        let (http, known, budget) = match &self.keys {
            Keys::Shared(secret) => {
                return Ok(Key::hs256(secret.get().expose_secret())?.has_signed(jwt));
            }
            Keys::Published { http, known, budget } => (http, known, budget),
        };
        let known = || known.lock().unwrap_or_else(std::sync::PoisonError::into_inner);
        let verdict = |age: Duration| {
            let set = known().clone().filter(|it| clock.monotonic() < it.fetched_at + age)?;
            Some(set.keys.iter().any(|key| key.has_signed(jwt)))
        };
        if verdict(FRESH) == Some(true) {
            return Ok(true);
        }
        // Only one request fetches at a time, because an issuer may hang. The other requests use the
        // stale keys if those verify the token, and otherwise wait for the fetch.
        if let Ok(mut budget) = budget.try_lock() {
            if budget.spend(clock.monotonic()) {
                match self.fetch(http).await {
                    Ok(keys) => {
                        *known() =
                            Some(CachedKeys { keys: keys.into(), fetched_at: clock.monotonic() })
                    }
                    Err(error) => tracing::warn!(%error, "cannot fetch an issuer's keys"),
                }
            }
        } else if verdict(STALE) != Some(true) {
            drop(budget.lock().await);
        }
        let unavailable =
            || Error::new(Code::Unavailable, "the keys of the token's issuer cannot be fetched");
        verdict(STALE).ok_or_else(unavailable)
    }

    async fn fetch(&self, http: &HttpClient) -> Result<Vec<Key>> {
        #[derive(Deserialize)]
        struct Configuration {
            issuer: String,
            jwks_uri: String,
        }
        let url = match &self.settings.keys {
            IssuerKeys::Hs256(_) => return Ok(Vec::new()),
            IssuerKeys::Jwks(url) => url.clone(),
            IssuerKeys::Discovered(url) => {
                let answer = http.get(url).await?;
                let Configuration { issuer, jwks_uri } = answer.json()?;
                let url = IssuerKeys::url(&jwks_uri)
                    .ok()
                    .filter(|_| Some(issuer) == self.settings.issuer);
                url.ok_or_else(|| {
                    answer.failure("names another issuer, or keys that are not at https")
                })?
            }
        };
        Ok(Key::set_of(&http.get(&url).await?.json()?))
    }
}

impl FetchBudget {
    fn spend(&mut self, now: Duration) -> bool {
        let minute = now.as_secs() / 60;
        *self = Self {
            minute,
            spent: if minute == self.minute { self.spent.saturating_add(1) } else { 1 },
        };
        self.spent <= FETCHES_A_MINUTE
    }
}
