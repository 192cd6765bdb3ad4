//! Signing in and out, and changing one's own password.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use secrecy::{ExposeSecret, SecretString};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::account::AccountRow;
use super::authenticate::invalid_token;
use super::secret::{Hash, Kind, reveal};
use super::throttle::Attempt;
use super::{Account, Identity};
use crate::audit::{Action, Entry, Outcome};
use crate::error::{Code, Error, Result};
use crate::policy::{Ability, AccountFacts, Actor, Credential, Gate, Permit, authorize, can};
use crate::store::{Topic, Tx};
use crate::types::{AccountId, Cursor, Flag, Page, PageRequest, SessionId, Timestamp};

const LIFETIME: Duration = Duration::from_secs(12 * 3600);

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Login {
    username: String,
    #[schema(value_type = String, format = Password)]
    password: SecretString,
}

#[derive(Serialize, ToSchema)]
pub struct SignedIn {
    /// The bearer token. It is shown only here.
    #[serde(serialize_with = "reveal")]
    #[schema(value_type = String)]
    token: SecretString,
    session_id: SessionId,
    expires_at: Timestamp,
    second_factor_verification_required: bool,
    account: Account,
}

#[derive(Serialize, ToSchema, sqlx::FromRow)]
pub struct Session {
    session_id: SessionId,
    /// Whether it is the one that asked.
    current: Flag,
    second_factor_verified: Flag,
    created_at: Timestamp,
    expires_at: Timestamp,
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
    pub async fn sign_in(self: &Arc<Self>, login: Login, address: IpAddr) -> Result<SignedIn> {
        let refused = || Error::new(Code::InvalidCredentials, "wrong username or password");
        let Login { username, password } = login;
        let action = Action::SignIn;
        let attempt = Attempt {
            actor: Actor::Anonymous,
            action,
            username,
            password,
            address,
            as_only_factor: false,
        };
        let checked = self.check_password(attempt).await?.ok_or_else(refused)?;

        let mut tx = self.base.store.begin().await?;
        let account = AccountRow::lock(&mut tx, &checked.id).await?;
        if account.password_epoch != checked.password_epoch {
            return Err(refused());
        }
        let (id, token, now) = (SessionId::generate(), Kind::Session.generate(), self.base.now());
        sqlx::query(
            "INSERT INTO sessions (id, account_id, secret_hash, verified, created_at, expires_at)
             VALUES ($1, $2, $3, 0, $4, $5)",
        )
        .bind(&id)
        .bind(&account.id)
        .bind(Hash::of(token.expose_secret()).column())
        .bind(now)
        .bind(now + LIFETIME)
        .execute(tx.db())
        .await?;

        let gate = self.gate(&account, false);
        let actor = Actor::Account(account.principal(Credential::Session { id: id.clone(), gate }));
        let entry = Entry::new(&actor, action, Outcome::Allowed, "password").on(&account.id);
        self.base.commit(tx, entry).await?;
        Ok(SignedIn {
            token,
            session_id: id,
            expires_at: now + LIFETIME,
            second_factor_verification_required: gate == Some(Gate::Verification),
            account: self.describe(account),
        })
    }

    pub async fn sign_out(&self, permit: &Permit<can::UseSession>) -> Result<()> {
        let id = permit.actor().session_id().ok_or_else(invalid_token)?;
        self.end_session(&permit.account_id, id, Entry::allowed(permit, Action::SignOut)).await
    }

    pub async fn revoke_session(
        &self,
        permit: &Permit<can::ManageCredentials>,
        id: &SessionId,
    ) -> Result<()> {
        self.end_session(&permit.account_id, id, Entry::allowed(permit, Action::SessionRevoke))
            .await
    }

    async fn end_session(
        &self,
        account_id: &AccountId,
        id: &SessionId,
        entry: Entry,
    ) -> Result<()> {
        let mut tx = self.base.store.begin().await?;
        AccountRow::lock(&mut tx, account_id).await?;
        sqlx::query("DELETE FROM sessions WHERE id = $1 AND account_id = $2 RETURNING id")
            .bind(id)
            .bind(account_id)
            .fetch_optional(tx.db())
            .await?
            .ok_or_else(|| Error::not_found("session"))?;
        tx.invalidate(Topic::ACCESS);
        self.base.commit(tx, entry.on(id)).await
    }

    pub async fn sessions(
        &self,
        permit: &Permit<can::ManageCredentials>,
        request: &PageRequest,
    ) -> Result<Page<Session>> {
        let query = sqlx::query_as(
            r#"SELECT id AS session_id, CASE WHEN id = $1 THEN 1 ELSE 0 END AS "current",
                   verified AS second_factor_verified, created_at, expires_at
               FROM sessions WHERE account_id = $2 AND expires_at > $3 AND (created_at, id) > ($4, $5)
               ORDER BY created_at, id LIMIT $6"#,
        )
        .bind(permit.actor().session_id())
        .bind(&permit.account_id)
        .bind(self.base.now());
        let position = |it: &Session| Cursor::created(it.created_at, &it.session_id);
        self.base.store.page(query, request, position).await
    }

    /// Keeps the session that asked, and ends the others.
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

        let mut tx = self.base.store.begin().await?;
        let account = self.lock_own_account(&mut tx, permit).await?;
        set_password(&mut tx, &account.id, &hash).await?;
        end_sessions(&mut tx, &account.id, permit.actor().session_id()).await?;
        self.base.commit(tx, Entry::allowed(permit, action)).await?;
        Ok(self.describe(account))
    }

    /// Locks the permit's account, and asks the policy again about the session as it is now.
    /// A request that races with a revocation must not leave a credential behind, nor one that
    /// races with a new factor replace it.
    pub(super) async fn lock_own_account<A: Ability<Facts = AccountFacts>>(
        &self,
        tx: &mut Tx,
        permit: &Permit<A>,
    ) -> Result<AccountRow> {
        let account = AccountRow::lock(tx, &permit.account_id).await?;
        if let Some(id) = permit.actor().session_id() {
            let verified =
                sqlx::query_scalar("SELECT verified FROM sessions WHERE id = $1").bind(id);
            let found = verified.fetch_optional(tx.db()).await?.filter(|_| account.is_active());
            let Flag(verified) = found.ok_or_else(invalid_token)?;
            let session =
                Credential::Session { id: id.clone(), gate: self.gate(&account, verified) };
            let facts = AccountFacts { account_id: account.id.clone() };
            authorize::<A>(&Actor::Account(account.principal(session)), facts, self.base.now())?;
        }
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

/// Ends everything that was obtained with the password, registry JWTs included.
pub(super) async fn end_sessions(
    tx: &mut Tx,
    account_id: &AccountId,
    except: Option<&SessionId>,
) -> Result<u64> {
    sqlx::query("UPDATE accounts SET password_epoch = password_epoch + 1 WHERE id = $1")
        .bind(account_id)
        .execute(tx.db())
        .await?;
    let ended = sqlx::query("DELETE FROM sessions WHERE account_id = $1 AND id <> $2")
        .bind(account_id)
        .bind(except.map_or("", |id| id))
        .execute(tx.db())
        .await?;
    tx.invalidate(Topic::ACCESS);
    Ok(ended.rows_affected())
}
