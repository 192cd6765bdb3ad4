//! A private key encrypted with a passphrase, using only algorithms that WebCrypto supports.

use std::num::NonZero;

use aws_lc_rs::aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use aws_lc_rs::pbkdf2::{self, PBKDF2_HMAC_SHA256};
use secrecy::{ExposeSecret, SecretString};
use serde::{Deserialize, Serialize};
use unicode_normalization::UnicodeNormalization;

use super::{PrivateKey, PublicKey, decode, encode};
use crate::types::{Invalid, random};

const SCHEME: &str = "purser-key-backup-pbkdf2-sha256-aes256gcm";
const ITERATIONS: u32 = 600_000;
/// Stops a crafted backup from hanging the client with a huge iteration count.
const MAX_ITERATIONS: u32 = 10_000_000;
const MIN_PASSPHRASE: usize = 12;

#[derive(Serialize, Deserialize)]
pub struct Backup {
    version: u32,
    scheme: String,
    pub public_key: PublicKey,
    iterations: u32,
    salt_b64: String,
    nonce_b64: String,
    ciphertext_b64: String,
}

/// Applies NFKC and trims, so that a passphrase gives the same bytes on any keyboard.
fn normalized(passphrase: &SecretString) -> SecretString {
    passphrase.expose_secret().nfkc().collect::<String>().trim().into()
}

impl Backup {
    pub fn seal(key: &PrivateKey, passphrase: &SecretString) -> Result<Self, Invalid> {
        if normalized(passphrase).expose_secret().chars().count() < MIN_PASSPHRASE {
            return Err(Invalid::new("the passphrase needs at least 12 characters"));
        }
        let (nonce, mut content) = (random::bytes::<NONCE_LEN>(), key.to_scalar());
        let backup = Self {
            version: 1,
            scheme: SCHEME.into(),
            public_key: key.public(),
            iterations: ITERATIONS,
            salt_b64: encode(&random::bytes::<16>()),
            nonce_b64: encode(&nonce),
            ciphertext_b64: String::new(),
        };
        backup
            .cipher(passphrase)
            .and_then(|it| {
                it.seal_in_place_append_tag(Nonce::from(&nonce), backup.aad(), &mut content).ok()
            })
            .ok_or_else(|| Invalid::new("the key cannot be encrypted"))?;
        Ok(Self { ciphertext_b64: encode(&content), ..backup })
    }

    pub fn open(&self, passphrase: &SecretString) -> Result<PrivateKey, Invalid> {
        if (self.version, &*self.scheme) != (1, SCHEME) || self.iterations > MAX_ITERATIONS {
            return Err(Invalid::new("it is not a key backup that this version knows"));
        }
        let open = || {
            let nonce = Nonce::try_assume_unique_for_key(&decode(&self.nonce_b64)?).ok()?;
            let mut content = decode(&self.ciphertext_b64)?;
            PrivateKey::from_scalar(
                self.cipher(passphrase)?.open_in_place(nonce, self.aad(), &mut content).ok()?,
            )
        };
        open()
            .filter(|key| key.public() == self.public_key)
            .ok_or_else(|| Invalid::new("the passphrase is wrong, or the backup is damaged"))
    }

    fn cipher(&self, passphrase: &SecretString) -> Option<LessSafeKey> {
        let (mut key, passphrase) = ([0; 32], normalized(passphrase));
        let (iterations, salt) = (NonZero::new(self.iterations)?, decode(&self.salt_b64)?);
        pbkdf2::derive(
            PBKDF2_HMAC_SHA256,
            iterations,
            &salt,
            passphrase.expose_secret().as_bytes(),
            &mut key,
        );
        UnboundKey::new(&AES_256_GCM, &key).ok().map(LessSafeKey::new)
    }

    fn aad(&self) -> Aad<String> {
        Aad::from(format!("PurserKeyBackup:v1\npublic_key={}\n", self.public_key))
    }
}
