//! Accounts, and the ways to prove that one is theirs.

mod accounts;
mod authenticate;
mod challenges;
mod factors;
mod federation;
pub mod secret;
mod sessions;
mod throttle;
mod tokens;

use std::sync::Arc;

pub use self::accounts::account::{Account, AccountState, SetupState};
pub use self::accounts::alert_address::AlertAddress;
pub use self::accounts::invitations::{Acceptance, Invited, NewInvitation};
pub use self::accounts::management::{AccountChange, NewAccount};
use self::accounts::passwords::Passwords;
pub use self::accounts::recovery::ResetReason;
pub use self::accounts::registration::Registration;
pub use self::accounts::roles::Assignment;
use self::authenticate::{Found, Lookup};
pub use self::factors::{
    Assertion, Choices, Enrolment, Factor, Factors, NewPasskey, PdsVerdict, RecoveryCodes,
    RelyingParty,
};
pub use self::federation::dids::{ProvenDid, not_welcome};
use self::federation::guests::Admitted;
pub use self::sessions::devices::{DeviceCodes, DeviceGrant, DeviceRequest};
pub use self::sessions::step_up::TypedPassword;
pub use self::sessions::{
    Login, OpenedSession, PasswordChange, SESSION_LIFETIME, Session, SessionOrigin, SignedIn,
};
use self::throttle::Queues;
use self::tokens::jwt_keys::JwtKey;
pub use self::tokens::jwt_keys::Rotation;
pub use self::tokens::jwts::{IssuedJwt, JWT_LIFETIME, NewJwt, Refresh};
use self::tokens::registry_tokens::Verified;
pub use self::tokens::registry_tokens::{RegistryLogin, RegistryToken, SERVICE};
pub use self::tokens::{MintedToken, NewToken, Token};
use crate::error::Result;
use crate::platform::context::Context;
use crate::platform::mail::Mail;
use crate::platform::store::Cache;
use crate::protocol::atproto::Resolver;
use crate::protocol::jwt::{Issuers, Replays};
use crate::services::hold_repo::HoldRepo;

const CACHE_SIZE: u64 = 8 << 20;

pub struct Identity {
    context: Arc<Context>,
    mail: Mail,
    hold_repo: Arc<HoldRepo>,
    /// `None` while ATProto is off.
    resolver: Option<Arc<Resolver>>,
    passwords: Passwords,
    queues: Queues,
    credentials: Cache<Lookup, Found>,
    /// By the JWT's hash, so that its signature is checked once.
    registry_tokens: Cache<secret::Hash, Arc<Verified>>,
    issuers: Issuers,
    ci_issuers: Issuers,
    jwt_keys: Cache<(), Arc<[JwtKey]>>,
    guests: Cache<(secret::Hash, u64), Option<Admitted>>,
    /// DPoP's.
    proofs: Replays,
}

impl Identity {
    pub fn new(
        context: Arc<Context>,
        hold_repo: Arc<HoldRepo>,
        resolver: Option<Arc<Resolver>>,
    ) -> Result<Arc<Self>> {
        let (gate, clock) = (&context.settings.gate, &context.clock);
        Ok(Arc::new(Self {
            issuers: Issuers::new(&gate.issuers, clock.clone())?,
            ci_issuers: Issuers::new(gate.ci.iter().map(|it| &it.issuer), clock.clone())?,
            jwt_keys: context.store.cache(1 << 20, |_| 0),
            guests: context.store.cache(4 * CACHE_SIZE, |it| it.as_ref().map_or(0, |it| it.weight)),
            proofs: Replays::default(),
            hold_repo,
            resolver,
            mail: Mail::new(context.clone()),
            passwords: Passwords::new(),
            queues: Queues::new(),
            credentials: context.store.cache(CACHE_SIZE, Found::weight),
            registry_tokens: context.store.cache(CACHE_SIZE, |token| token.weight),
            context,
        }))
    }

    /// Deletes whatever has run out.
    pub async fn prune(&self) -> Result<()> {
        self.prune_registrations().await?;
        let mut tx = self.context.store.begin().await?;
        for statement in [
            "DELETE FROM sessions WHERE expires_at <= $1",
            "DELETE FROM access_tokens WHERE expires_at <= $1",
            "DELETE FROM failed_attempts WHERE window_ends <= $1",
            "DELETE FROM challenges
             WHERE expires_at <= $1 AND (purpose <> 'email_verification' OR account_id IS NULL)",
            "DELETE FROM device_requests WHERE expires_at <= $1",
            "DELETE FROM spent_service_tokens WHERE expires_at <= $1",
        ] {
            sqlx::query(statement).bind(self.context.now()).execute(tx.db()).await?;
        }
        tx.commit().await
    }
}
