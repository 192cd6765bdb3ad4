//! Sessions: signing in and out, listing and revoking sessions, and changing one's own password.

pub(super) mod device_flow;
mod drafts;
pub(super) mod step_up;

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use secrecy::{ExposeSecret, SecretString};
use serde::{Deserialize, Serialize};
use sqlx::AnyExecutor;
use utoipa::ToSchema;

use super::accounts::account::AccountRow;
use super::authenticate::invalid_token;
use super::challenges::Purpose;
use super::devices::link_passkey;
use super::secret::{Hash, Kind};
use super::throttle::Attempt;
use super::{Account, Identity};
use crate::error::{Code, Error, Result};
use crate::platform::audit::{Action, Entry, Outcome};
use crate::platform::store::{Topic, Tx};
use crate::policy::{
    Ability, AccountFacts, Actor, Assurance, AuthMethod, Carrier, Credential, PendingStep, Permit,
    Principal, Sealed, authorize, can,
};
use crate::services::seal;
use crate::types::{
    AccountId, Cursor, Flag, Label, Page, PageRequest, SessionId, Timestamp, reveal,
};

pub const SESSION_LIFETIME: Duration = Duration::from_secs(12 * 3600);

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Login {
    pub username: String,
    #[schema(value_type = String, format = Password)]
    pub password: SecretString,
}

/// Details of the client that is opening a session: how it will present the session, the label
/// shown in the account's session list, its IP address, and the key that identifies its device.
pub struct SessionOrigin {
    pub carrier: Carrier,
    pub label: Option<Label>,
    pub address: IpAddr,
    pub device_key: Option<String>,
}

/// How the user authenticated when opening a session.
#[derive(Clone, Copy)]
pub(super) enum SignInMethod<'a> {
    Password,
    Passkey {
        credential_id: &'a [u8],
    },
    /// A single-use link opened the first session of an account that has no credential yet.
    Link,
    /// If the recovery phrase is not enough by itself, it counts as one factor.
    Phrase {
        is_enough: bool,
    },
    /// The user authenticated at the PDS of the account's DID. Like a password, this counts as one
    /// factor.
    Did,
    /// Another session approved a device flow request. The new session does not count as recently
    /// verified, so an attacker who tricks a user into approving cannot change the user's factors.
    Approval {
        by_verified_session: bool,
    },
}

#[derive(Serialize, ToSchema)]
pub struct SignedIn {
    /// The bearer token. It is shown only in this response.
    #[serde(serialize_with = "reveal")]
    #[schema(value_type = String)]
    pub token: SecretString,
    #[serde(flatten)]
    pub session: OpenedSession,
}

#[derive(Serialize, ToSchema)]
pub struct OpenedSession {
    session_id: SessionId,
    pub expires_at: Timestamp,
    second_factor_verification_required: bool,
    pub account: Account,
}

#[derive(Serialize, ToSchema, sqlx_macros::FromRow)]
pub struct Session {
    pub session_id: SessionId,
    /// Whether this is the session that made the request.
    pub current: Flag,
    pub second_factor_verified: Flag,
    pub carrier: Carrier,
    /// The name that the browser or program reported for itself. It is not verified.
    pub label: Option<Label>,
    pub created_at: Timestamp,
    pub expires_at: Timestamp,
}

#[derive(sqlx_macros::FromRow)]
pub(super) struct SessionRow {
    pub id: SessionId,
    pub account_id: AccountId,
    pub carrier: Carrier,
    pub verified: Flag,
    proved_at: Timestamp,
    approved: Flag,
    /// The method of the session's latest authentication, which happened at `way_at`.
    way: AuthMethod,
    way_at: Timestamp,
    network: i64,
    pub expires_at: Timestamp,
}

/// Builds a SQL statement with the columns of a [`SessionRow`] between two fragments.
macro_rules! with_session {
    ($before:literal, $after:literal) => {
        concat!(
            $before,
            " id, account_id, carrier, verified, proved_at, approved, way, way_at, network, expires_at ",
            $after
        )
    };
}

pub(super) use with_session;

impl SessionRow {
    pub async fn by_hash(db: impl AnyExecutor<'_>, hash: Hash) -> Result<Option<Self>> {
        let query = sqlx::query_as(with_session!("SELECT", "FROM sessions WHERE secret_hash = $1"));
        Ok(query.bind(hash.column()).fetch_optional(db).await?)
    }

    pub async fn by_id(db: impl AnyExecutor<'_>, id: Option<&SessionId>) -> Result<Option<Self>> {
        let query = sqlx::query_as(with_session!("SELECT", "FROM sessions WHERE id = $1"));
        Ok(query.bind(id).fetch_optional(db).await?)
    }
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct PasswordChange {
    #[schema(value_type = String, format = Password)]
    current_password: SecretString,
    #[schema(value_type = String, format = Password)]
    new_password: SecretString,
}

impl Identity {
    pub async fn sign_in(
        self: &Arc<Self>,
        login: Login,
        address: IpAddr,
        origin: SessionOrigin,
    ) -> Result<SignedIn> {
        let refused = || Error::new(Code::InvalidCredentials, "wrong username or password");
        let Login { username, password } = login;
        let attempt = Attempt {
            actor: Actor::Anonymous,
            action: Action::SignIn,
            username,
            password,
            address,
            as_only_factor: false,
        };
        let checked = self.check_password(attempt).await?.ok_or_else(refused)?;

        let mut tx = self.context.store.begin().await?;
        let account = AccountRow::lock(&mut tx, &checked.id).await?;
        if account.password_epoch != checked.password_epoch {
            return Err(refused());
        }
        self.open_session(tx, account, origin, SignInMethod::Password).await
    }

    /// Creates a session and commits `tx`, which must hold the account's lock.
    pub(super) async fn open_session(
        &self,
        mut tx: Tx,
        account: AccountRow,
        origin: SessionOrigin,
        method: SignInMethod<'_>,
    ) -> Result<SignedIn> {
        let device_id = self.register_device(&mut tx, &account.id, &origin).await?;
        let SessionOrigin { carrier, label, address, .. } = origin;
        let (token, now) = (Kind::Session(carrier).generate(), self.context.now());
        let never = Timestamp::LONG_AGO;
        let (auth_method, verified, proved_at) = match method {
            SignInMethod::Password | SignInMethod::Phrase { is_enough: false } => {
                (AuthMethod::Password, false, never)
            }
            SignInMethod::Phrase { is_enough: true } => (AuthMethod::RecoveryCode, true, now),
            SignInMethod::Link => (AuthMethod::Email, false, never),
            SignInMethod::Did => (AuthMethod::Pds, false, never),
            SignInMethod::Passkey { .. } => (AuthMethod::Passkey, true, now),
            SignInMethod::Approval { by_verified_session } => {
                (AuthMethod::Approval, by_verified_session, never)
            }
        };
        let row: SessionRow = sqlx::query_as(with_session!(
            "INSERT INTO sessions
                 (id, account_id, secret_hash, carrier, label, verified, proved_at, approved,
                  created_at, expires_at, way, way_at, network, device_id)
             VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $9, $12, $13) RETURNING",
            ""
        ))
        .bind(SessionId::generate())
        .bind(&account.id)
        .bind(Hash::of(token.expose_secret()).column())
        .bind(carrier)
        .bind(label)
        .bind(Flag(verified))
        .bind(proved_at)
        .bind(Flag(matches!(method, SignInMethod::Approval { .. })))
        .bind(now)
        .bind(now + SESSION_LIFETIME)
        .bind(auth_method)
        .bind(self.network_of(&account.id, address))
        .bind(device_id)
        .fetch_one(tx.db())
        .await?;
        if let SignInMethod::Passkey { credential_id } = method {
            link_passkey(&mut tx, &row.id, credential_id).await?;
        }

        let (session_id, expires_at) = (row.id.clone(), row.expires_at);
        let actor = Actor::Account(self.session_principal(&account, row));
        let entry = Entry::new(&actor, Action::SignIn, Outcome::Allowed, auth_method.name())
            .on(&account.id);
        self.context.commit(tx, entry).await?;
        let session = OpenedSession {
            session_id,
            expires_at,
            second_factor_verification_required: actor.pending_step()
                == Some(PendingStep::Verification),
            account: self.describe(account),
        };
        Ok(SignedIn { token, session })
    }

    pub(super) fn session_principal(
        &self,
        account: &AccountRow,
        session: SessionRow,
    ) -> Sealed<Principal> {
        let assurance = Assurance {
            has_second_factor: session.verified.0 && account.has_factor.0,
            // An unclaimed account has nothing to step up with, so its holder would be locked out.
            minimum: if account.is_unclaimed() { 0 } else { self.context.settings.trust_minimum },
            ..account.assurance(session.way, session.way_at)
        };
        let credential = Credential::Session {
            id: session.id,
            carrier: session.carrier,
            pending_step: self.pending_step(account, session.verified.0),
            proved_at: (account.has_factor.0 || account.signs_in_by_phrase() || session.approved.0)
                .then_some(session.proved_at),
            network: session.network,
        };
        account.principal_with(credential, assurance)
    }

    /// Ends the caller's session and the JWT families created from it or, if the caller presented a
    /// JWT, that JWT's family. Also ends the family of the JWT in `cookie`, which may come from an
    /// earlier session because the JWT cookie outlives the session that created it.
    pub async fn sign_out(
        &self,
        permit: &Permit<can::Identify>,
        cookie: Option<&str>,
    ) -> Result<()> {
        let session = permit.actor().behind_jwt();
        let id = session.session_id().ok_or_else(invalid_token)?;
        let cookie_family = match cookie {
            Some(jwt) => self
                .authenticate_jwt(jwt)
                .await
                .ok()
                .map(|it| it.behind_jwt().session_id().cloned()),
            None => None,
        };
        self.end_session(
            &permit.account_id,
            id,
            cookie_family.flatten(),
            Entry::allowed(permit, Action::SignOut),
        )
        .await
    }

    pub async fn revoke_session(
        &self,
        permit: &Permit<can::ManageCredentials>,
        id: &SessionId,
    ) -> Result<()> {
        self.end_session(
            &permit.account_id,
            id,
            None,
            Entry::allowed(permit, Action::SessionRevoke),
        )
        .await
    }

    pub(super) async fn end_session(
        &self,
        account_id: &AccountId,
        id: &SessionId,
        family: Option<SessionId>,
        entry: Entry,
    ) -> Result<()> {
        let mut tx = self.context.store.begin().await?;
        AccountRow::lock(&mut tx, account_id).await?;
        let end = sqlx::query(
            "DELETE FROM sessions WHERE account_id = $1 AND (id IN ($2, $3) OR parent_id = $2)",
        );
        if end.bind(account_id).bind(id).bind(family).execute(tx.db()).await?.rows_affected() == 0 {
            return Err(Error::not_found("session"));
        }
        tx.invalidate(Topic::ACCESS);
        self.context.commit(tx, entry.on(id)).await
    }

    pub async fn sessions(
        &self,
        permit: &Permit<can::ManageCredentials>,
        request: &PageRequest,
    ) -> Result<Page<Session>> {
        let query = sqlx::query_as(
            r#"SELECT id AS session_id, CASE WHEN id = $1 THEN 1 ELSE 0 END AS "current",
                   verified AS second_factor_verified, carrier, label, created_at, expires_at
               FROM sessions WHERE account_id = $2 AND expires_at > $3 AND (created_at, id) > ($4, $5)
               ORDER BY created_at, id LIMIT $6"#,
        )
        .bind(permit.actor().session_id())
        .bind(&permit.account_id)
        .bind(self.context.now());
        let position = |it: &Session| Cursor::created(it.created_at, &it.session_id);
        self.context.store.page(query, request, position).await
    }

    /// Changes the caller's password, and ends all of the account's sessions except the caller's.
    pub async fn change_password(
        self: &Arc<Self>,
        permit: &Permit<can::ManageCredentials>,
        change: PasswordChange,
        address: IpAddr,
    ) -> Result<Account> {
        let action = Action::PasswordChange;
        let username = permit.actor().principal().ok_or_else(invalid_token)?.username.to_string();
        let password = change.current_password;
        self.check_password(Attempt {
            actor: permit.actor().clone(),
            action,
            username,
            password,
            address,
            as_only_factor: false,
        })
        .await?
        .ok_or_else(|| Error::new(Code::InvalidCredentials, "current_password is wrong"))?;
        let hash = self.passwords.hash_new(&change.new_password).await?;

        let mut tx = self.context.store.begin().await?;
        let account = self.lock_own_account(&mut tx, permit).await?;
        set_password(&mut tx, &account.id, &hash).await?;
        end_sessions(&mut tx, &account.id, permit.actor().session_id()).await?;
        self.context.commit(tx, Entry::allowed(permit, action)).await?;
        Ok(self.describe(account))
    }

    /// Locks the permit's account and authorizes again with the session's current state. This
    /// closes two races: a request must not create a credential while its session is being revoked,
    /// and must not replace a factor that another request has just enrolled.
    pub(super) async fn lock_own_account<A: Ability<Facts = AccountFacts>>(
        &self,
        tx: &mut Tx,
        permit: &Permit<A>,
    ) -> Result<AccountRow> {
        self.recheck::<A>(tx, permit).await
    }

    /// Locks the permit's account and authorizes the session's current state for ability `A`, which
    /// may differ from the permit's. Use it when a request needs a further ability partway through.
    pub(super) async fn recheck<A: Ability<Facts = AccountFacts>>(
        &self,
        tx: &mut Tx,
        permit: &Permit<impl Ability<Facts = AccountFacts>>,
    ) -> Result<AccountRow> {
        let account = AccountRow::lock(tx, &permit.account_id).await?;
        let actor = match permit.actor().session_id() {
            None => permit.actor().clone(),
            id => {
                let session = SessionRow::by_id(tx.db(), id).await?.filter(|_| account.is_active());
                let current = self.session_principal(&account, session.ok_or_else(invalid_token)?);
                let mut principal = Principal::clone(&current);
                principal.assurance.has_moved =
                    permit.actor().assurance().is_some_and(|it| it.has_moved);
                Actor::Account(seal(principal))
            }
        };
        authorize::<A>(
            &actor,
            AccountFacts { account_id: account.id.clone() },
            self.context.now(),
        )?;
        Ok(account)
    }
}

pub(super) async fn set_password(tx: &mut Tx, account_id: &AccountId, hash: &str) -> Result<()> {
    sqlx::query("UPDATE accounts SET password_hash = $1 WHERE id = $2 AND robot = 0 RETURNING id")
        .bind(hash)
        .bind(account_id)
        .fetch_optional(tx.db())
        .await?
        .map(drop)
        .ok_or_else(|| Error::invalid("a robot account has tokens only, and no password"))
}

/// Revokes everything obtained with the password: all sessions but `except`, registry tokens (by
/// incrementing the password epoch), and any link that could set a new password. Returns
/// the number of sessions ended.
pub(super) async fn end_sessions(
    tx: &mut Tx,
    account_id: &AccountId,
    except: Option<&SessionId>,
) -> Result<u64> {
    sqlx::query("UPDATE accounts SET password_epoch = password_epoch + 1 WHERE id = $1")
        .bind(account_id)
        .execute(tx.db())
        .await?;
    Purpose::Invitation.delete_for_account(tx, account_id).await?;
    Purpose::PasswordReset.delete_for_account(tx, account_id).await?;
    let ended = sqlx::query("DELETE FROM sessions WHERE account_id = $1 AND id <> $2")
        .bind(account_id)
        .bind(except.map_or("", |id| id))
        .execute(tx.db())
        .await?;
    tx.invalidate(Topic::ACCESS);
    Ok(ended.rows_affected())
}
