//! The OAuth authorization code flow: obtains, refreshes and revokes grants.

use std::time::Duration;

use secrecy::{ExposeSecret, SecretString};
use serde::{Deserialize, Serialize};
use url::Url;

use super::client::{missing_scope, scope};
use super::discovery::AuthServer;
use super::dpop::sha256_base64url;
use super::{Grant, OAuth};
use crate::error::{Code, Error, Result};
use crate::platform::net::{Answer, is_error_name};
use crate::protocol::atproto::keys::JwtKey;
use crate::types::{AtIdentifier, Did, random};

/// The state of an authorization in progress, stored while the user signs in at their own server.
#[derive(Serialize, Deserialize)]
pub struct Pending {
    did: Did,
    pds: Url,
    server: AuthServer,
    key: JwtKey,
    verifier: String,
}

/// The query parameters with which the authorization server redirects the user back to Purser.
#[derive(Deserialize)]
pub struct Callback {
    #[serde(default)]
    pub state: String,
    iss: Option<String>,
    code: Option<SecretString>,
    error: Option<String>,
}

#[derive(Deserialize)]
struct PushedRequest {
    request_uri: String,
}

#[derive(Deserialize)]
struct Tokens {
    sub: String,
    token_type: String,
    #[serde(default)]
    scope: String,
    access_token: SecretString,
    refresh_token: Option<SecretString>,
    expires_in: Option<u32>,
}

impl OAuth {
    /// Starts an authorization. Returns the URL to redirect the user to, and the state to store
    /// until the callback.
    pub async fn begin(&self, who: &AtIdentifier, state: &str) -> Result<(Url, Pending)> {
        let (did, document) = self.resolver.identify(who).await?;
        let pds = (document.pds.clone()).ok_or_else(|| {
            Error::new(Code::IdentityUnknown, "that account has no server to sign in at")
        })?;
        let server = self.discover(&pds).await?;
        let (key, verifier) = (JwtKey::generate()?, random::text::<32>());
        let fields = [
            ("response_type", "code"),
            ("redirect_uri", &self.client.redirect_uri),
            ("scope", &scope()),
            ("state", state),
            ("login_hint", &who.to_string()),
            ("code_challenge", &sha256_base64url(&verifier)),
            ("code_challenge_method", "S256"),
        ];
        let answer = self
            .post_form(&server, &server.pushed_authorization_request_endpoint, &key, &fields)
            .await?;
        let PushedRequest { request_uri } = self.success(&answer)?;
        let mut url = server.authorization_endpoint.clone();
        url.query_pairs_mut()
            .append_pair("client_id", &self.client.id)
            .append_pair("request_uri", &request_uri);
        Ok((url, Pending { did, pds, server, key, verifier }))
    }

    /// Exchanges the callback's code for a grant. The caller must already have verified `state`.
    ///
    /// [`Self::begin`] found the authorization server by resolving the DID, so a grant from that
    /// server for the same DID proves that the user controls the DID.
    pub async fn finish(&self, pending: Pending, callback: Callback) -> Result<Grant> {
        let Pending { did, pds, server, key, verifier } = pending;
        if callback.iss.as_ref() != Some(&server.issuer) {
            return Err(invalid(
                "the answer came from another server than the one that you were sent to",
            ));
        }
        let code = match (callback.error.as_deref(), callback.code) {
            (None, Some(code)) => code,
            (Some("access_denied"), _) => {
                return Err(Error::new(
                    Code::ConsentRefused,
                    "the request was turned down at your server",
                ));
            }
            (Some(name), _) if is_error_name(name) => {
                return Err(invalid(format!("your server gave up ({name})")));
            }
            _ => return Err(invalid("your server sent you back with no code")),
        };
        let fields = [
            ("grant_type", "authorization_code"),
            ("code", code.expose_secret()),
            ("code_verifier", &verifier),
            ("redirect_uri", &self.client.redirect_uri),
        ];
        let tokens: Tokens =
            self.success(&self.post_form(&server, &server.token_endpoint, &key, &fields).await?)?;
        let (problem, renew_at) =
            (tokens.problem(&did), self.resolver.clock.now() + tokens.refresh_after());
        let refresh_token = tokens.refresh_token.unwrap_or_default();
        let grant = Grant {
            did,
            pds,
            server,
            key,
            access_token: tokens.access_token,
            refresh_token,
            renew_at,
        };
        match problem {
            None => Ok(grant),
            Some(problem) => {
                self.revoke(&grant).await;
                Err(invalid(problem))
            }
        }
    }

    /// Refreshes a grant's tokens. Returns `None` if the grant can no longer be refreshed. A
    /// refresh token is single-use: sending the same token twice makes the server revoke the grant.
    pub async fn renew(&self, grant: Grant) -> Result<Option<Grant>> {
        let has_moved = self.resolver.document(&grant.did).await?.pds.as_ref() != Some(&grant.pds);
        let refresh_token = grant.refresh_token.expose_secret();
        if has_moved || refresh_token.is_empty() {
            return Ok(None);
        }
        let fields = [("grant_type", "refresh_token"), ("refresh_token", refresh_token)];
        let answer = self
            .post_form(&grant.server, &grant.server.token_endpoint, &grant.key, &fields)
            .await?;
        if answer.error_name().as_deref() == Some("invalid_grant") {
            return Ok(None);
        }
        let tokens: Tokens = self.success(&answer)?;
        Ok(tokens.problem(&grant.did).is_none().then(|| Grant {
            renew_at: self.resolver.clock.now() + tokens.refresh_after(),
            access_token: tokens.access_token,
            refresh_token: tokens.refresh_token.unwrap_or(grant.refresh_token),
            ..grant
        }))
    }

    /// Asks the authorization server to revoke the grant. Failures are ignored, because Purser
    /// discards the grant either way.
    pub async fn revoke(&self, grant: &Grant) {
        let tokens = [&grant.refresh_token, &grant.access_token].map(SecretString::expose_secret);
        let token = tokens.into_iter().find(|token| !token.is_empty()).unwrap_or_default();
        if let Some(url) = &grant.server.revocation_endpoint {
            self.post_form(&grant.server, url, &grant.key, &[("token", token)]).await.ok();
        }
    }

    pub(super) fn success<T: serde::de::DeserializeOwned>(&self, answer: &Answer) -> Result<T> {
        if answer.status.is_success() { answer.json() } else { Err(self.refusal(answer)) }
    }
}

impl Tokens {
    fn problem(&self, did: &Did) -> Option<String> {
        if self.sub != **did {
            return Some(
                "the server vouched for another account than the one that you named".into(),
            );
        }
        if !self.token_type.eq_ignore_ascii_case("DPoP") {
            return Some("your server gave a token that is not bound to a key".into());
        }
        missing_scope(&self.scope).map(|it| {
            format!("your server did not grant the permission {it}; it may need an upgrade")
        })
    }

    /// Returns 90% of the access token's lifetime, so that the token is refreshed before it can
    /// expire in the middle of a request.
    fn refresh_after(&self) -> Duration {
        Duration::from_secs(self.expires_in.unwrap_or(300).into()) * 9 / 10
    }
}

fn invalid(message: impl Into<String>) -> Error {
    Error::new(Code::OAuthInvalid, message.into())
}
