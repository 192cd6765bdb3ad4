//! What the helper hands Docker for each registry: a token that it made with the saved sign-in, or
//! whatever `docker login` was given.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use secrecy::SecretString;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::client::device_flow::on_this_machine;
use crate::client::home::{load_if_present, save};
use crate::client::{Api, Home, Refusal, SignIn};
use crate::error::Result;
use crate::platform::clock::SystemClock;
use crate::types::{Timestamp, TokenId, reveal};

/// A token with less time than this left is replaced at the next chance.
const MARGIN: Duration = Duration::from_hours(14 * 24);

#[derive(Clone, Serialize, Deserialize)]
pub struct RegistryLogin {
    #[serde(default)]
    pub username: String,
    #[serde(serialize_with = "reveal")]
    pub token: SecretString,
    /// These two are known only of a token that the helper made.
    pub token_id: Option<TokenId>,
    pub expires_at: Option<Timestamp>,
    /// The token before, which is left working since a push may be under way on it.
    #[serde(default)]
    pub replaced: Option<TokenId>,
}

pub struct Logins {
    path: PathBuf,
    pub by_host: BTreeMap<String, RegistryLogin>,
}

impl RegistryLogin {
    pub fn lasts(&self, duration: Duration) -> bool {
        (SystemClock::shared().now() + duration).is_before(self.expires_at)
    }

    pub fn is_due_for_renewal(&self) -> bool {
        !self.lasts(MARGIN)
    }
}

impl Logins {
    pub fn load(home: &Home) -> Result<Self> {
        let path = home.registry_logins_path();
        Ok(Self { by_host: load_if_present(&path)?.unwrap_or_default(), path })
    }

    /// Gives the one that was there.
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

    /// Makes a token with the saved session, unless the account has one here that will do.
    pub async fn renew(&mut self, sign_in: &SignIn) -> Result<()> {
        let (api, host) = (sign_in.api()?, sign_in.server.authority());
        if let Some(kept) = self.by_host.get(host)
            && kept.username == *sign_in.username
            && !kept.is_due_for_renewal()
            && api.with([kept.token.clone()]).get::<Value>("/v1/repositories?limit=1").await.is_ok()
        {
            return Ok(());
        }
        let new = json!({"label": on_this_machine("Docker"), "scopes": ["repository:*:pull,push,delete"]});
        let minted = api.post("/v1/account/tokens", new).await?;
        let replaced = self.by_host.get(host).and_then(|earlier| earlier.token_id.clone());
        let login = RegistryLogin { username: sign_in.username.to_string(), replaced, ..minted };
        self.set(host, Some(login)).map(drop)
    }

    /// Gives the IDs of the tokens that the helper made for it.
    pub fn forget(&mut self, host: &str) -> Result<Vec<TokenId>> {
        let earlier = self.set(host, None)?;
        Ok(earlier.into_iter().flat_map(|it| [it.token_id, it.replaced]).flatten().collect())
    }
}

impl Api {
    /// One that is already gone is as good as revoked.
    pub async fn revoke_token(&self, id: &TokenId) -> Result<(), Refusal> {
        match self.delete(&format!("/v1/account/tokens/{id}")).await {
            Err(Refusal { status: Some(404), .. }) => Ok(()),
            answer => answer,
        }
    }
}
