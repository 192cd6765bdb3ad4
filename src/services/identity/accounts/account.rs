//! The stored account row and the values derived from it: its API form, its principal, and whether
//! it needs a second factor.

use serde::Serialize;
use sqlx::AnyExecutor;
use utoipa::ToSchema;

use crate::error::{Error, Result};
use crate::platform::store::Tx;
use crate::policy::{
    Ability, AccountFacts, Assurance, AuthMethod, Credential, PendingStep, Permit, Principal, Role,
    Sealed,
};
use crate::services::identity::Identity;
use crate::services::seal;
use crate::types::{
    AccountId, Did, DisplayName, EmailAddress, Flag, Handle, LoginName, RoleName, Set, Timestamp,
    Username, ZoneName, text_enum,
};

text_enum! {
    AccountState {
        PendingEmailVerification = "pending_email_verification",
        Active = "active",
        Disabled = "disabled",
        Suspended = "suspended",
    }
}

text_enum! {
    SetupState {
        Required = "setup_required",
        Complete = "complete",
        NotRequired = "not_required",
    }
}

#[derive(Debug, Serialize, ToSchema)]
pub struct Account {
    pub id: AccountId,
    pub username: Username,
    /// The name that the account's contacts see.
    pub display_name: Option<DisplayName>,
    /// The time zone of the times in emails to this account.
    pub time_zone: Option<ZoneName>,
    pub role: Role,
    pub account_state: AccountState,
    pub second_factor_setup_state: SetupState,
    /// Whether this is a robot account, which has access tokens and no password.
    pub robot: bool,
    /// False for a robot, for a user who has not yet accepted their invitation, and for a user who
    /// signs in only with a DID, a passkey or a recovery phrase.
    pub has_password: bool,
    pub has_recovery_phrase: bool,
    /// The address that the account can sign in with, and that password reset links go to.
    pub email: Option<EmailAddress>,
    /// Whether the user has shown that `email` is theirs. Only then can it reset the password.
    pub email_verified: bool,
    pub did: Option<Did>,
    /// The DID's handle, as verified at the last sign-in with that DID.
    pub handle: Option<Handle>,
    /// The gate roles that an admin assigned to the account.
    #[schema(value_type = Vec<RoleName>)]
    pub roles: Set<RoleName>,
    pub created_at: Timestamp,
}

#[derive(sqlx_macros::FromRow)]
pub(in crate::services::identity) struct AccountRow {
    pub id: AccountId,
    pub username: Username,
    display_name: Option<DisplayName>,
    time_zone: Option<ZoneName>,
    pub role: Role,
    pub state: AccountState,
    pub robot: Flag,
    pub email: Option<EmailAddress>,
    pub email_verified: Flag,
    pub did: Option<Did>,
    pub handle: Option<Handle>,
    did_checked_at: Timestamp,
    pub gate_roles: Set<RoleName>,
    pub password_hash: Option<String>,
    /// Incremented to invalidate the registry tokens that were issued for the password.
    pub password_epoch: i64,
    factor_setup_forced: Flag,
    pub has_factor: Flag,
    pub has_phrase: Flag,
    created_at: Timestamp,
}

/// Builds a `SELECT` of [`AccountRow`]s, followed by the given SQL.
macro_rules! select_accounts {
    ($rest:literal) => {
        concat!(
            "SELECT id, username, role, state, robot, email, email_verified, did, handle, password_hash, password_epoch,
                 factor_setup_forced, created_at, did_checked_at, gate_roles, display_name, time_zone,
                 (SELECT count(*) FROM recovery_phrases WHERE account_id = accounts.id) AS has_phrase,
                 factor_lost
                 + (SELECT count(*) FROM totp_factors WHERE account_id = accounts.id AND seed IS NOT NULL)
                 + (SELECT count(*) FROM passkeys WHERE account_id = accounts.id)
                 + (SELECT count(*) FROM email_factors WHERE account_id = accounts.id) AS has_factor
             FROM accounts ",
            $rest
        )
    };
}

pub(super) use select_accounts;

impl Account {
    /// Whether the account has no first factor other than its passkeys and its recovery phrase.
    pub fn is_passwordless(&self) -> bool {
        !self.has_password && self.did.is_none() && !self.robot
    }

    /// Whether nobody can sign in to the account yet, except through a link.
    pub fn is_unclaimed(&self) -> bool {
        self.is_passwordless()
            && !self.has_recovery_phrase
            && self.second_factor_setup_state != SetupState::Complete
    }
}

impl AccountRow {
    pub async fn by_id(db: impl AnyExecutor<'_>, id: &AccountId) -> Result<Option<Self>> {
        Ok(sqlx::query_as(select_accounts!("WHERE id = $1")).bind(id).fetch_optional(db).await?)
    }

    pub async fn by_name(db: impl AnyExecutor<'_>, name: &Username) -> Result<Option<Self>> {
        let query = sqlx::query_as(select_accounts!("WHERE username = $1"));
        Ok(query.bind(name).fetch_optional(db).await?)
    }

    /// Whether an emailed link may replace the password. After a reset of the second factors it may not,
    /// because the mailbox alone would then be enough to enrol a new factor.
    pub fn can_reset_by_email(&self) -> bool {
        let awaits_a_factor = self.factor_setup_forced.0 && !self.has_factor.0;
        self.is_active()
            && self.password_hash.is_some()
            && self.email_verified.0
            && !awaits_a_factor
    }

    /// Finds the account by what its owner types to sign in: a username or an email address.
    pub async fn by_login(db: impl AnyExecutor<'_>, login: &LoginName) -> Result<Option<Self>> {
        match login {
            LoginName::Username(name) => Self::by_name(db, name).await,
            LoginName::Email(address) => Ok(sqlx::query_as(select_accounts!("WHERE email = $1"))
                .bind(address)
                .fetch_optional(db)
                .await?),
        }
    }

    pub async fn by_did(db: impl AnyExecutor<'_>, did: &Did) -> Result<Option<Self>> {
        Ok(sqlx::query_as(select_accounts!("WHERE did = $1")).bind(did).fetch_optional(db).await?)
    }

    /// Locks and reads an account. Code that issues or revokes the account's credentials must take
    /// this lock, so that no credential is issued from another that is being revoked concurrently.
    pub async fn lock(tx: &mut Tx, id: &AccountId) -> Result<Self> {
        tx.lock(id).await?;
        Self::by_id(tx.db(), id).await?.ok_or_else(|| Error::not_found("account"))
    }

    pub fn is_active(&self) -> bool {
        self.state == AccountState::Active
    }

    pub fn is_passwordless(&self) -> bool {
        self.password_hash.is_none() && self.did.is_none() && !self.robot.0
    }

    pub fn without_factors(self) -> Self {
        Self { has_factor: Flag(false), ..self }
    }

    pub fn signs_in_by_phrase(&self) -> bool {
        self.is_passwordless() && self.has_phrase.0
    }

    /// Whether nobody can sign in to the account yet, except through a link.
    pub fn is_unclaimed(&self) -> bool {
        self.is_passwordless() && !self.has_factor.0 && !self.has_phrase.0
    }

    /// Builds the principal for an access token or a registry password. Unlike a session, these
    /// have no authentication time from which trust could decay.
    pub fn principal(&self, credential: Credential) -> Sealed<Principal> {
        let method = if matches!(credential, Credential::Password { .. }) {
            AuthMethod::Password
        } else {
            AuthMethod::Token
        };
        // Treat a robot as having a second factor: it cannot enrol one, and only an admin can
        // create its tokens.
        let assurance = Assurance {
            has_second_factor: self.robot.0,
            ..self.assurance(method, Timestamp::LONG_AGO)
        };
        self.principal_with(credential, assurance)
    }

    pub fn principal_with(
        &self,
        credential: Credential,
        assurance: Assurance,
    ) -> Sealed<Principal> {
        seal(Principal {
            account_id: self.id.clone(),
            username: self.username.clone(),
            role: self.role,
            did: self.did.clone(),
            handle: self.handle.clone(),
            roles: self.gate_roles.clone(),
            credential,
            assurance,
        })
    }

    pub fn assurance(&self, method: AuthMethod, at: Timestamp) -> Assurance {
        let did_checked_at = self.did.as_ref().map(|_| self.did_checked_at);
        Assurance { did_checked_at, ..Assurance::new(method, at) }
    }
}

impl Identity {
    /// Returns the account that the permit applies to.
    pub async fn account<A: Ability<Facts = AccountFacts>>(
        &self,
        permit: &Permit<A>,
    ) -> Result<Account> {
        let row = AccountRow::by_id(self.context.store.reader(), &permit.account_id).await?;
        row.map(|row| self.describe(row)).ok_or_else(|| Error::not_found("account"))
    }

    /// Looks up an account by username. It checks no permit, so the caller must already have
    /// authorized the request.
    pub async fn find(&self, username: &Username) -> Result<Account> {
        let row = AccountRow::by_name(self.context.store.reader(), username).await?;
        row.map(|row| self.describe(row)).ok_or_else(|| Error::not_found("account"))
    }

    pub async fn find_by_did(&self, did: &Did) -> Result<Option<Account>> {
        Ok(AccountRow::by_did(self.context.store.reader(), did)
            .await?
            .map(|row| self.describe(row)))
    }

    pub(in crate::services::identity) fn describe(&self, row: AccountRow) -> Account {
        Account {
            second_factor_setup_state: self.setup_state(&row),
            id: row.id,
            username: row.username,
            display_name: row.display_name,
            time_zone: row.time_zone,
            has_recovery_phrase: row.has_phrase.0,
            role: row.role,
            account_state: row.state,
            robot: row.robot.0,
            has_password: row.password_hash.is_some(),
            email: row.email,
            email_verified: row.email_verified.0,
            did: row.did,
            handle: row.handle,
            roles: row.gate_roles,
            created_at: row.created_at,
        }
    }

    pub(in crate::services::identity) fn setup_state(&self, row: &AccountRow) -> SetupState {
        if row.has_factor.0 {
            SetupState::Complete
        } else if self.needs_factor(row) || (row.factor_setup_forced.0 && !row.robot.0) {
            SetupState::Required
        } else {
            SetupState::NotRequired
        }
    }

    /// Whether the settings or the account's roles require it to have a second factor.
    pub(in crate::services::identity) fn needs_factor(&self, row: &AccountRow) -> bool {
        let settings = &self.context.settings;
        let by_setting = match &settings.second_factor_required_for {
            Some(roles) => roles.contains(&row.role),
            None => row.password_hash.is_some(),
        };
        let by_role =
            || row.role == Role::Admin || settings.gate.roles.need_a_factor(row.gate_roles.iter());
        !row.robot.0 && (by_setting || by_role())
    }

    /// Returns the second-factor step that a session must still complete, if any. It is computed on
    /// each load, so a new factor or role also restricts sessions that are already open.
    pub(in crate::services::identity) fn pending_step(
        &self,
        row: &AccountRow,
        session_is_verified: bool,
    ) -> Option<PendingStep> {
        match self.setup_state(row) {
            SetupState::Required => Some(PendingStep::Setup),
            SetupState::Complete if !session_is_verified => Some(PendingStep::Verification),
            SetupState::Complete | SetupState::NotRequired => None,
        }
    }
}
