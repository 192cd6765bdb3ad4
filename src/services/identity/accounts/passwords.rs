//! Password hashing with Argon2id and OWASP's recommended parameters. Hashes run on blocking
//! threads, a few at a time.

use std::num::NonZero;
use std::sync::Arc;

use argon2::password_hash::phc::{Output, ParamsString, Salt};
use argon2::{Algorithm, Argon2, Block, Params, PasswordHash, Version};
use secrecy::{ExposeSecret, SecretString};
use tokio::sync::Semaphore;
use unicode_normalization::UnicodeNormalization;

use crate::error::{Error, Result};
use crate::types::random;

const LENGTHS: std::ops::RangeInclusive<usize> = 12..=1024;
const PASSES: u32 = 2;
const MAX_CONCURRENT_HASHES: usize = 4;

/// The capacity to allocate for Argon2's memory, in 1 KiB blocks. glibc keeps freed allocations of
/// up to 32 MiB in each thread's arena. A larger allocation is mapped separately and returned to
/// the OS when freed. The extra pages are never touched, so they use no memory.
const RESERVED_BLOCKS: usize = 33 * 1024;

pub struct Passwords {
    slots: Arc<Semaphore>,
    memory_kib: u32,
}

impl Passwords {
    /// `memory_kib` is the memory cost of new hashes. A stored hash records its own cost.
    pub fn new(memory_kib: u32) -> Self {
        let cores = std::thread::available_parallelism().map_or(1, NonZero::get);
        Self { slots: Arc::new(Semaphore::new(cores.min(MAX_CONCURRENT_HASHES))), memory_kib }
    }

    /// Validates a new password's length, and returns its hash as a PHC string.
    pub async fn hash_new(&self, password: &SecretString) -> Result<String> {
        let password = normalize(password);
        if !LENGTHS.contains(&password.expose_secret().len()) {
            return Err(Error::invalid(
                "a password must be 12 to 1024 characters long (counted in bytes)",
            ));
        }
        Ok(self.hash(password, new_template(self.memory_kib)?).await?.to_string())
    }

    /// Checks a password. It computes a hash even when `stored` is `None`, so that timing does not
    /// reveal whether the account exists.
    pub async fn verify(&self, password: &SecretString, stored: Option<&str>) -> Result<bool> {
        let template = match stored {
            Some(stored) => PasswordHash::new(stored).map_err(failed)?,
            None => new_template(self.memory_kib)?,
        };
        let expected = template.hash;
        // This comparison is constant-time, because the hashes are argon2 `Output` values.
        Ok(self.hash(normalize(password), template).await?.hash == expected)
    }

    async fn hash(&self, password: SecretString, template: PasswordHash) -> Result<PasswordHash> {
        let slot = self.slots.clone().acquire_owned().await.map_err(Error::internal)?;
        let hashing = tokio::task::spawn_blocking(move || {
            // Hold the slot until the hash finishes, even if the request is cancelled.
            let _slot = slot;
            argon2id(password.expose_secret(), template)
        });
        hashing.await?
    }
}

fn normalize(password: &SecretString) -> SecretString {
    password.expose_secret().nfkc().collect::<String>().into()
}

/// Returns the current Argon2 parameters and a new salt, with the hash not yet filled in.
fn new_template(memory_kib: u32) -> Result<PasswordHash> {
    let params = Params::new(memory_kib, PASSES, 1, None).map_err(failed)?;
    Ok(PasswordHash {
        algorithm: Algorithm::Argon2id.ident(),
        version: Some(Version::V0x13.into()),
        params: ParamsString::try_from(&params).map_err(failed)?,
        salt: Some(Salt::new(&random::bytes::<16>()).map_err(failed)?),
        hash: None,
    })
}

fn argon2id(password: &str, template: PasswordHash) -> Result<PasswordHash> {
    let params = Params::try_from(&template).map_err(failed)?;
    let salt = template.salt.ok_or_else(|| failed("no salt"))?;
    let mut memory = Vec::with_capacity(RESERVED_BLOCKS);
    memory.resize(params.block_count(), Block::new());
    let mut output = [0; Params::DEFAULT_OUTPUT_LEN];
    Argon2::new(Algorithm::Argon2id, Version::V0x13, params)
        .hash_password_into_with_memory(password.as_bytes(), &salt, &mut output, memory)
        .map_err(failed)?;
    Ok(PasswordHash { hash: Some(Output::new(&output).map_err(failed)?), ..template })
}

fn failed(cause: impl std::fmt::Display) -> Error {
    Error::internal(format!("cannot hash a password: {cause}"))
}

#[cfg(test)]
mod tests {
    use argon2::PasswordVerifier;

    use super::*;
    use crate::platform::config::{Settings, Source};

    #[tokio::test]
    async fn a_hash_is_standard_and_matches_however_the_password_was_composed() {
        let settings = Settings::read(Source::default()).unwrap();
        let passwords = Passwords::new(settings.password_memory_kib);
        let hash = passwords.hash_new(&"cafe\u{301} au lait".into()).await.unwrap();
        assert!(hash.starts_with("$argon2id$v=19$m=19456,t=2,p=1$"));
        assert!(
            Argon2::default().verify_password("café au lait".as_bytes(), hash.as_str()).is_ok()
        );

        assert!(passwords.verify(&"café au lait".into(), Some(&hash)).await.unwrap());
        assert!(!passwords.verify(&"cafe au lait".into(), Some(&hash)).await.unwrap());
        assert!(!passwords.verify(&"café au lait".into(), None).await.unwrap());
    }
}
