//! Passphrase-protected key files: backups of the user's private key, and the operator's escrow
//! key.

use std::path::Path;

use secrecy::SecretString;

use super::crypto::{Backup, MediaKey, PrivateKey, PublicKey};
use super::{Bundle, Client, Home, OwnKey, home};
use crate::error::{During, Error, Result};

/// A callback, so that the user is prompted only after the other checks have passed.
pub type AskPassphrase<'a> = &'a dyn Fn() -> Result<SecretString>;

fn write(key: &PrivateKey, path: &Path, passphrase: AskPassphrase) -> Result<PublicKey> {
    if path.exists() {
        return Err(Error::invalid(format!(
            "{} exists, and may be the only copy of another key",
            path.display()
        )));
    }
    home::save(path, &Backup::seal(key, &passphrase()?)?).map(|()| key.public())
}

fn read(path: &Path, passphrase: AskPassphrase) -> Result<PrivateKey> {
    home::load::<Backup>(path)?.open(&passphrase()?).during(format!("open {}", path.display()))
}

pub fn make_escrow_key(path: &Path, passphrase: AskPassphrase) -> Result<PublicKey> {
    write(&PrivateKey::generate(), path, passphrase)
}

impl Client {
    pub async fn back_up_key(
        &self,
        path: &Path,
        passphrase: AskPassphrase<'_>,
    ) -> Result<PublicKey> {
        write(&home::load(&self.own_key(false).await?.path)?, path, passphrase)
    }
}

impl Home {
    /// Restores a private key from a backup file. Works offline.
    pub fn restore_key(&self, backup: &Path, passphrase: AskPassphrase) -> Result<OwnKey> {
        let private = read(backup, passphrase)?;
        let (public, path) = (private.public(), self.private_key_path(&private.public()));
        home::save(&path, &private)?;
        Ok(OwnKey { public, path, is_new: false })
    }
}

impl Bundle {
    pub fn unwrap_escrowed_key(
        &self,
        escrow_key: &Path,
        passphrase: AskPassphrase,
    ) -> Result<MediaKey> {
        let escrowed = self.escrowed_key.as_ref().ok_or_else(|| {
            Error::invalid("this bundle is not a break-glass release; see `purser bundle decrypt`")
        })?;
        let wrapped = escrowed.wrapped_key_ciphertext.as_deref().unwrap_or_default();
        read(escrow_key, passphrase)?
            .unwrap(&self.incident_id, &escrowed.media_key_id, wrapped)
            .ok_or_else(|| Error::setup("the incident's key was not wrapped for this escrow key"))
    }
}
