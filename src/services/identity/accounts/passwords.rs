//! Argon2id at OWASP's settings, off the async threads and a few at a time.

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
const MEMORY_KIB: u32 = 19 * 1024;
const PASSES: u32 = 2;
const MAX_AT_ONCE: usize = 4;

/// glibc keeps a freed block of up to 32 MiB, in each thread that made one. Reserving more makes
/// it map the block and give it back. Pages that are never touched cost nothing.
const RESERVED_BLOCKS: usize = 33 * 1024;

pub struct Passwords {
    turns: Arc<Semaphore>,
}

impl Passwords {
    pub fn new() -> Self {
        let cores = std::thread::available_parallelism().map_or(1, NonZero::get);
        Self { turns: Arc::new(Semaphore::new(cores.min(MAX_AT_ONCE))) }
    }

    /// Checks a new password's length, and gives its hash as a PHC string.
    pub async fn hash_new(&self, password: &SecretString) -> Result<String> {
        let password = normalize(password);
        if !LENGTHS.contains(&password.expose_secret().len()) {
            return Err(Error::invalid(
                "a password must be 12 to 1024 characters long (counted in bytes)",
            ));
        }
        Ok(self.hash(password, fresh_recipe()?).await?.to_string())
    }

    /// Does the same work whether or not there is a hash to compare with.
    pub async fn verify(&self, password: &SecretString, stored: Option<&str>) -> Result<bool> {
        let recipe = match stored {
            Some(stored) => PasswordHash::new(stored).map_err(failed)?,
            None => fresh_recipe()?,
        };
        let expected = recipe.hash;
        // `Output` compares in constant time.
        Ok(self.hash(normalize(password), recipe).await?.hash == expected)
    }

    async fn hash(&self, password: SecretString, recipe: PasswordHash) -> Result<PasswordHash> {
        let turn = self.turns.clone().acquire_owned().await.map_err(Error::internal)?;
        let hashing = tokio::task::spawn_blocking(move || {
            let _held_even_if_the_caller_gives_up = turn;
            argon2id(password.expose_secret(), recipe)
        });
        hashing.await?
    }
}

fn normalize(password: &SecretString) -> SecretString {
    password.expose_secret().nfkc().collect::<String>().into()
}

/// Today's parameters and a new salt, with no hash yet.
fn fresh_recipe() -> Result<PasswordHash> {
    let params = Params::new(MEMORY_KIB, PASSES, 1, None).map_err(failed)?;
    Ok(PasswordHash {
        algorithm: Algorithm::Argon2id.ident(),
        version: Some(Version::V0x13.into()),
        params: ParamsString::try_from(&params).map_err(failed)?,
        salt: Some(Salt::new(&random::bytes::<16>()).map_err(failed)?),
        hash: None,
    })
}

fn argon2id(password: &str, recipe: PasswordHash) -> Result<PasswordHash> {
    let params = Params::try_from(&recipe).map_err(failed)?;
    let salt = recipe.salt.ok_or_else(|| failed("no salt"))?;
    let mut memory = Vec::with_capacity(RESERVED_BLOCKS);
    memory.resize(params.block_count(), Block::new());
    let mut output = [0; Params::DEFAULT_OUTPUT_LEN];
    Argon2::new(Algorithm::Argon2id, Version::V0x13, params)
        .hash_password_into_with_memory(password.as_bytes(), &salt, &mut output, memory)
        .map_err(failed)?;
    Ok(PasswordHash { hash: Some(Output::new(&output).map_err(failed)?), ..recipe })
}

fn failed(cause: impl std::fmt::Display) -> Error {
    Error::internal(format!("cannot hash a password: {cause}"))
}

#[cfg(test)]
mod tests {
    use argon2::PasswordVerifier;

    use super::*;

    #[tokio::test]
    async fn a_hash_is_standard_and_matches_however_the_password_was_composed() {
        let passwords = Passwords::new();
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
