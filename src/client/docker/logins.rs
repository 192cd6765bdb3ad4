//! The credentials that the helper gives Docker for each registry: either a token that the helper
//! created with the saved sign-in, or the secret from `docker login`.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use secrecy::{ExposeSecret, SecretString};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::client::device_flow::label_with_hostname;
use crate::client::home::{load_if_present, save};
use crate::client::{Api, ApiError, Home, SignIn};
use crate::error::Result;
use crate::platform::clock::SystemClock;
use crate::types::{Timestamp, TokenId, reveal};

/// A token is renewed on its next use once it has less than this time left.
const RENEWAL_MARGIN: Duration = Duration::from_hours(14 * 24);

#[derive(Clone, Serialize, Deserialize)]
pub struct RegistryLogin {
    #[serde(default)]
    pub username: String,
    #[serde(serialize_with = "reveal")]
    pub token: SecretString,
    /// `token_id` and `expires_at` are set only for a token that the helper created.
    pub token_id: Option<TokenId>,
    pub expires_at: Option<Timestamp>,
    /// The previous token. Renewal does not revoke it, because a push may still be using it.
    #[serde(default)]
    pub replaced: Option<TokenId>,
}

pub struct Logins {
    path: PathBuf,
    pub by_host: BTreeMap<String, RegistryLogin>,
}

impl RegistryLogin {
    pub fn is_valid_for(&self, duration: Duration) -> bool {
        (SystemClock::shared().now() + duration).is_before(self.expires_at)
    }

    pub fn is_due_for_renewal(&self) -> bool {
        !self.is_valid_for(RENEWAL_MARGIN)
    }
}

impl Logins {
    pub fn load(home: &Home) -> Result<Self> {
        let path = home.registry_logins_path();
        Ok(Self { by_host: load_if_present(&path)?.unwrap_or_default(), path })
    }

    /// Saves or removes the login for `host`, and returns the previous login.
    pub fn set(
        &mut self,
        host: &str,
        login: Option<RegistryLogin>,
    ) -> Result<Option<RegistryLogin>> {
        let earlier = match login {
            Some(login) => self.by_host.insert(host.to_owned(), login),
            None => self.by_host.remove(host),
        };
        save(&self.path, &self.by_host)?;
        Ok(earlier)
    }

    /// Creates a token with the saved session, unless the account's saved token still works and is
    /// not due for renewal.
    pub async fn renew(&mut self, sign_in: &SignIn) -> Result<()> {
        let (api, host) = (sign_in.api()?, sign_in.server.authority());
        if let Some(kept) = self.by_host.get(host)
            && kept.username == *sign_in.username
            && !kept.is_due_for_renewal()
            && api.with([kept.token.clone()]).get::<Value>("/v1/repositories?limit=1").await.is_ok()
        {
            return Ok(());
        }
        let new = json!({"label": label_with_hostname("Docker"), "scopes": ["repository:*:pull,push,delete"], "on_device": true});
        let minted = api.post("/v1/account/tokens", new).await?;
        let replaced = self.by_host.get(host).and_then(|earlier| earlier.token_id.clone());
        let login = RegistryLogin { username: sign_in.username.to_string(), replaced, ..minted };
        self.set(host, Some(login)).map(drop)
    }
}

impl RegistryLogin {
    /// Revokes the tokens that the helper created. The replaced one takes a session, because only its ID
    /// is kept. It is close to expiry, so a session that has ended is no error.
    pub async fn revoke(&self, api: &Api) -> Result<(), ApiError> {
        if self.token_id.is_some() {
            api.revoke_secret(&self.token).await?;
        }
        let Some(id) = &self.replaced else { return Ok(()) };
        match api.delete(&format!("/v1/account/tokens/{id}")).await {
            Err(ApiError { status: Some(401 | 404), .. }) => Ok(()),
            answer => answer,
        }
    }
}

impl Api {
    /// Revokes a session or a token. It needs no other credential, and succeeds if the secret is unknown.
    pub async fn revoke_secret(&self, secret: &SecretString) -> Result<(), ApiError> {
        let body = json!({"token": secret.expose_secret()});
        self.with([]).post::<Value>("/v1/auth/revoke", body).await.map(drop)
    }
}
