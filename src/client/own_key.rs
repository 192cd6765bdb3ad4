//! The user's own key pair: creating it, replacing it, and checking the keys that the server lists.

use std::path::PathBuf;

use serde_json::Value;

use super::contacts::registration_body;
use super::crypto::{PrivateKey, PublicKey};
use super::records::Key;
use super::{Api, ApiError, Client, Home, Reporter, home};
use crate::error::{Error, Result};
use crate::types::PublicKeyId;

const OWN_KEYS: &str = "/v1/account-recipient-keys";

pub struct OwnKey {
    pub public: PublicKey,
    pub path: PathBuf,
    pub is_new: bool,
}

/// An active public key that the server lists for the account. It is not necessarily trusted.
pub(super) struct PublishedKey {
    pub id: PublicKeyId,
    pub key: PublicKey,
}

impl Api {
    pub(super) async fn own_keys(&self) -> Result<Vec<PublishedKey>, ApiError> {
        let keys: Vec<Key> = self.list("account_recipient_keys", OWN_KEYS).await?;
        let published = |it: Key| Some(PublishedKey { key: it.parsed()?, id: it.public_key_id });
        Ok(keys.into_iter().filter(Key::is_active).filter_map(published).collect())
    }
}

impl Home {
    /// Loads the private keys. A damaged file is skipped with a warning, so the others stay usable.
    pub(super) fn private_keys(
        &self,
        with_retired: bool,
        reporter: &Reporter,
    ) -> Result<Vec<(PathBuf, PrivateKey)>> {
        let read = |path: PathBuf| {
            let key = home::load(&path).map_err(|it| reporter.note(format!("warning: {it}")));
            Some((path, key.ok()?))
        };
        Ok(self.private_key_files(with_retired)?.into_iter().filter_map(read).collect())
    }
}

impl Client {
    /// Returns the account's published key, whose private key must be on this machine. Creates and
    /// publishes a new key if the account has none, or if `replace` is set.
    pub async fn own_key(&self, replace: bool) -> Result<OwnKey> {
        let (published, held) =
            (self.api.own_keys().await?, self.home.private_keys(false, &self.reporter)?);
        let current = held.iter().find_map(|(path, private)| {
            published.iter().find(|it| it.key == private.public()).map(|it| (it, path))
        });
        let replaced = match (current, published.last()) {
            (Some((old, _)), _) | (None, Some(old)) if replace => Some(old),
            (Some((it, path)), _) => {
                return Ok(OwnKey { public: it.key.clone(), path: path.clone(), is_new: false });
            }
            (None, Some(_)) => {
                return Err(Error::setup(
                    "the account's key is not on this machine; bring it with `purser contact restore`, \
                     or start afresh with `purser contact keygen --replace`",
                ));
            }
            (None, None) => None,
        };
        let private = PrivateKey::generate();
        let public = private.public();
        let key = OwnKey { path: self.home.private_key_path(&public), public, is_new: true };
        // Save before publishing. Evidence wrapped for a lost private key could never be decrypted.
        home::save(&key.path, &private)?;
        let route =
            replaced.map_or(OWN_KEYS.into(), |old| format!("{OWN_KEYS}/{}/replace", old.id));
        self.api.post::<Value>(&route, registration_body(&key.public, None, None)).await?;
        current.iter().try_for_each(|(_, path)| self.home.retire(path))?;
        self.pin_own(None)?;
        Ok(key)
    }

    /// Pins the published key that matches `fingerprint`, for a machine without the private key.
    pub async fn verify_own(&self, fingerprint: &str) -> Result<()> {
        let published = self.capture.own_keys().await?;
        match published.into_iter().find(|it| it.key.has_fingerprint(fingerprint)) {
            Some(it) => self.pin_own(Some(it.key)),
            None => Err(Error::setup("the server lists no key of yours with that fingerprint")),
        }
    }

    /// Filters `published` to the keys that are pinned or whose private key is on this machine.
    pub(super) fn trusted_keys(
        &self,
        mut published: Vec<PublishedKey>,
    ) -> Result<Vec<PublishedKey>> {
        let held: Vec<_> = self
            .home
            .private_keys(false, &self.reporter)?
            .iter()
            .map(|(_, key)| key.public())
            .collect();
        if published.iter().all(|it| held.contains(&it.key)) {
            return Ok(published);
        }
        let pinned = self.home.pins(&self.api.server)?.own;
        // Trust on first use: a machine that has never had a key pins the account's only key.
        if let ([only], None) = (published.as_slice(), &pinned)
            && self.home.private_key_files(true)?.is_empty()
        {
            self.pin_own(Some(only.key.clone()))?;
            self.reporter.note(format!(
                "this machine now trusts {} as your key; check that it is",
                only.key.fingerprint()
            ));
            return Ok(published);
        }
        published.retain(|it| held.contains(&it.key) || pinned.as_ref() == Some(&it.key));
        Ok(published)
    }

    fn pin_own(&self, key: Option<PublicKey>) -> Result<()> {
        self.home.change_pins(&self.api.server, |pins| pins.own = key)
    }
}
