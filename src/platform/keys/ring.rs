//! The key ring: the keys that encrypt stored secrets. It holds several keys during a rotation. A
//! ciphertext's first byte is the number of the key that encrypted it.

use std::sync::{Arc, PoisonError};
use std::time::Duration;

use secrecy::SecretSlice;

use super::cipher::Cipher;
use super::{Keys, fingerprint, read_known};
use crate::error::{Code, Error, Result};
use crate::platform::store::{Store, Tx};
use crate::types::{Timestamp, random};

#[derive(Clone)]
pub(super) struct DataKey {
    number: u8,
    fingerprint: String,
    cipher: Arc<Cipher>,
}

/// Lists the encryption keys, the current key first. `turn` is the order in which keys became
/// current, and is NULL for a key that has never been current.
const SELECT_KEYS: &str =
    "SELECT name, fingerprint FROM key_fingerprints WHERE name LIKE 'encryption%'
                   ORDER BY coalesce(turn, -1) DESC";

pub(super) fn name_of(number: u8) -> String {
    if number == 1 { "encryption.key".into() } else { format!("encryption-{number}.key") }
}

impl Keys {
    /// Encrypts with the current key. The ciphertext is bound to `context`, so it fails to decrypt
    /// if it is moved to another row.
    pub fn encrypt(&self, context: &str, plaintext: &[u8]) -> Result<Vec<u8>> {
        let key = self.current()?;
        Ok([vec![key.number], key.cipher.seal(context, plaintext)?].concat())
    }

    pub fn decrypt(&self, context: &str, ciphertext: &[u8]) -> Result<SecretSlice<u8>> {
        let damaged = || Error::internal("a stored secret does not decrypt");
        let (number, sealed) = ciphertext.split_first().ok_or_else(damaged)?;
        let key = self.ring().into_iter().find(|key| key.number == *number).ok_or_else(|| {
            Error::new(
                Code::Unavailable,
                "this node has not loaded the new encryption key; try again shortly",
            )
            .retry_in(Duration::from_secs(2))
        })?;
        key.cipher.open(context, sealed).map(Into::into).ok_or_else(damaged)
    }

    pub fn is_under_current_key(&self, ciphertext: &[u8]) -> Result<bool> {
        Ok(ciphertext.first() == Some(&self.current()?.number))
    }

    fn ring(&self) -> Vec<DataKey> {
        self.ring.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    fn current(&self) -> Result<DataKey> {
        self.ring().into_iter().next().ok_or_else(|| Error::internal("there is no encryption key"))
    }

    /// Reloads the key ring, to pick up a rotation.
    pub async fn refresh(&self, store: &Store) -> Result<()> {
        let rows: Vec<(String, String)> =
            sqlx::query_as(SELECT_KEYS).fetch_all(store.reader()).await?;
        let (loaded, mut ring) = (self.ring(), Vec::new());
        for (name, fingerprint) in rows {
            ring.push(match loaded.iter().find(|key| key.fingerprint == fingerprint) {
                Some(key) => key.clone(),
                None => DataKey {
                    number: (1..=u8::MAX)
                        .find(|number| name_of(*number) == name)
                        .ok_or_else(|| Error::internal("an encryption key has no number"))?,
                    cipher: Cipher::new(&read_known(&self.vault, &name, &fingerprint).await?)?
                        .into(),
                    fingerprint,
                },
            });
        }
        *self.ring.write().unwrap_or_else(PoisonError::into_inner) = ring;
        Ok(())
    }

    /// Generates a key and returns its name. The key encrypts nothing until it is passed to
    /// [`Self::set_current_key`].
    pub async fn add_encryption_key(&self, store: &Store, now: Timestamp) -> Result<String> {
        let _lock = Self::lock_creation(store).await?;
        let existing: Vec<(String, String)> =
            sqlx::query_as(SELECT_KEYS).fetch_all(store.reader()).await?;
        let current = self.current()?.number;
        let name = ((current..=u8::MAX).chain(1..current).map(name_of))
            .find(|name| existing.iter().all(|(other, _)| other != name))
            .ok_or_else(|| {
                Error::setup(
                    "there are 255 encryption keys; a server drops the old ones within two hours",
                )
            })?;
        let key = random::bytes::<32>();
        self.vault.write(&format!("keys/{name}"), &key).await?;
        let mut tx = store.begin().await?;
        sqlx::query("INSERT INTO key_fingerprints (name, fingerprint, turn, created_at) VALUES ($1, $2, NULL, $3)")
            .bind(&name)
            .bind(fingerprint(&key))
            .bind(now)
            .execute(tx.db())
            .await?;
        tx.commit().await.map(|()| name)
    }

    /// Makes the named key the current encryption key.
    pub async fn set_current_key(&self, tx: &mut Tx, name: &str, now: Timestamp) -> Result<()> {
        tx.lock("keys").await?;
        let activate = "UPDATE key_fingerprints SET turn = (SELECT max(turn) + 1 FROM key_fingerprints), created_at = $1
                    WHERE name = $2 RETURNING name";
        sqlx::query(activate).bind(now).bind(name).fetch_one(tx.db()).await?;
        Ok(())
    }

    /// Returns the names of the keys that are not current. Returns none if any key was added or
    /// made current after `settled_by`.
    pub async fn retired_keys(&self, store: &Store, settled_by: Timestamp) -> Result<Vec<String>> {
        let retired = sqlx::query_scalar(
            "SELECT name FROM key_fingerprints WHERE name LIKE 'encryption%'
                 AND coalesce(turn, -1) < (SELECT max(turn) FROM key_fingerprints)
                 AND (SELECT max(created_at) FROM key_fingerprints) <= $1",
        );
        Ok(retired.bind(settled_by).fetch_all(store.reader()).await?)
    }

    /// Removes a key from the database. The caller must delete the key's file after committing.
    pub async fn remove_key(&self, tx: &mut Tx, name: &str) -> Result<()> {
        sqlx::query("DELETE FROM key_fingerprints WHERE name = $1")
            .bind(name)
            .execute(tx.db())
            .await?;
        Ok(())
    }
}
