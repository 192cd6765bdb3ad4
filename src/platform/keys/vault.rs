//! Storage for key files: the data folder, or the bucket so that all nodes share the keys.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use aws_lc_rs::hmac;
use secrecy::{ExposeSecret, SecretString};

use super::cipher::Cipher;
use crate::error::{During, Error, Result};
use crate::platform::blobs::Bucket;
use crate::platform::config::Live;
use crate::platform::files::{self, blocking};
use crate::types::random;

/// The prefix of an object that is sealed (encrypted) with `storage.key_secret`.
const SEALED_PREFIX: &[u8] = b"purser sealed key 1\n";

#[derive(Clone)]
pub enum Vault {
    Folder(PathBuf),
    Bucket(Arc<Bucket>, Option<Live<Vec<SecretString>>>),
}

impl Vault {
    /// Returns a vault for the folder that contains `path`, and the file's name in that vault.
    pub fn for_file(path: &Path) -> (Self, String) {
        let name = path.file_name().unwrap_or_default().to_string_lossy().into_owned();
        (Self::Folder(files::parent(path).to_owned()), name)
    }

    pub fn is_shared(&self) -> bool {
        matches!(self, Self::Bucket(..))
    }

    pub fn describe(&self, name: &str) -> String {
        match self {
            Self::Folder(folder) => folder.join(name).display().to_string(),
            Self::Bucket(..) => format!("{name} in the bucket"),
        }
    }

    /// Reads a key. A key in the bucket is also rewritten, unless it is already sealed with the
    /// first secret in `storage.key_secret` or no secret is set.
    pub async fn read(&self, name: &str) -> Result<Option<Vec<u8>>> {
        let attempt = format!("read {}", self.describe(name));
        let stored = match self {
            Self::Folder(folder) => {
                return files::if_present(tokio::fs::read(folder.join(name)).await).during(attempt);
            }
            Self::Bucket(bucket, _) => files::if_present(bucket.get(name).await)?,
        };
        let (Some(stored), ciphers) = (stored, self.ciphers()?) else { return Ok(None) };
        let (key, is_current) = match stored.strip_prefix(SEALED_PREFIX) {
            None => (stored, ciphers.is_empty()),
            Some(sealed) => (ciphers.iter().enumerate())
                .find_map(|(index, cipher)| Some((cipher.open(name, sealed)?, index == 0)))
                .ok_or("it is sealed, and storage.key_secret is missing or wrong")
                .during(attempt)?,
        };
        if !is_current {
            self.write(name, &key).await?;
        }
        Ok(Some(key))
    }

    pub async fn write(&self, name: &str, key: &[u8]) -> Result<()> {
        match self {
            Self::Folder(folder) => {
                let (path, key) = (folder.join(name), key.to_vec());
                let folder = files::parent(&path).to_owned();
                let attempt = format!(
                    "write {}; let the server's user write to {}",
                    path.display(),
                    folder.display()
                );
                let write = move || {
                    files::create_dir(&folder)?;
                    files::replace(&path, &key).and_then(|()| files::chown_to_folder_owner(&path))
                };
                blocking(write).await.during(attempt)
            }
            Self::Bucket(bucket, _) => {
                let stored = match self.ciphers()?.first() {
                    Some(cipher) => [SEALED_PREFIX, &cipher.seal(name, key)?].concat(),
                    None => key.to_vec(),
                };
                Ok(bucket.put(name, stored.into()).await?)
            }
        }
    }

    pub async fn remove(&self, name: &str) -> Result<()> {
        Ok(match self {
            Self::Folder(folder) => files::if_present(fs::remove_file(folder.join(name))).map(drop),
            Self::Bucket(bucket, _) => bucket.remove(name).await,
        }?)
    }

    /// Loads a 32-byte key, or generates it if it is missing. Returns the key and whether it is
    /// new. The caller must hold a lock, so that two processes cannot both generate the key.
    pub async fn load_or_make<Key>(
        &self,
        name: &str,
        read: fn(&[u8; 32]) -> Option<Key>,
    ) -> Result<(Key, bool)> {
        let found = self.read(name).await?;
        let is_new = found.is_none();
        let bytes = found.unwrap_or_else(|| random::bytes::<32>().to_vec());
        let key = bytes.as_array().and_then(read).ok_or_else(|| {
            let place = self.describe(name);
            Error::setup(format!(
                "{place} is not a key of 32 raw bytes; remove it to have a new one made"
            ))
        })?;
        if is_new {
            self.write(name, &bytes).await?;
        }
        Ok((key, is_new))
    }

    fn ciphers(&self) -> Result<Vec<Cipher>> {
        let Self::Bucket(_, Some(secrets)) = self else { return Ok(Vec::new()) };
        let cipher = |secret: &SecretString| {
            let key = hmac::Key::new(hmac::HMAC_SHA256, secret.expose_secret().as_bytes());
            Cipher::new(hmac::sign(&key, SEALED_PREFIX).as_ref())
        };
        secrets.get().iter().map(cipher).collect()
    }
}
