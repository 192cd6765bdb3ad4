//! Accounts and authentication. This module works out who is calling, as an `Actor`; the `policy`
//! module then decides what that actor may do.
//!
//! # Terms
//!
//! - **Account**: a user of this server. A **robot** is an account for a program, with no password.
//! - **Session**: a 12-hour sign-in. Its **carrier** is how the client presents it: as a bearer
//!   token, a portal cookie or a dashboard cookie. Each carrier is valid only on its own routes.
//! - **Factor**: a second factor, namely a passkey, an authenticator app (TOTP) or emailed codes.
//! - **Passwordless account**: one that signs in only with a passkey or a **recovery phrase**.
//! - **Device**: a browser or a machine, with the sessions, tokens and passkeys that it has.
//! - **Pending step**: what a session must do before it can act: enrol a factor, or verify one.
//! - **Step-up**: authenticating again within a session. Sensitive actions can require it.
//! - **Challenge**: single-use state that expires, such as an emailed code or an invitation link.
//! - **Access token**: a long-lived secret that acts as an account, limited to a list of scopes.
//! - **Registry token**: the 15-minute JWT that a registry client gets in exchange for its login.
//! - **Password epoch**: a counter, incremented to revoke the registry tokens issued for a
//!   password.
//! - **JWT family**: a chain of refresh tokens and the **gate JWTs** issued with them, for services
//!   behind the gate. It is stored as a session whose carrier is `jwt`, and is revoked as a whole.
//! - **DID**, **PDS**: an ATProto user's permanent identifier, and the server that hosts their
//!   data.
//! - **Guest**: a caller who presents a JWT at the gate, signed by Purser, a trusted issuer or a
//!   DID.
//! - **Delegator**: the DID on whose behalf another service calls Purser, using a **service token**
//!   (a short-lived JWT signed with that DID's key).
//!
//! # Layout
//!
//! - `accounts/`: registration, invitations, passwords, operator changes and recovery.
//! - `sessions/`: signing in and out, step-up, and the device flow for command-line sign-in.
//! - `factors/`: enrolling and verifying each kind of factor, and recovery codes.
//! - `tokens/`: access tokens, registry tokens, and gate JWTs with their signing keys.
//! - `federation/`: callers authenticated by a third party: DIDs, guests, CI jobs and certificates.
//! - `devices` and `sealed_keys`: removing a lost device, and keeping encrypted private keys.
//! - `authenticate`, `challenges`, `secret` and `throttle` hold the code that those folders share.
//!
//! # Example: a password, a second factor, then a request
//!
//! 1. Alice sends her password to `POST /v1/auth/login`. [`Identity::sign_in`] checks the attempt
//!    limit and the password, stores the hash of a new session secret, and returns the secret.
//! 2. Alice has an authenticator app, so her session's pending step is `Verification`. The policy
//!    lets the session do little except verify a factor or sign out.
//! 3. She sends a code to `POST /v1/account/second-factor/totp/verify`. [`Identity::verify_totp`]
//!    counts the attempt. Then one transaction consumes the code, marks the session as verified,
//!    writes the audit entry and invalidates the credential cache.
//! 4. Her next request has the same secret as its bearer token. [`Identity::authenticate`] finds
//!    the session by the secret's hash and returns an `Actor::Account` with no pending step. The
//!    result is cached until a change to accounts, credentials or grants invalidates it.

mod accounts;
mod authenticate;
mod challenges;
mod devices;
pub mod events;
mod factors;
mod federation;
mod sealed_keys;
pub mod secret;
mod sessions;
mod throttle;
mod tokens;

use std::sync::Arc;

pub use self::accounts::account::{Account, AccountState, SetupState};
pub use self::accounts::alert_address::AlertAddress;
pub use self::accounts::forgotten_password::AccountLookup;
pub use self::accounts::gate_roles::Assignment;
pub use self::accounts::invitations::{Acceptance, Invited, NewInvitation};
pub use self::accounts::management::{AccountChange, NewAccount};
use self::accounts::passwords::Passwords;
pub use self::accounts::profile::{Profile, ProfileChange};
pub use self::accounts::recovery::ResetReason;
pub use self::accounts::registration::Registration;
use self::authenticate::{CachedPrincipal, Lookup};
pub use self::devices::Device;
pub use self::factors::{
    Assertion, Choices, Enrolment, Factor, Factors, NewPasskey, PdsVerdict, RecoveryCodes,
    RelyingParty,
};
pub use self::federation::dids::{ProvenDid, not_welcome};
use self::federation::guests::VerifiedGuest;
pub use self::sealed_keys::{NewSealedKey, SealedKey};
pub use self::sessions::device_flow::{DeviceCodes, DeviceGrant, DeviceRequest};
pub use self::sessions::step_up::TypedPassword;
pub use self::sessions::{
    Login, OpenedSession, PasswordChange, SESSION_LIFETIME, Session, SessionOrigin, SignedIn,
};
use self::throttle::AttemptQueues;

use self::tokens::jwt_keys::JwtKey;
pub use self::tokens::jwt_keys::Rotation;
pub use self::tokens::jwts::{IssuedJwt, JWT_LIFETIME, NewJwt, Refresh};
use self::tokens::registry_tokens::VerifiedRegistryToken;
pub use self::tokens::registry_tokens::{RegistryLogin, RegistryToken, SERVICE};
pub use self::tokens::{MintedToken, NewToken, Token};
use crate::error::Result;
use crate::platform::context::Context;
use crate::platform::mail::Mail;
use crate::platform::store::{Cache, Topic, Tx};
use crate::policy::{Permit, can};
use crate::protocol::atproto::Resolver;
use crate::protocol::jwt::{Issuers, Replays};
use crate::services::hold_repo::HoldRepo;

const CACHE_SIZE: u64 = 8 << 20;

pub struct Identity {
    context: Arc<Context>,
    mail: Mail,
    hold_repo: Arc<HoldRepo>,
    /// `None` when ATProto support is disabled.
    resolver: Option<Arc<Resolver>>,
    passwords: Passwords,
    queues: AttemptQueues,
    credentials: Cache<Lookup, CachedPrincipal>,
    /// Verified registry tokens, keyed by the JWT's hash so that each signature is checked once.
    registry_tokens: Cache<secret::Hash, Arc<VerifiedRegistryToken>>,
    issuers: Issuers,
    ci_issuers: Issuers,
    jwt_keys: Cache<(), Arc<[JwtKey]>>,
    guests: Cache<(secret::Hash, u64), Option<VerifiedGuest>>,
    /// The DPoP proofs seen recently, kept so that a replayed proof is rejected.
    dpop_replays: Replays,
}

impl Identity {
    pub fn new(
        context: Arc<Context>,
        hold_repo: Arc<HoldRepo>,
        resolver: Option<Arc<Resolver>>,
    ) -> Result<Arc<Self>> {
        let (gate, outbound, clock) =
            (&context.settings.gate, &context.settings.outbound, &context.clock);
        Ok(Arc::new(Self {
            issuers: Issuers::new(&gate.issuers, outbound, clock.clone())?,
            ci_issuers: Issuers::new(gate.ci.iter().map(|it| &it.issuer), outbound, clock.clone())?,
            jwt_keys: context.store.cache(1 << 20, |_| 0),
            guests: context.store.cache(4 * CACHE_SIZE, |it| it.as_ref().map_or(0, |it| it.weight)),
            dpop_replays: Replays::default(),
            hold_repo,
            resolver,
            mail: Mail::new(context.clone()),
            passwords: Passwords::new(context.settings.password_memory_kib),
            queues: AttemptQueues::new(),
            credentials: context.store.cache(CACHE_SIZE, CachedPrincipal::weight),
            registry_tokens: context.store.cache(CACHE_SIZE, |token| token.weight),
            context,
        }))
    }

    /// Deletes expired registrations, sessions, tokens, attempt counters, challenges and device
    /// requests, and the devices that have no credential left.
    pub async fn remove_expired(&self, _: &Permit<can::RemoveExpired>) -> Result<()> {
        self.prune_registrations().await?;
        self.prune_unclaimed_contacts().await?;
        for (table, is_expired) in [
            ("failed_attempts", "window_ends <= $1"),
            ("sessions", "expires_at <= $1"),
            (
                "challenges",
                "expires_at <= $1 AND (purpose <> 'email_verification' OR account_id IS NULL)",
            ),
            ("device_requests", "expires_at <= $1"),
            ("spent_service_tokens", "expires_at <= $1"),
        ] {
            self.context.store.delete_in_batches(table, is_expired, self.context.now()).await?;
        }
        self.prune_tokens().await?;
        self.prune_devices().await
    }

    /// Locks a namespace's name. A username is also a namespace, so new accounts take this lock too.
    pub async fn lock_namespace(tx: &mut Tx, name: &str) -> Result<()> {
        tx.lock_name(&format!("namespace {name}")).await
    }

    /// Shortens the lockouts and sessions that began while the clock was ahead.
    pub async fn correct_future_deadlines(&self, _: &Permit<can::RemoveExpired>) -> Result<()> {
        let (mut tx, now) = (self.context.store.begin().await?, self.context.now());
        for (statement, time) in [
            (
                "UPDATE failed_attempts SET window_ends = $1 WHERE window_ends > $1",
                now + throttle::CODE_WINDOW,
            ),
            (
                "UPDATE sessions SET expires_at = expires_at - created_at + $1, created_at = $1 WHERE created_at > $1",
                now,
            ),
        ] {
            sqlx::query(statement).bind(time).execute(tx.db()).await?;
        }
        tx.invalidate(Topic::ACCESS);
        tx.commit().await
    }
}
