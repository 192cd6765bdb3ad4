//! The server's signature over a bundle's manifests.

use std::path::Path;

use jsonwebtoken::jwk::JwkSet;

use super::{Bundle, fault};
use crate::client::{Api, Client, Home, home};
use crate::error::Result;
use crate::platform::jose::{Jwt, Key, TokenKind};
use crate::types::{Custody, Timestamp};

const MAX_SIZE: u64 = 1 << 20;

/// A server's public keys, in the format of `/.well-known/jwks.json`.
pub struct KeySet(JwkSet);

impl KeySet {
    pub fn read(path: &Path) -> Result<Self> {
        home::load(path).map(Self)
    }

    /// Returns the saved keys of every server that the user has signed in to.
    pub fn saved(home: &Home) -> Result<Self> {
        let sets = home.server_keys::<JwkSet>()?;
        Ok(Self(JwkSet { keys: sets.into_iter().flat_map(|set| set.keys).collect() }))
    }

    /// Returns the keys of the client's server as saved at sign-in, or fetches them if none are
    /// saved.
    pub async fn of(client: &Client) -> Result<Self> {
        match home::load_if_present(&client.home.server_keys_path(&client.api.server))? {
            Some(saved) => Ok(Self(saved)),
            None => Self::fetch(&client.api).await,
        }
    }

    pub async fn fetch(api: &Api) -> Result<Self> {
        Ok(Self(api.with([]).get("/.well-known/jwks.json").await?))
    }

    pub fn write(&self, path: &Path) -> Result<()> {
        home::save(path, &self.0)
    }

    pub fn remember(&self, home: &Home, api: &Api) -> Result<()> {
        self.write(&home.server_keys_path(&api.server))
    }
}

impl Bundle {
    /// Verifies the server's signature over the manifests, and returns the time of signing. Returns
    /// `None` if the signature is missing or unreadable, or names a key that is not in `keys`.
    pub fn check_custody(&mut self, keys: &KeySet) -> Result<Option<Timestamp>> {
        let Ok(signed) = self.archive.read(Custody::FILE, MAX_SIZE) else { return Ok(None) };
        let signed = String::from_utf8_lossy(signed.trim_ascii());
        let Ok(jwt) = Jwt::parse_large(&signed) else { return Ok(None) };
        let Some(key) = jwt.header.kid.as_ref().and_then(|id| keys.0.find(id)) else {
            return Ok(None);
        };

        let custody: Custody = Key::from_jwk(&serde_json::json!(key))
            .and_then(|key| TokenKind::Custody.verify(&key, &jwt))
            .ok_or_else(|| fault(Custody::FILE, "the signature is not the server's"))?;
        let mut names = self.manifests.keys().chain(custody.manifests.keys());
        match names.find(|name| self.manifests.get(*name) != custody.manifests.get(*name)) {
            Some(name) => Err(fault(name, "it is not the manifest that the server signed")),
            None => Ok(Some(Timestamp::from_millis(custody.iat.saturating_mul(1000)))),
        }
    }
}
