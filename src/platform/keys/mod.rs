//! The server's keys. They are stored outside the database, so a stolen copy of the database does not
//! reveal them.

mod cipher;
mod ring;
mod signing;
mod vault;

use std::sync::RwLock;

use aws_lc_rs::hmac;
use secrecy::ExposeSecret;
use serde::Serialize;
use serde::de::DeserializeOwned;

use self::ring::DataKey;
pub use self::signing::SigningKey;
pub use self::vault::Vault;
use crate::error::{Error, Result};
use crate::platform::config::AtprotoSettings;
use crate::platform::store::{ProcessLock, Store};
use crate::types::{Algorithm, Digest, random};

/// This key and the next are created when ATProto is first enabled. The database has no fingerprint of them.
pub const HOLD_KEY: &str = "keys/hold.key";
const CLIENT_KEY: &str = "oauth/client.key";
const MAC_KEY: &str = "mac.key";
const SIGNING_KEY: &str = "signing.key";

pub struct Keys {
    pub vault: Vault,
    ring: RwLock<Vec<DataKey>>,
    mac: hmac::Key,
    pub signing: SigningKey,
}

impl Keys {
    /// Loads the keys whose fingerprints are in the database, or creates keys for a new database.
    pub async fn load(vault: Vault, store: &Store) -> Result<Self> {
        let mut known = Self::known(store.reader()).await?;
        if !missing(&known).is_empty() {
            known = make_missing(&vault, store).await?;
        }
        let key = async |name| {
            let fingerprint = known.iter().find(|(known, _)| known == name).map(|(_, it)| &**it);
            read_known(&vault, name, fingerprint.unwrap_or_default()).await
        };
        let mac = hmac::Key::new(hmac::HMAC_SHA256, &key(MAC_KEY).await?);
        let signing = SigningKey::from_pem(&key(SIGNING_KEY).await?)?;
        // Reading a key from a bucket re-encrypts it with the current secret. The ATProto keys need
        // that even while ATProto is disabled, or they would be lost when the old secret is removed.
        for name in [HOLD_KEY, CLIENT_KEY].into_iter().filter(|_| vault.is_shared()) {
            vault.read(name).await?;
        }
        let keys = Self { vault, ring: RwLock::default(), mac, signing };
        keys.refresh(store).await.map(|()| keys)
    }

    /// Returns the name and fingerprint of each file in `keys/` that the database depends on.
    pub async fn known(db: impl sqlx::AnyExecutor<'_>) -> Result<Vec<(String, String)>> {
        Ok(sqlx::query_as("SELECT name, fingerprint FROM key_fingerprints").fetch_all(db).await?)
    }

    /// Takes the lock that keeps two processes from creating the same key.
    pub async fn lock_creation(store: &Store) -> Result<ProcessLock> {
        store.lock_between_processes("keys").await
    }

    /// Serializes `value` as JSON and encrypts it with [`Self::encrypt`].
    pub fn seal(&self, context: &str, value: &impl Serialize) -> Result<Vec<u8>> {
        self.encrypt(context, &serde_json::to_vec(value).map_err(Error::internal)?)
    }

    pub fn unseal<T: DeserializeOwned>(&self, context: &str, ciphertext: &[u8]) -> Result<T> {
        let plaintext = self.decrypt(context, ciphertext)?;
        // Discard the parser's error, which could quote the secret.
        serde_json::from_slice(plaintext.expose_secret())
            .map_err(|_| Error::internal("a stored secret is of another shape"))
    }

    /// Computes an HMAC-SHA-256 of a purpose and some fields. Each part is prefixed with its length, so
    /// that different inputs cannot produce the same message.
    pub fn mac(&self, purpose: &str, fields: &[&[u8]]) -> Vec<u8> {
        let mut context = hmac::Context::with_key(&self.mac);
        for field in [purpose.as_bytes()].iter().chain(fields) {
            context.update(&(field.len() as u64).to_be_bytes());
            context.update(field);
        }
        context.sign().as_ref().to_vec()
    }
}

/// Returns the vault that holds the OAuth client's key, and the key's name in that vault.
pub fn client_key(settings: Option<&AtprotoSettings>, usual: &Vault) -> (Vault, String) {
    let path = settings.and_then(|it| it.client_key_path.as_deref());
    path.map_or_else(|| (usual.clone(), CLIENT_KEY.into()), Vault::for_file)
}

fn fingerprint(key: &[u8]) -> String {
    Digest::of(Algorithm::Sha256, &[b"purser key fingerprint", key].concat()).to_string()
}

pub async fn read_known(vault: &Vault, name: &str, expected: &str) -> Result<Vec<u8>> {
    let name = format!("keys/{name}");
    vault.read(&name).await?.filter(|key| fingerprint(key) == expected).ok_or_else(|| {
        Error::setup(format!(
            "{} is missing, or is not the key that this database was set up with; \
             use the database's own data folder and storage.url, or restore its keys folder",
            vault.describe(&name)
        ))
    })
}

/// Returns the names of the keys that every installation needs, but that are not among `known`.
fn missing(known: &[(String, String)]) -> Vec<String> {
    let mut names = vec![MAC_KEY.to_owned(), SIGNING_KEY.to_owned()];
    names.retain(|name| known.iter().all(|(known, _)| known != name));
    names.extend(known.is_empty().then(|| ring::name_of(1)));
    names
}

/// Creates the missing keys, and returns [`Keys::known`]. Uses an existing key file if there is one, so
/// that an operator can supply a key.
async fn make_missing(vault: &Vault, store: &Store) -> Result<Vec<(String, String)>> {
    let _lock = Keys::lock_creation(store).await?;
    let mut made = Vec::new();
    for name in missing(&Keys::known(store.reader()).await?) {
        let path = format!("keys/{name}");
        let key = match vault.read(&path).await? {
            Some(key) => key,
            None => {
                let key = match &*name {
                    SIGNING_KEY => SigningKey::generate()?,
                    _ => random::bytes::<32>().to_vec(),
                };
                vault.write(&path, &key).await.map(|()| key)?
            }
        };
        made.push((name, fingerprint(&key)));
    }
    let mut tx = store.begin().await?;
    for (name, fingerprint) in made {
        let insert =
            sqlx::query("INSERT INTO key_fingerprints (name, fingerprint) VALUES ($1, $2)");
        insert.bind(name).bind(fingerprint).execute(tx.db()).await?;
    }
    tx.commit().await?;
    Keys::known(store.reader()).await
}
