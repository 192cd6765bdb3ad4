//! AES-256-GCM, with a random nonce prepended to the ciphertext. `context` is the associated data:
//! it is authenticated but not stored.

use aws_lc_rs::aead::{AES_256_GCM, Aad, NONCE_LEN, Nonce, RandomizedNonceKey};

use crate::error::{During, Error, Result};

pub struct Cipher(RandomizedNonceKey);

impl Cipher {
    pub fn new(key: &[u8]) -> Result<Self> {
        RandomizedNonceKey::new(&AES_256_GCM, key)
            .map(Self)
            .during("use an encryption key that is not 32 bytes")
    }

    pub fn seal(&self, context: &str, plaintext: &[u8]) -> Result<Vec<u8>> {
        let mut sealed = plaintext.to_vec();
        let nonce = self
            .0
            .seal_in_place_append_tag(Aad::from(context), &mut sealed)
            .map_err(Error::internal)?;
        Ok([nonce.as_ref().as_slice(), &sealed].concat())
    }

    pub fn open(&self, context: &str, ciphertext: &[u8]) -> Option<Vec<u8>> {
        let (nonce, sealed) = ciphertext.split_first_chunk::<NONCE_LEN>()?;
        let mut sealed = sealed.to_vec();
        Some(
            self.0
                .open_in_place(Nonce::from(nonce), Aad::from(context), &mut sealed)
                .ok()?
                .to_vec(),
        )
    }
}
