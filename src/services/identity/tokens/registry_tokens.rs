//! Registry tokens: the short-lived JWTs of Docker's token authentication.
//!
//! Each token records the password or access token that it was issued for. That credential is
//! looked up on every request, so revoking it also stops registry tokens that have not expired.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use secrecy::{ExposeSecret, SecretString};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::error::{Code, Error, Result};
use crate::platform::audit::{Action, Entry, Outcome};
use crate::platform::jose::{Jwt, TokenKind};
use crate::policy::{Actor, Credential, Principal, RepositoryAction, Scope, Scopes, Sealed};
use crate::services::identity::Identity;
use crate::services::identity::authenticate::{Lookup, invalid_token};
use crate::services::identity::secret::{Hash, Kind};
use crate::services::identity::throttle::Attempt;
use crate::types::{
    AccountId, AtIdentifier, NamePattern, Set, Timestamp, TokenId, Username, random, reveal,
};

/// The `service` parameter of the registry's `WWW-Authenticate` challenge, and therefore the
/// audience of registry tokens.
pub const SERVICE: &str = TokenKind::Registry.audience();
const LIFETIME: Duration = Duration::from_secs(15 * 60);

/// The credentials given to `docker login`. An OAuth 2 refresh token is treated as an access token
/// with no username.
pub struct RegistryLogin {
    pub username: Option<String>,
    pub secret: SecretString,
}

impl RegistryLogin {
    pub fn is_password(&self) -> bool {
        self.username.is_some()
            && Kind::of(self.secret.expose_secret().trim()).is_none()
            && self.as_jwt().is_none()
    }

    fn as_jwt(&self) -> Option<Jwt<'_>> {
        Jwt::parse(self.secret.expose_secret().trim()).ok()
    }
}

#[derive(Serialize, ToSchema)]
pub struct RegistryToken {
    #[serde(serialize_with = "reveal")]
    #[schema(value_type = String)]
    token: SecretString,
    /// The same value as `token`, under the name that OAuth 2 clients expect.
    #[serde(serialize_with = "reveal")]
    #[schema(value_type = String)]
    access_token: SecretString,
    expires_in: u64,
    issued_at: Timestamp,
}

#[derive(Serialize, Deserialize)]
struct Claims {
    iss: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    sub: Option<AccountId>,
    #[serde(skip_serializing_if = "Option::is_none")]
    parent: Option<Parent>,
    iat: i64,
    exp: i64,
    jti: String,
    access: Vec<Access>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Parent {
    Token(TokenId),
    PasswordEpoch(i64),
}

#[derive(Serialize, Deserialize)]
#[serde(tag = "type", rename = "repository")]
struct Access {
    name: NamePattern,
    actions: Set<RepositoryAction>,
}

/// The cached contents of a registry token whose signature has been verified.
pub(in crate::services::identity) struct VerifiedRegistryToken {
    parent: Option<Lookup>,
    access: Arc<Scopes>,
    expires_at: Timestamp,
    pub weight: usize,
}

impl Identity {
    pub async fn registry_sign_in(
        self: &Arc<Self>,
        login: RegistryLogin,
        address: IpAddr,
    ) -> Result<Actor> {
        if let Some(jwt) = login.as_jwt() {
            return self.sign_in_ci_job(&jwt).await;
        }
        let is_password = login.is_password();
        let principal = match login.username {
            Some(username) if is_password => {
                let (action, password) = (Action::RegistrySignIn, login.secret);
                let attempt = Attempt {
                    actor: Actor::Anonymous,
                    action,
                    username,
                    password,
                    address,
                    as_only_factor: true,
                };
                let account = self.check_password(attempt).await?;
                account.map(|it| it.principal(Credential::Password { epoch: it.password_epoch }))
            }
            username => self.check_access_token(username, &login.secret).await?,
        };
        let actor = principal.map(Actor::Account).ok_or_else(|| {
            Error::new(
                Code::InvalidCredentials,
                "sign-in failed: check the username and the secret; accounts with a second factor \
                 use an access token in place of the password",
            )
        })?;
        let reason = if is_password { "password" } else { "access_token" };
        self.context.audit.record_batched(Entry::new(
            &actor,
            Action::RegistrySignIn,
            Outcome::Allowed,
            reason,
        ));
        Ok(actor)
    }

    /// Checks an access token given to `docker login`. This is not throttled: tokens cannot be
    /// guessed, and one CI job with a stale token would otherwise lock out the other jobs.
    async fn check_access_token(
        &self,
        username: Option<String>,
        secret: &SecretString,
    ) -> Result<Option<Sealed<Principal>>> {
        let is_named = |principal: &Principal| {
            username.is_none_or(|name| match AtIdentifier::pasted(&name) {
                Ok(AtIdentifier::Did(did)) => principal.did == Some(did),
                // Accept any handle. The token alone authenticates the caller, and a saved login
                // must keep working after the account's handle changes.
                Ok(AtIdentifier::Handle(_)) => principal.did.is_some(),
                Err(_) => name.parse::<Username>().as_ref() == Ok(&principal.username),
            })
        };
        match self.principal(Lookup::Token(Hash::of(secret.expose_secret().trim()))).await {
            Ok(principal) if is_named(&principal) => return Ok(Some(principal)),
            Err(error) if error.code() != Code::InvalidToken => return Err(error),
            Err(error) if error.denial().is_some() => {
                let refusal = Error::new(
                    Code::InvalidCredentials,
                    format!("sign-in failed: {}", error.message()),
                );
                return Err(error.disguised_as(refusal));
            }
            _ => {}
        }
        let (anonymous, action) = (&Actor::Anonymous, Action::RegistrySignIn);
        self.context.audit.record_batched(Entry::new(
            anonymous,
            action,
            Outcome::Denied,
            "invalid_token",
        ));
        Ok(None)
    }

    pub fn issue_registry_token(&self, actor: &Actor, access: &Scopes) -> Result<RegistryToken> {
        let parent = match actor.principal().map(|principal| &principal.credential) {
            None => None,
            Some(Credential::Token { id, .. }) => Some(Parent::Token(id.clone())),
            Some(Credential::Password { epoch }) => Some(Parent::PasswordEpoch(*epoch)),
            Some(Credential::Session { .. }) => return Err(invalid_token()),
        };
        let access = access.iter().cloned().filter_map(|scope| match scope {
            Scope::Repository(name, actions) => Some(Access { name, actions }),
            _ => None,
        });
        let now = self.context.now();
        let claims = Claims {
            iss: SERVICE.to_owned(),
            sub: actor.account_id().cloned(),
            parent,
            iat: now.seconds(),
            exp: (now + LIFETIME).seconds(),
            jti: random::text::<10>(),
            access: access.collect(),
        };
        let token =
            SecretString::from(self.context.keys.signing.sign(TokenKind::Registry, &claims)?);
        let (expires_in, issued_at) =
            (LIFETIME.as_secs(), Timestamp::from_millis(claims.iat * 1000));
        Ok(RegistryToken { access_token: token.clone(), token, expires_in, issued_at })
    }

    pub async fn authenticate_registry_token(&self, jwt: &str) -> Result<Actor> {
        if Kind::of(jwt) == Some(Kind::AccessToken) {
            let message = "trade the access token for a registry token at /auth/token, with Basic";
            return Err(Error::new(Code::InvalidToken, message));
        }
        let verify =
            || async { self.verify_registry_token(jwt).map(Arc::new).ok_or_else(invalid_token) };
        let verified = self.registry_tokens.get(Hash::of(jwt), &[], verify).await?;
        if self.context.now() >= verified.expires_at {
            return Err(invalid_token());
        }
        let Some(parent) = &verified.parent else { return Ok(Actor::Anonymous) };
        Ok(Actor::RegistryClient(self.principal(parent.clone()).await?, verified.access.clone()))
    }

    fn verify_registry_token(&self, jwt: &str) -> Option<VerifiedRegistryToken> {
        let claims: Claims = self.context.keys.signing.verify(TokenKind::Registry, jwt)?;
        let parent = match claims.parent {
            None => None,
            Some(Parent::Token(id)) => Some(Lookup::TokenId(id)),
            Some(Parent::PasswordEpoch(epoch)) => Some(Lookup::Password(claims.sub?, epoch)),
        };
        let access = claims.access.into_iter().map(|it| Scope::Repository(it.name, it.actions));
        Some(VerifiedRegistryToken {
            parent,
            access: Arc::new(access.collect()),
            expires_at: Timestamp::from_millis(claims.exp.saturating_mul(1000)),
            weight: 2 * jwt.len(),
        })
    }
}
