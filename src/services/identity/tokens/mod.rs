//! Access tokens: credentials for programs, which act as an account but only within their scopes.

pub(super) mod ended;
pub(super) mod jwt_keys;
pub(super) mod jwts;
pub(super) mod registry_tokens;

use std::time::Duration;

use secrecy::{ExposeSecret, SecretString};
use serde::{Deserialize, Serialize};
use sqlx::AnyExecutor;
use utoipa::ToSchema;

use super::Identity;
use super::accounts::account::AccountRow;
use super::secret::{Hash, Kind};
use crate::error::{Code, Error, Result};
use crate::platform::audit::{Action, Entry, Outcome};
use crate::platform::store::Tx;
use crate::policy::{
    Ability, AccountFacts, Credential, Permit, Principal, RobotFacts, Rule, Scope, Scopes,
    TeamRobotFacts, authorize, can,
};
use crate::types::{
    AccountId, Cursor, DeviceId, Expiry, Flag, Label, Page, PageRequest, Timestamp, TokenId, given,
    reveal,
};

const DEFAULT_LIFETIME: Duration = Duration::from_secs(90 * 24 * 3600);
const MAX_SCOPES: usize = 100;
const MAX_TOKENS: i64 = 2000;

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewToken {
    pub label: Option<Label>,
    #[schema(value_type = Vec<Scope>, example = json!(["repository:alice/*:pull,push"]))]
    pub scopes: Scopes,
    /// When the token expires. Defaults to 90 days from now; `null` means never.
    #[serde(default, deserialize_with = "given")]
    #[schema(value_type = Option<Timestamp>)]
    pub expires_at: Option<Option<Timestamp>>,
    /// Whether the calling device will keep the token. The portal then revokes the token only together
    /// with that device's other credentials.
    #[serde(default)]
    pub on_device: bool,
}

#[derive(Serialize, ToSchema, sqlx_macros::FromRow)]
pub struct Token {
    #[sqlx(rename = "id")]
    pub token_id: TokenId,
    pub label: Option<Label>,
    #[schema(value_type = Vec<Scope>)]
    pub scopes: Scopes,
    pub created_at: Timestamp,
    /// When the token was last used, accurate to within an hour.
    #[sqlx(rename = "used_at")]
    pub last_used_at: Option<Timestamp>,
    #[serde(flatten)]
    #[sqlx(rename = "expires_at")]
    pub expiry: Expiry,
    /// The device on which the token was created.
    pub device_id: Option<DeviceId>,
    pub on_device: Flag,
}

#[derive(Serialize, ToSchema)]
pub struct MintedToken {
    /// The token's secret. It is shown only in this response.
    #[serde(serialize_with = "reveal")]
    #[schema(value_type = String)]
    pub token: SecretString,
    #[serde(flatten)]
    pub record: Token,
}

macro_rules! with_token {
    ($before:literal, $after:literal) => {
        concat!(
            $before,
            " id, label, scopes, created_at, used_at, expires_at, device_id, on_device ",
            $after
        )
    };
}

impl Token {
    pub(super) async fn of_device(db: impl AnyExecutor<'_>, id: &DeviceId) -> Result<Vec<Self>> {
        let query = sqlx::query_as(with_token!(
            "SELECT",
            "FROM access_tokens WHERE device_id = $1 ORDER BY created_at, id"
        ));
        Ok(query.bind(id).fetch_all(db).await?)
    }

    pub fn is_capture_device(&self) -> bool {
        self.scopes.contains(&Scope::IncidentsCapture)
            && !self.scopes.contains(&Scope::IncidentsRead)
    }
}

/// The abilities that allow listing and revoking an account's tokens: the account owner's, an
/// operator's and, for a team's robot, a team admin's.
pub trait ManagesTokens: Ability {
    fn account(facts: &Self::Facts) -> &AccountId;
}

impl ManagesTokens for can::ManageCredentials {
    fn account(facts: &AccountFacts) -> &AccountId {
        &facts.account_id
    }
}

impl ManagesTokens for can::ManageAccount {
    fn account(facts: &AccountFacts) -> &AccountId {
        &facts.account_id
    }
}

impl ManagesTokens for can::ManageTeamRobot {
    fn account(facts: &TeamRobotFacts) -> &AccountId {
        &facts.account_id
    }
}

pub(super) fn check_scopes(scopes: &Scopes) -> Result<()> {
    match scopes.len() {
        1..=MAX_SCOPES => Ok(()),
        _ => Err(Error::invalid("scopes: a token needs from 1 to 100 of them")),
    }
}

impl Identity {
    pub async fn mint_token(
        &self,
        permit: &Permit<can::ManageCredentials>,
        new: NewToken,
    ) -> Result<MintedToken> {
        let mut tx = self.context.store.begin().await?;
        let minted = self.mint_token_in(&mut tx, permit, new).await?;
        tx.commit().await?;
        Ok(minted)
    }

    pub async fn mint_token_in(
        &self,
        tx: &mut Tx,
        permit: &Permit<can::ManageCredentials>,
        new: NewToken,
    ) -> Result<MintedToken> {
        let account = self.lock_own_account(tx, permit).await?;
        let device = sqlx::query_scalar("SELECT device_id FROM sessions WHERE id = $1")
            .bind(permit.actor().session_id());
        let device_id = device.fetch_optional(tx.db()).await?.flatten();
        self.insert_token(tx, &account, device_id, new, Entry::allowed(permit, Action::TokenCreate))
            .await
    }

    pub async fn mint_robot_token(
        &self,
        asker: &Permit<can::ManageAccount>,
        new: NewToken,
    ) -> Result<MintedToken> {
        let mut tx = self.context.store.begin().await?;
        let robot = AccountRow::lock(&mut tx, &asker.account_id).await?;
        let facts = RobotFacts { is_robot: robot.robot.0, scopes: new.scopes.clone() };
        let permit = authorize::<can::CreateRobotToken>(asker.actor(), facts, self.context.now())?;
        let entry = Entry::allowed(&permit, Action::TokenCreate);
        let minted = self.insert_token(&mut tx, &robot, None, new, entry).await?;
        tx.commit().await?;
        Ok(minted)
    }

    pub(super) async fn insert_token(
        &self,
        tx: &mut Tx,
        account: &AccountRow,
        device_id: Option<DeviceId>,
        new: NewToken,
        entry: Entry,
    ) -> Result<MintedToken> {
        let now = self.context.now();
        let expires_at = new.expires_at.unwrap_or(Some(now + DEFAULT_LIFETIME));
        now.check_expiry(expires_at)?;
        check_scopes(&new.scopes)?;
        tx.check_row_limit("access_tokens", "account_id", &account.id, MAX_TOKENS).await?;
        let token = Kind::AccessToken.generate();
        let insert = sqlx::query_as(with_token!(
            "INSERT INTO access_tokens
                 (id, account_id, secret_hash, label, scopes, created_at, expires_at, on_device, device_id)
             VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9) RETURNING",
            ""
        ));
        let record: Token = insert
            .bind(TokenId::generate())
            .bind(&account.id)
            .bind(Hash::of(token.expose_secret()).column())
            .bind(new.label)
            .bind(new.scopes)
            .bind(now)
            .bind(expires_at)
            .bind(Flag(new.on_device && device_id.is_some()))
            .bind(device_id)
            .fetch_one(tx.db())
            .await?;
        let detail = format!("{}: {}", account.username, record.scopes.join(" "));
        self.context.audit.record(tx, entry.on(&record.token_id).detail(detail)).await?;
        Ok(MintedToken { token, record })
    }

    pub async fn tokens<A: ManagesTokens>(
        &self,
        permit: &Permit<A>,
        request: &PageRequest,
    ) -> Result<Page<Token>> {
        let query = sqlx::query_as(with_token!(
            "SELECT",
            "FROM access_tokens WHERE account_id = $1 AND (created_at, id) > ($2, $3)
             ORDER BY created_at, id LIMIT $4"
        ))
        .bind(A::account(permit));
        let position = |token: &Token| Cursor::created(token.created_at, &token.token_id);
        self.context.store.page(query, request, position).await
    }

    pub async fn revoke_token<A: ManagesTokens>(
        &self,
        permit: &Permit<A>,
        id: &TokenId,
    ) -> Result<()> {
        self.delete_token(A::account(permit), id, Entry::allowed(permit, Action::TokenRevoke)).await
    }

    /// Revokes the session or access token that `secret` is. Having the secret is the only requirement, so
    /// a machine can sign out after its session has expired. An unknown secret is no error.
    pub async fn revoke_by_secret(&self, secret: &SecretString) -> Result<()> {
        let actor = match self.authenticate(secret.expose_secret().trim()).await {
            Err(error) if error.code() == Code::InvalidToken => return Ok(()),
            actor => actor?,
        };
        let Some(Principal { account_id, credential, .. }) = actor.principal() else {
            return Ok(());
        };
        let entry = |action| Entry::new(&actor, action, Outcome::Allowed, Rule::OwnAccount.name());
        match credential {
            Credential::Session { id, .. } => {
                self.end_session(account_id, id, None, entry(Action::SignOut)).await
            }
            Credential::Token { id, .. } => {
                self.delete_token(account_id, id, entry(Action::TokenRevoke)).await
            }
            Credential::Password { .. } => Ok(()),
        }
    }

    async fn delete_token(&self, account_id: &AccountId, id: &TokenId, entry: Entry) -> Result<()> {
        let mut tx = self.context.store.begin().await?;
        sqlx::query("SELECT id FROM access_tokens WHERE id = $1 AND account_id = $2")
            .bind(id)
            .bind(account_id)
            .fetch_optional(tx.db())
            .await?
            .ok_or_else(|| Error::not_found("token"))?;
        self.end_tokens(&mut tx, "id = $1", id).await?;
        self.context.commit(tx, entry.on(id)).await
    }
}
