//! Gate JWTs, which are for the services behind the gate, and their refresh tokens.
//!
//! A family is a chain of refresh tokens and the JWTs issued with them. Each family is a row in
//! `sessions`, so anything that ends an account's sessions also ends its families.
//!
//! A refresh token has a fixed part that identifies the family and a part that changes on every
//! refresh. A token with the right fixed part and the wrong changing part has been used before.
//! That means two parties hold it, so the whole family is revoked.

use std::time::Duration;

use secrecy::{ExposeSecret, SecretString};
use serde::{Deserialize, Serialize};
use serde_json::json;
use utoipa::ToSchema;

use crate::error::{Code, Error, Result};
use crate::platform::audit::{Action, Entry, Outcome};
use crate::platform::store::{Topic, Tx};
use crate::policy::{Actor, Carrier, GateFacts, Permit, can, scopes_by_role};
use crate::services::identity::Identity;
use crate::services::identity::accounts::account::AccountRow;
use crate::services::identity::authenticate::{invalid_token, session_of};
use crate::services::identity::secret::{Hash, Kind};
use crate::services::identity::sessions::{SessionRow, with_session};
use crate::types::{AccountId, Label, SessionId, Timestamp, random, reveal};

pub const JWT_LIFETIME: Duration = Duration::from_hours(24);
const FAMILY_LIFETIME: Duration = Duration::from_hours(30 * 24);
/// The most JWT families that an account can have. Creating another deletes the oldest.
const MAX_FAMILIES: i64 = 100;

#[derive(Default, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewJwt {
    /// Space-separated scopes. Defaults to every scope that the account's roles grant.
    scope: Option<Label>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Refresh {
    #[schema(value_type = String, format = Password)]
    refresh_token: SecretString,
}

#[derive(Serialize, ToSchema)]
pub struct IssuedJwt {
    #[serde(serialize_with = "reveal")]
    #[schema(value_type = String)]
    pub token: SecretString,
    /// A single-use token for getting the next JWT.
    #[serde(serialize_with = "reveal")]
    #[schema(value_type = String)]
    refresh_token: SecretString,
    token_type: &'static str,
    expires_in: u64,
    expires_at: Timestamp,
    scope: String,
}

#[derive(sqlx_macros::FromRow)]
struct Family {
    #[sqlx(flatten)]
    session: SessionRow,
    scope: Option<String>,
}

impl Identity {
    pub async fn issue_jwt(
        &self,
        permit: &Permit<can::IssueJwt>,
        new: NewJwt,
    ) -> Result<IssuedJwt> {
        let held = self.scopes_of(permit.actor());
        let asked = new.scope.map(|scope| scope.to_string());
        if let Some(lacking) = asked
            .iter()
            .flat_map(|it| it.split_whitespace())
            .find(|it| !held.iter().any(|own| own == it))
        {
            return Err(Error::new(
                Code::InvalidScope,
                format!("scope: none of your roles gives {lacking}"),
            ));
        }
        self.begin_family(permit, asked, FAMILY_LIFETIME).await
    }

    /// Issues a gate JWT for a browser cookie. No refresh token is returned, so it cannot be
    /// renewed.
    pub async fn issue_browser_jwt(&self, permit: &Permit<can::IssueJwt>) -> Result<SecretString> {
        Ok(self.begin_family(permit, None, JWT_LIFETIME).await?.token)
    }

    pub async fn refresh_jwt(&self, Refresh { refresh_token }: Refresh) -> Result<IssuedJwt> {
        let spent = refresh_token.expose_secret().trim();
        let (name, _) = spent.rsplit_once('_').ok_or_else(invalid_token)?;
        let (mut tx, family_hash) = (self.context.store.begin().await?, Hash::of(name).column());
        let owner = sqlx::query_scalar(
            "SELECT account_id FROM sessions WHERE family_hash = $1 AND expires_at > $2",
        );
        let owner: Option<AccountId> =
            owner.bind(&family_hash).bind(self.context.now()).fetch_optional(tx.db()).await?;
        let account = AccountRow::lock(&mut tx, &owner.ok_or_else(invalid_token)?).await?;

        let next = next_token(name);
        let renewed: Option<Family> = sqlx::query_as(with_session!(
            "UPDATE sessions SET secret_hash = $1 WHERE family_hash = $2 AND secret_hash = $3 RETURNING scope,",
            ""
        ))
        .bind(Hash::of(next.expose_secret()).column())
        .bind(&family_hash)
        .bind(Hash::of(spent).column())
        .fetch_optional(tx.db())
        .await?;
        let Some(family) = renewed else {
            return self.revoke_reused_family(tx, &account, family_hash).await;
        };
        if !account.is_active() || self.pending_step(&account, family.session.verified.0).is_some()
        {
            return Err(invalid_token());
        }
        let (actor, issued) = self.sign_family_jwt(&account, family, next).await?;
        let entry = Entry::new(&actor, Action::JwtRefresh, Outcome::Allowed, "refresh_token");
        self.context.commit(tx, entry.on(&account.id)).await.map(|()| issued)
    }

    /// Creates a JWT family and issues its first JWT. The family copies the calling session's
    /// current authentication state: verified flag, method, time and network.
    async fn begin_family(
        &self,
        permit: &Permit<can::IssueJwt>,
        scope: Option<String>,
        lifetime: Duration,
    ) -> Result<IssuedJwt> {
        let (mut tx, now) = (self.context.store.begin().await?, self.context.now());
        let account = self.lock_own_account(&mut tx, permit).await?;
        let oldest = sqlx::query(
            "DELETE FROM sessions WHERE account_id = $1 AND carrier = 'jwt' AND id NOT IN (
                 SELECT id FROM sessions WHERE account_id = $1 AND carrier = 'jwt' ORDER BY created_at DESC, id LIMIT $2)",
        );
        if oldest.bind(&account.id).bind(MAX_FAMILIES - 1).execute(tx.db()).await?.rows_affected()
            > 0
        {
            tx.invalidate(Topic::ACCESS);
        }
        let name = Kind::Session(Carrier::Jwt).generate().expose_secret().to_owned();
        let first = next_token(&name);
        let family: Family = sqlx::query_as(with_session!(
            "INSERT INTO sessions (id, secret_hash, family_hash, scope, created_at, expires_at, carrier,
                 parent_id, account_id, label, verified, way, way_at, network, device_id)
             SELECT $1, $2, $3, $4, $5, $6, 'jwt', id, account_id, label, verified, way, way_at, network,
                 device_id
             FROM sessions WHERE id = $7 RETURNING scope,",
            ""
        ))
        .bind(SessionId::generate())
        .bind(Hash::of(first.expose_secret()).column())
        .bind(Hash::of(&name).column())
        .bind(scope)
        .bind(now)
        .bind(now + lifetime)
        .bind(session_of(permit)?)
        .fetch_one(tx.db())
        .await?;
        let entry = Entry::allowed(permit, Action::JwtCreate).on(&family.session.id);
        let (_, issued) = self.sign_family_jwt(&account, family, first).await?;
        self.context.commit(tx, entry.detail(&*issued.scope)).await.map(|()| issued)
    }

    async fn revoke_reused_family(
        &self,
        mut tx: Tx,
        account: &AccountRow,
        family_hash: Vec<u8>,
    ) -> Result<IssuedJwt> {
        let end = sqlx::query_scalar("DELETE FROM sessions WHERE family_hash = $1 RETURNING id");
        let id: SessionId =
            end.bind(family_hash).fetch_optional(tx.db()).await?.ok_or_else(invalid_token)?;
        tx.invalidate(Topic::ACCESS);
        let entry = Entry::by_server(Action::SessionRevoke, "refresh_token_reused");
        self.context.commit(tx, entry.on(&id).detail(&*account.username)).await?;
        let message =
            "that refresh token was used before, so its whole family has been ended; sign in again";
        Err(Error::new(Code::InvalidToken, message))
    }

    async fn sign_family_jwt(
        &self,
        account: &AccountRow,
        Family { session, scope }: Family,
        refresh_token: SecretString,
    ) -> Result<(Actor, IssuedJwt)> {
        let (now, origin) =
            (self.context.now().to_second(), self.context.settings.public_origin().to_string());
        let (family_id, expires_at) =
            (session.id.clone(), session.expires_at.min(now + JWT_LIFETIME).to_second());
        let principal = self.session_principal(account, session);
        let (proved_at, actor) = (principal.assurance.at, Actor::Account(principal));
        let mut scopes = self.scopes_of(&actor);
        scopes.retain(|held| {
            scope.as_ref().is_none_or(|asked| asked.split_whitespace().any(|it| it == held))
        });
        let scope = scopes.join(" ");
        let claims = json!({
            "iss": origin,
            "sub": account.did.as_deref().unwrap_or(&account.id),
            // Falling back to the username is safe: it has no dot, so it cannot be mistaken for
            // another user's handle.
            "handle": account.handle.as_deref().unwrap_or(&account.username),
            "username": account.username,
            "scope": scope,
            "sid": family_id,
            "jti": random::text::<10>(),
            "auth_time": proved_at.seconds(),
            "iat": now.seconds(),
            "exp": expires_at.seconds(),
        });
        let (token, expires_in) =
            (self.sign_jwt(&origin, claims).await?.into(), now.until(expires_at).as_secs());
        Ok((
            actor,
            IssuedJwt { token, refresh_token, token_type: "Bearer", expires_in, expires_at, scope },
        ))
    }

    fn scopes_of(&self, actor: &Actor) -> Vec<String> {
        let facts = GateFacts::new(Ok(Vec::new()), self.context.settings.gate.roles.clone());
        scopes_by_role(actor, &facts, self.context.now()).into_iter().map(str::to_owned).collect()
    }
}

fn next_token(family_name: &str) -> SecretString {
    format!("{family_name}_{}", random::text::<32>()).into()
}
