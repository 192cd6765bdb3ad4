//! Limits on guessing. The counters are in the store, so every route and process shares them.

use std::hash::{BuildHasher, RandomState};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use secrecy::SecretString;
use tokio::sync::{Mutex, MutexGuard};

use super::Identity;
use super::accounts::account::AccountRow;
use crate::error::{Code, Error, Result};
use crate::platform::audit::{Action, Entry, Outcome};
use crate::platform::concurrency::ConcurrencyLimit;
use crate::platform::store::Tx;
use crate::policy::Actor;
use crate::types::{AccountId, Timestamp, Username};

const QUEUES: u64 = 1024;
/// A few seconds of hashing. Any more would have given up before their turn.
const MAX_WAITING: usize = 128;
const MAX_FAILURES: i64 = 10;
const PASSWORD_WINDOW: Duration = Duration::from_secs(15 * 60);
/// Longer, because there are only a million codes.
const CODE_WINDOW: Duration = Duration::from_secs(60 * 60);

pub(super) struct Counter {
    key: Vec<u8>,
    window: Duration,
}

/// Has each address's attempts judged one at a time. So a burst can neither outrun its counter
/// nor fill the hashers' queue ahead of everyone else.
pub(super) struct Queues {
    queues: Vec<Mutex<()>>,
    hasher: RandomState,
    room: ConcurrencyLimit,
}

impl Queues {
    pub fn new() -> Self {
        Self {
            queues: (0..QUEUES).map(|_| Mutex::new(())).collect(),
            hasher: RandomState::new(),
            room: ConcurrencyLimit::new(MAX_WAITING),
        }
    }

    async fn wait(&self, address: IpAddr) -> Option<MutexGuard<'_, ()>> {
        Some(self.queues.get((self.hasher.hash_one(address) % QUEUES) as usize)?.lock().await)
    }
}

/// A password that someone typed, and where.
pub(super) struct Attempt {
    pub actor: Actor,
    pub action: Action,
    pub username: String,
    pub password: SecretString,
    pub address: IpAddr,
    /// Whether the password must be all that the account needs.
    pub as_only_factor: bool,
}

impl Identity {
    /// The account, if the password is its own. Every kind of failure costs the same and counts.
    pub(super) async fn check_password(
        self: &Arc<Self>,
        attempt: Attempt,
    ) -> Result<Option<AccountRow>> {
        let room =
            self.queues.room.enter(attempt.address).ok_or_else(|| Error::overloaded("sign-ins"))?;
        // In a task of its own, so that hanging up cannot keep a guess from being counted.
        let this = self.clone();
        tokio::spawn(async move { (this.check_and_count(attempt).await, room).0 }).await?
    }

    async fn check_and_count(&self, attempt: Attempt) -> Result<Option<AccountRow>> {
        let username = attempt.username.parse::<Username>().ok();
        let account = match &username {
            Some(username) => AccountRow::by_name(self.context.store.reader(), username).await?,
            None => None,
        };
        let epoch = account.as_ref().map_or(0, |account| account.password_epoch);
        let counter = self.password_counter(username.as_deref(), epoch, attempt.address);
        let refuse = |reason| {
            let entry = Entry::new(&attempt.actor, attempt.action, Outcome::Denied, reason);
            self.context.audit.record_batched(match &account {
                Some(account) => entry.on(&account.id).detail(&*account.username),
                None => entry,
            });
        };

        let _turn = self.queues.wait(attempt.address).await;
        let failures = self.failures(&counter).await.inspect_err(|_| refuse("throttled"))?;
        let hash = account.as_ref().and_then(|account| account.password_hash.as_deref());
        let matches = self.passwords.verify(&attempt.password, hash).await?;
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
            self.spend_guess(&counter).await?;
            return Ok(None);
        }
        if failures > 0 {
            let mut tx = self.context.store.begin().await?;
            counter.clear(&mut tx).await?;
            tx.commit().await?;
        }
        Ok(account)
    }

    /// By name and address together, so that a stranger cannot lock the owner out; and by epoch,
    /// so that a new password starts with a clean slate.
    fn password_counter(&self, username: Option<&str>, epoch: i64, address: IpAddr) -> Counter {
        let (epoch, address) = (epoch.to_be_bytes(), address.to_string());
        let fields = [username.unwrap_or_default().as_bytes(), &epoch, address.as_bytes()];
        Counter {
            key: self.context.keys.mac("password attempts", &fields),
            window: PASSWORD_WINDOW,
        }
    }

    pub(super) fn factor_counter(&self, account_id: &AccountId) -> Counter {
        self.hourly("factor attempts", account_id)
    }

    /// Apart from the other, so that whoever has the PDS's password cannot lock its owner out of Purser.
    pub(super) fn pds_counter(&self, account_id: &AccountId) -> Counter {
        self.hourly("pds code attempts", account_id)
    }

    pub(super) fn device_counter(&self, account_id: &AccountId) -> Counter {
        self.hourly("device code attempts", account_id)
    }

    /// Of letters that an account, or a stranger with an address, has caused.
    pub(super) fn mail_counter(&self, name: &str) -> Counter {
        self.hourly("letters", name)
    }

    fn hourly(&self, purpose: &str, name: &str) -> Counter {
        Counter { key: self.context.keys.mac(purpose, &[name.as_bytes()]), window: CODE_WINDOW }
    }

    /// Counts a guess as failed before it is judged, so that guesses sent together cannot pass
    /// the cap. A right one then clears the counter.
    pub(super) async fn spend_guess(&self, counter: &Counter) -> Result<()> {
        self.failures(counter).await?;
        let mut tx = self.context.store.begin().await?;
        self.spend_in(&mut tx, counter).await?;
        tx.commit().await
    }

    /// How many there have been; an error if that is too many.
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

    /// Counts one more, if the transaction commits; an error if that is too many.
    pub(super) async fn spend_in(&self, tx: &mut Tx, counter: &Counter) -> Result<()> {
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
