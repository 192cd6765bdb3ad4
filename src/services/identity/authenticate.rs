//! Resolves a session secret or an access token to an [`Actor`]. This runs on every request, so the
//! results are cached.

use super::Identity;
use super::accounts::account::AccountRow;
use super::secret::{Hash, Kind};
use super::sessions::SessionRow;
use crate::error::{Code, Error, Result};
use crate::platform::store::Topic;
use crate::policy::{Ability, Actor, Carrier, Credential, Permit, Principal, Scopes, Sealed};
use crate::types::{AccountId, SessionId, Timestamp, TokenId};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) enum Lookup {
    Session(Hash),
    Token(Hash),
    /// The JWT family (stored as a session row) that a gate JWT belongs to.
    Family(SessionId),
    /// The access token, or the robot entry in the settings, with this ID. Used for registry tokens
    /// and client certificates.
    TokenId(TokenId),
    /// The account and password epoch for which a registry token was issued.
    Password(AccountId, i64),
}

#[derive(Clone)]
pub(super) struct CachedPrincipal {
    principal: Sealed<Principal>,
    expires_at: Option<Timestamp>,
}

impl CachedPrincipal {
    pub fn weight(&self) -> usize {
        match &self.principal.credential {
            Credential::Token { scopes, .. } => scopes.len() * 400,
            Credential::Session { .. } | Credential::Password { .. } => 0,
        }
    }
}

pub(super) fn invalid_token() -> Error {
    Error::new(Code::InvalidToken, "the token is unknown, expired, revoked or of another kind")
}

pub(super) fn session_of<A: Ability>(permit: &Permit<A>) -> Result<&SessionId> {
    permit.actor().session_id().ok_or_else(invalid_token)
}

impl Identity {
    /// Authenticates a bearer credential, which must be a session secret or an access token.
    pub async fn authenticate(&self, bearer: &str) -> Result<Actor> {
        let lookup = match Kind::of(bearer).ok_or_else(invalid_token)? {
            Kind::Session(Carrier::Bearer) => Lookup::Session(Hash::of(bearer)),
            Kind::AccessToken => Lookup::Token(Hash::of(bearer)),
            _ => return Err(invalid_token()),
        };
        self.principal(lookup).await.map(Actor::Account)
    }

    pub async fn authenticate_cookie(&self, secret: &str, carrier: Carrier) -> Result<Actor> {
        if Kind::of(secret) != Some(Kind::Session(carrier)) {
            return Err(invalid_token());
        }
        self.principal(Lookup::Session(Hash::of(secret))).await.map(Actor::Account)
    }

    pub(super) async fn principal(&self, lookup: Lookup) -> Result<Sealed<Principal>> {
        let load = || async { self.load(&lookup).await?.ok_or_else(invalid_token) };
        let refusal = match self.credentials.get(lookup.clone(), &[Topic::ACCESS], load).await {
            Ok(found) if self.context.now().is_before(found.expires_at) => {
                return Ok(found.principal);
            }
            Err(error) if error.code() != Code::InvalidToken => error,
            _ => match &lookup {
                Lookup::Token(hash) => Box::pin(self.token_refusal(Some(*hash), None)).await?,
                Lookup::TokenId(id) => Box::pin(self.token_refusal(None, Some(id))).await?,
                Lookup::Session(_) | Lookup::Family(_) | Lookup::Password(..) => invalid_token(),
            },
        };
        Err(refusal)
    }

    async fn load(&self, lookup: &Lookup) -> Result<Option<CachedPrincipal>> {
        let db = self.context.store.reader();
        match lookup {
            Lookup::Session(hash) => self.load_session(SessionRow::by_hash(db, *hash).await?).await,
            Lookup::Family(id) => {
                let session = SessionRow::by_id(db, Some(id)).await?;
                self.load_session(session.filter(|it| it.carrier == Carrier::Jwt)).await
            }
            Lookup::TokenId(id) if let Some(robot) = self.configured_robot(id) => Ok(self
                .robot_principal(robot)
                .await?
                .map(|principal| CachedPrincipal { principal, expires_at: None })),
            Lookup::Token(hash) => self.load_token(Some(*hash), None).await,
            Lookup::TokenId(id) => self.load_token(None, Some(id)).await,
            Lookup::Password(account_id, epoch) => {
                self.on_active_account(account_id, None, |account| {
                    let is_valid = account.password_epoch == *epoch
                        && self.pending_step(account, false).is_none();
                    is_valid.then(|| account.principal(Credential::Password { epoch: *epoch }))
                })
                .await
            }
        }
    }

    async fn load_session(&self, session: Option<SessionRow>) -> Result<Option<CachedPrincipal>> {
        let Some(session) = session else { return Ok(None) };
        self.on_active_account(&session.account_id.clone(), Some(session.expires_at), |account| {
            Some(self.session_principal(account, session))
        })
        .await
    }

    async fn load_token(
        &self,
        hash: Option<Hash>,
        id: Option<&TokenId>,
    ) -> Result<Option<CachedPrincipal>> {
        let row: Option<(TokenId, AccountId, Scopes, Scopes, Option<Timestamp>)> = sqlx::query_as(
            "SELECT id, account_id, scopes, withheld_scopes, expires_at FROM access_tokens
             WHERE secret_hash = $1 OR id = $2",
        )
        .bind(hash.map(Hash::column))
        .bind(id)
        .fetch_optional(self.context.store.reader())
        .await?;
        let Some((id, account_id, scopes, withheld, expires_at)) = row else { return Ok(None) };
        let scopes = scopes.difference(&withheld).cloned().collect();
        self.on_active_account(&account_id, expires_at, |it| {
            Some(it.principal(Credential::Token { id, scopes }))
        })
        .await
    }

    async fn on_active_account(
        &self,
        account_id: &AccountId,
        expires_at: Option<Timestamp>,
        principal: impl FnOnce(&AccountRow) -> Option<Sealed<Principal>>,
    ) -> Result<Option<CachedPrincipal>> {
        let account = AccountRow::by_id(self.context.store.reader(), account_id).await?;
        Ok(account.filter(AccountRow::is_active).and_then(|account| {
            Some(CachedPrincipal { principal: principal(&account)?, expires_at })
        }))
    }
}
