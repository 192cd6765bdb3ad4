//! The server's keys. They live in files, so a copy of the database alone gives none away.

mod signing;

use std::collections::HashMap;
use std::fs;
use std::path::{Path, PathBuf};

use aws_lc_rs::aead::{AES_256_GCM, Aad, NONCE_LEN, Nonce, RandomizedNonceKey};
use aws_lc_rs::hmac;
use secrecy::{ExposeSecret, SecretSlice};
use serde::Serialize;
use serde::de::DeserializeOwned;

pub use self::signing::{SigningKey, verify};
use crate::error::{During, Error, Result};
use crate::files;
use crate::store::{Store, Tx};
use crate::types::{Algorithm, Digest, random};

/// The first byte of a ciphertext, which says which key and cipher made it.
const CIPHER_VERSION: u8 = 1;

pub struct Keys {
    encryption: RandomizedNonceKey,
    mac: hmac::Key,
    pub signing: SigningKey,
}

impl Keys {
    /// Loads the keys that this store was first used with, or makes them if it is new.
    pub async fn load(data_dir: &Path, store: &Store) -> Result<Self> {
        let dir = data_dir.join("keys");
        let mut tx = store.begin().await?;
        tx.lock("keys").await?;
        let known: Vec<(String, String)> =
            sqlx::query_as("SELECT name, fingerprint FROM key_fingerprints")
                .fetch_all(tx.db())
                .await?;
        let mut folder = KeyFolder { dir, known: known.into_iter().collect(), tx };

        let symmetric = || Ok(random::bytes::<32>().to_vec());
        let encryption = folder.key("encryption.key", symmetric).await?;
        let mac = folder.key("mac.key", symmetric).await?;
        let signing = folder.key("signing.key", SigningKey::generate).await?;
        let keys = Self {
            encryption: RandomizedNonceKey::new(&AES_256_GCM, &encryption)
                .during("use keys/encryption.key")?,
            mac: hmac::Key::new(hmac::HMAC_SHA256, &mac),
            signing: SigningKey::from_pem(&signing)?,
        };
        folder.tx.commit().await?;
        Ok(keys)
    }

    /// Encrypts for one `context`, so that a ciphertext moved to another row does not open.
    pub fn encrypt(&self, context: &str, plaintext: &[u8]) -> Result<Vec<u8>> {
        let mut sealed = plaintext.to_vec();
        let nonce = self
            .encryption
            .seal_in_place_append_tag(Aad::from(context), &mut sealed)
            .map_err(Error::internal)?;
        Ok([&[CIPHER_VERSION], nonce.as_ref().as_slice(), &sealed].concat())
    }

    pub fn decrypt(&self, context: &str, ciphertext: &[u8]) -> Result<SecretSlice<u8>> {
        let open = || {
            let rest = ciphertext.strip_prefix(&[CIPHER_VERSION])?;
            let (nonce, sealed) = rest.split_first_chunk::<NONCE_LEN>()?;
            let mut sealed = sealed.to_vec();
            let opened =
                self.encryption.open_in_place(Nonce::from(nonce), Aad::from(context), &mut sealed);
            Some(opened.ok()?.to_vec().into())
        };
        open().ok_or_else(|| Error::internal("a stored secret does not decrypt"))
    }

    /// [`Self::encrypt`], for anything that can be written as JSON.
    pub fn seal(&self, context: &str, value: &impl Serialize) -> Result<Vec<u8>> {
        self.encrypt(context, &serde_json::to_vec(value).map_err(Error::internal)?)
    }

    pub fn unseal<T: DeserializeOwned>(&self, context: &str, ciphertext: &[u8]) -> Result<T> {
        let plaintext = self.decrypt(context, ciphertext)?;
        // The parser's own error could quote it.
        serde_json::from_slice(plaintext.expose_secret())
            .map_err(|_| Error::internal("a stored secret is of another shape"))
    }

    /// HMAC-SHA-256 of a purpose and some fields, framed so that no two inputs run together.
    pub fn mac(&self, purpose: &str, fields: &[&[u8]]) -> Vec<u8> {
        let mut context = hmac::Context::with_key(&self.mac);
        for field in [purpose.as_bytes()].iter().chain(fields) {
            context.update(&(field.len() as u64).to_be_bytes());
            context.update(field);
        }
        context.sign().as_ref().to_vec()
    }
}

struct KeyFolder {
    dir: PathBuf,
    known: HashMap<String, String>,
    tx: Tx,
}

impl KeyFolder {
    async fn key(&mut self, name: &str, generate: fn() -> Result<Vec<u8>>) -> Result<Vec<u8>> {
        let path = self.dir.join(name);
        let found =
            files::if_present(fs::read(&path)).during(format!("read {}", path.display()))?;
        let fingerprint = |key: &[u8]| {
            Digest::of(Algorithm::Sha256, &[b"purser key fingerprint", key].concat()).to_string()
        };

        if let Some(expected) = self.known.get(name) {
            return found.filter(|key| fingerprint(key) == *expected).ok_or_else(|| {
                Error::setup(format!(
                    "{} is missing, or is not the key that this database was set up with; \
                     use the database's own data folder, or restore its keys folder",
                    path.display()
                ))
            });
        }
        let key = match found {
            Some(key) => key,
            None => {
                let key = generate()?;
                files::create_dir(&self.dir)
                    .and_then(|()| files::replace(&path, &key))
                    .during(format!("write {}", path.display()))?;
                key
            }
        };
        sqlx::query("INSERT INTO key_fingerprints (name, fingerprint) VALUES ($1, $2)")
            .bind(name)
            .bind(fingerprint(&key))
            .execute(self.tx.db())
            .await?;
        Ok(key)
    }
}
