//! Throttles attempts to guess passwords and codes. The counters are in the database, so all routes
//! and processes share them.

use std::hash::{BuildHasher, Hash, RandomState};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use secrecy::{ExposeSecret, SecretString};
use tokio::sync::{Mutex, OwnedMutexGuard};

use super::Identity;
use super::accounts::account::AccountRow;
use crate::error::{Code, Error, Result};
use crate::platform::audit::{Action, Entry, Outcome};
use crate::platform::concurrency::ConcurrencyLimit;
use crate::platform::store::Tx;
use crate::policy::Actor;
use crate::types::{AccountId, LoginName, Timestamp};

const QUEUES: u64 = 1024;
/// The limit on queued password checks: a few seconds of hashing. Clients any further back in the
/// queue would time out before being served.
const MAX_WAITING: usize = 128;
/// Every node of a cluster may sign in to the registry at once, with the same password. Within this
/// time, they share one hash computation.
const VERIFIED_PASSWORD_LIFETIME: Duration = Duration::from_secs(10);
const MAX_FAILURES: i64 = 10;
const PASSWORD_WINDOW: Duration = Duration::from_secs(15 * 60);
/// Longer than the window for passwords, because a six-digit code has only a million values.
pub(super) const CODE_WINDOW: Duration = Duration::from_secs(60 * 60);

pub(super) struct Counter {
    key: Vec<u8>,
    window: Duration,
}

/// Serializes the password checks from each IP address. A burst of guesses therefore cannot race
/// past the failure counter, or fill the hashing queue ahead of other users.
pub(super) struct AttemptQueues {
    by_address: Queues,
    /// A burst for one username waits here first, so that it has only one place in its address's queue.
    by_username: Queues,
    limit: ConcurrencyLimit,
    /// When each registry password was last found correct, by a MAC of the password and its hash.
    verified_at: quick_cache::sync::Cache<Vec<u8>, Duration>,
}

impl AttemptQueues {
    pub fn new() -> Self {
        Self {
            by_address: Queues::new(),
            by_username: Queues::new(),
            limit: ConcurrencyLimit::new(MAX_WAITING),
            verified_at: quick_cache::sync::Cache::new(256),
        }
    }
}

struct Queues {
    queues: Vec<Arc<Mutex<()>>>,
    hasher: RandomState,
}

impl Queues {
    fn new() -> Self {
        Self { queues: (0..QUEUES).map(|_| Arc::default()).collect(), hasher: RandomState::new() }
    }

    async fn wait(&self, key: impl Hash) -> Option<OwnedMutexGuard<()>> {
        let queue = self.queues.get((self.hasher.hash_one(key) % QUEUES) as usize)?;
        Some(queue.clone().lock_owned().await)
    }
}

/// A password to check, with the username and the IP address that it came from.
pub(super) struct Attempt {
    pub actor: Actor,
    pub action: Action,
    pub username: String,
    pub password: SecretString,
    pub address: IpAddr,
    /// Whether to reject an account that needs a second factor, even if the password is right.
    pub as_only_factor: bool,
}

impl Identity {
    /// Returns the account if the password is correct. Every kind of failure takes the same hashing
    /// time and counts towards the attempt limit.
    pub(super) async fn check_password(
        self: &Arc<Self>,
        attempt: Attempt,
    ) -> Result<Option<AccountRow>> {
        let queue_guard = self.queues.by_username.wait((&attempt.username, attempt.address)).await;
        let slot = self
            .queues
            .limit
            .try_acquire(attempt.address, 1)
            .ok_or_else(|| Error::overloaded("sign-ins"))?;
        // Spawn a task, so that a client cannot keep a guess from being counted by disconnecting.
        let this = self.clone();
        let check = tokio::spawn(async move {
            let _held = (slot, queue_guard);
            this.check_and_count(attempt).await
        });
        check.await?
    }

    async fn check_and_count(&self, attempt: Attempt) -> Result<Option<AccountRow>> {
        let username = attempt.username.parse::<LoginName>().ok();
        let account = match &username {
            Some(username) => AccountRow::by_login(self.context.store.reader(), username).await?,
            None => None,
        };
        let epoch = account.as_ref().map_or(0, |account| account.password_epoch);
        // A username and an address have separate counters. A shared one would reveal that they belong together.
        let counter = self.password_counter(
            username.map(|it| it.to_string()).as_deref(),
            epoch,
            attempt.address,
        );
        let refuse = |reason| {
            let entry = Entry::new(&attempt.actor, attempt.action, Outcome::Denied, reason);
            self.context.audit.record_batched(match &account {
                Some(account) => entry.on(&account.id).detail(&*account.username),
                None => entry,
            });
        };

        let _queue_guard = self.queues.by_address.wait(attempt.address).await;
        let failures = self.failures(&counter).await.inspect_err(|_| refuse("throttled"))?;
        let hash = account.as_ref().and_then(|account| account.password_hash.as_deref());
        let fields =
            [hash.unwrap_or_default(), attempt.password.expose_secret()].map(str::as_bytes);
        let (proof, now) =
            (self.context.keys.mac("verified password", &fields), self.context.clock.monotonic());
        let is_recent =
            |at: Duration| attempt.as_only_factor && now < at + VERIFIED_PASSWORD_LIFETIME;
        let is_known = self.queues.verified_at.get(&proof).is_some_and(is_recent);
        let matches = is_known || self.passwords.verify(&attempt.password, hash).await?;
        let refusal = match &account {
            None => Some("unknown_account"),
            Some(_) if !matches => Some("wrong_password"),
            Some(account) if !account.is_active() => Some("inactive_account"),
            Some(account)
                if attempt.as_only_factor && self.pending_step(account, false).is_some() =>
            {
                Some("second_factor_required")
            }
            Some(_) => None,
        };
        if let Some(reason) = refusal {
            refuse(reason);
            self.count_attempt(&counter).await?;
            return Ok(None);
        }
        if attempt.as_only_factor && !is_known {
            self.queues.verified_at.insert(proof, now);
        }
        if failures > 0 {
            let mut tx = self.context.store.begin().await?;
            counter.clear(&mut tx).await?;
            tx.commit().await?;
        }
        Ok(account)
    }

    /// Returns the counter of failed passwords. The key combines username and IP address, so that a
    /// stranger cannot lock the owner out. It also includes the password epoch, so that a password
    /// change resets the count.
    fn password_counter(&self, username: Option<&str>, epoch: i64, address: IpAddr) -> Counter {
        let (epoch, address) = (epoch.to_be_bytes(), address.to_string());
        let fields = [username.unwrap_or_default().as_bytes(), &epoch, address.as_bytes()];
        Counter {
            key: self.context.keys.mac("password attempts", &fields),
            window: PASSWORD_WINDOW,
        }
    }

    pub(super) fn factor_counter(&self, account_id: &AccountId) -> Counter {
        self.hourly_counter("factor attempts", account_id)
    }

    /// Counts wrong codes at PDS sign-in. It is separate from the second-factor counter, so that an
    /// attacker who has the PDS password cannot lock the owner out of Purser.
    pub(super) fn pds_counter(&self, account_id: &AccountId) -> Counter {
        self.hourly_counter("pds code attempts", account_id)
    }

    pub(super) fn device_counter(&self, account_id: &AccountId) -> Counter {
        self.hourly_counter("device code attempts", account_id)
    }

    /// Counts the emails triggered by an account, or sent to an address by anonymous requests.
    pub(super) fn mail_counter(&self, name: &str) -> Counter {
        // The string is a MAC context. Changing it would reset the stored counters.
        self.hourly_counter("letters", name)
    }

    fn hourly_counter(&self, purpose: &str, name: &str) -> Counter {
        Counter { key: self.context.keys.mac(purpose, &[name.as_bytes()]), window: CODE_WINDOW }
    }

    /// Counts an attempt as failed. Call this before checking a code, so that concurrent guesses
    /// cannot exceed the limit, and clear the counter if the code is right.
    pub(super) async fn count_attempt(&self, counter: &Counter) -> Result<()> {
        self.failures(counter).await?;
        let mut tx = self.context.store.begin().await?;
        self.count_attempt_in(&mut tx, counter).await?;
        tx.commit().await
    }

    /// Returns the number of failures in the current window, or an error if the limit is reached.
    async fn failures(&self, counter: &Counter) -> Result<i64> {
        let found: Option<(i64, Timestamp)> = sqlx::query_as(
            "SELECT failures, window_ends FROM failed_attempts WHERE counter = $1 AND window_ends > $2",
        )
        .bind(&counter.key)
        .bind(self.context.now())
        .fetch_optional(self.context.store.reader())
        .await?;
        match found {
            Some((MAX_FAILURES.., window_ends)) => Err(self.throttled(window_ends)),
            Some((failures, _)) => Ok(failures),
            None => Ok(0),
        }
    }

    /// Increments the counter inside the transaction. Returns an error if that exceeds the limit.
    pub(super) async fn count_attempt_in(&self, tx: &mut Tx, counter: &Counter) -> Result<()> {
        let now = self.context.now();
        let (failures, window_ends): (i64, Timestamp) = sqlx::query_as(
            "INSERT INTO failed_attempts AS old (counter, failures, window_ends) VALUES ($1, 1, $2)
             ON CONFLICT (counter) DO UPDATE SET
                 failures = CASE WHEN old.window_ends > $3 THEN old.failures + 1 ELSE 1 END,
                 window_ends = CASE WHEN old.window_ends > $3 THEN old.window_ends ELSE $2 END
             RETURNING failures, window_ends",
        )
        .bind(&counter.key)
        .bind(now + counter.window)
        .bind(now)
        .fetch_one(tx.db())
        .await?;
        if failures > MAX_FAILURES { Err(self.throttled(window_ends)) } else { Ok(()) }
    }

    fn throttled(&self, window_ends: Timestamp) -> Error {
        let wait = self.context.now().until(window_ends);
        let minutes = wait.as_secs().div_ceil(60).max(1);
        let message = format!("too many attempts; try again in {minutes} min");
        Error::new(Code::TooManyAttempts, message).retry_in(wait)
    }
}

impl Counter {
    pub async fn clear(&self, tx: &mut Tx) -> Result<()> {
        let delete = sqlx::query("DELETE FROM failed_attempts WHERE counter = $1");
        delete.bind(&self.key).execute(tx.db()).await?;
        Ok(())
    }
}
