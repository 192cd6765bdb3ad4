//! Accounts, and the ways to prove that one is theirs.

mod account;
mod authenticate;
mod challenges;
mod devices;
mod dids;
mod factors;
mod invitations;
mod management;
mod passwords;
mod recovery;
mod registration;
mod registry_tokens;
pub mod secret;
mod service_tokens;
mod sessions;
mod throttle;
mod tokens;

use std::sync::Arc;

pub use self::account::{Account, AccountState, SetupState};
use self::authenticate::{Found, Lookup};
pub use self::devices::{DeviceCodes, DeviceGrant, DeviceRequest};
pub use self::dids::{ProvenDid, not_welcome};
pub use self::factors::{
    Assertion, Choices, Enrolment, Factor, Factors, NewPasskey, RecoveryCodes, RelyingParty,
};
pub use self::invitations::{Acceptance, Invited, NewInvitation};
pub use self::management::{AccountChange, NewAccount};
use self::passwords::Passwords;
pub use self::recovery::ResetReason;
pub use self::registration::Registration;
use self::registry_tokens::Verified;
pub use self::registry_tokens::{RegistryLogin, RegistryToken, SERVICE};
pub use self::sessions::{
    Arrival, Login, OpenedSession, PasswordChange, SESSION_LIFETIME, Session, SignedIn,
};
use self::throttle::Queues;
pub use self::tokens::{MintedToken, NewToken, Token};
use crate::atproto::Resolver;
use crate::error::Result;
use crate::foundation::Foundation;
use crate::mail::Mail;
use crate::roster::Roster;
use crate::store::Cache;

const CACHE_SIZE: u64 = 8 << 20;

pub struct Identity {
    base: Arc<Foundation>,
    mail: Mail,
    roster: Arc<Roster>,
    /// `None` while ATProto is off.
    resolver: Option<Arc<Resolver>>,
    passwords: Passwords,
    queues: Queues,
    credentials: Cache<Lookup, Found>,
    /// By the JWT's hash, so that its signature is checked once.
    registry_tokens: Cache<secret::Hash, Arc<Verified>>,
}

impl Identity {
    pub fn new(
        base: Arc<Foundation>,
        roster: Arc<Roster>,
        resolver: Option<Arc<Resolver>>,
    ) -> Arc<Self> {
        Arc::new(Self {
            roster,
            resolver,
            mail: Mail::new(base.clone()),
            passwords: Passwords::new(),
            queues: Queues::new(),
            credentials: base.store.cache(CACHE_SIZE, Found::weight),
            registry_tokens: base.store.cache(CACHE_SIZE, |token| token.weight),
            base,
        })
    }

    /// Deletes whatever has run out.
    pub async fn prune(&self) -> Result<()> {
        self.prune_registrations().await?;
        let mut tx = self.base.store.begin().await?;
        for statement in [
            "DELETE FROM sessions WHERE expires_at <= $1",
            "DELETE FROM access_tokens WHERE expires_at <= $1",
            "DELETE FROM failed_attempts WHERE window_ends <= $1",
            "DELETE FROM challenges
             WHERE expires_at <= $1 AND (purpose <> 'email_verification' OR account_id IS NULL)",
            "DELETE FROM device_requests WHERE expires_at <= $1",
            "DELETE FROM spent_service_tokens WHERE expires_at <= $1",
        ] {
            sqlx::query(statement).bind(self.base.now()).execute(tx.db()).await?;
        }
        tx.commit().await
    }
}
