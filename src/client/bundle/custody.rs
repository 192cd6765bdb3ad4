//! The server's signature over a bundle's manifests.

use std::path::Path;

use aws_lc_rs::digest::{SHA256, digest};
use data_encoding::BASE64URL_NOPAD;
use jsonwebtoken::jwk::{AlgorithmParameters, EllipticCurve, Jwk, JwkSet};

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

    /// Keeps only the keys whose ID is their own fingerprint. Someone who then compares an ID with
    /// the server's has compared the key itself.
    pub(super) fn untrusted(mut set: JwkSet) -> Self {
        set.keys.retain(|key| fingerprint(key).is_some_and(|it| key.common.key_id == Some(it)));
        Self(set)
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

/// Returns the ID that a server gives a P-256 key: the first 96 bits of its point's SHA-256.
fn fingerprint(key: &Jwk) -> Option<String> {
    let AlgorithmParameters::EllipticCurve(point) = &key.algorithm else { return None };
    let coordinate = |text: &str| {
        let bytes = BASE64URL_NOPAD.decode(text.as_bytes()).ok();
        bytes.filter(|bytes| point.curve == EllipticCurve::P256 && bytes.len() == 32)
    };
    let hash = digest(&SHA256, &[vec![4], coordinate(&point.x)?, coordinate(&point.y)?].concat());
    Some(BASE64URL_NOPAD.encode(hash.as_ref().get(..12)?))
}

pub struct Signature {
    pub key_id: String,
    pub signed_at: Timestamp,
}

impl Bundle {
    /// Verifies the server's signature over the manifests, and returns the time of signing. Returns
    /// `None` if the signature is missing or unreadable, or names a key that is not in `keys`.
    pub fn check_custody(&mut self, keys: &KeySet) -> Result<Option<Timestamp>> {
        Ok(self.check_signature(keys)?.map(|signature| signature.signed_at))
    }

    /// Like [`Self::check_custody`], but also returns the ID of the key that signed.
    pub fn check_signature(&mut self, keys: &KeySet) -> Result<Option<Signature>> {
        let Ok(signed) = self.archive.read(Custody::FILE, MAX_SIZE) else { return Ok(None) };
        let signed = String::from_utf8_lossy(signed.trim_ascii());
        let Ok(jwt) = Jwt::parse_large(&signed) else { return Ok(None) };
        let Some(key_id) = jwt.header.kid.clone() else { return Ok(None) };
        let Some(key) = keys.0.find(&key_id) else { return Ok(None) };

        let custody: Custody = Key::from_jwk(&serde_json::json!(key))
            .and_then(|key| TokenKind::Custody.verify(&key, &jwt))
            .ok_or_else(|| fault(Custody::FILE, "the signature is not the server's"))?;
        let signed_at = Timestamp::from_millis(custody.iat.saturating_mul(1000));
        let mut names = self.manifests.keys().chain(custody.manifests.keys());
        match names.find(|name| self.manifests.get(*name) != custody.manifests.get(*name)) {
            Some(name) => Err(fault(name, "it is not the manifest that the server signed")),
            None => Ok(Some(Signature { key_id, signed_at })),
        }
    }
}
