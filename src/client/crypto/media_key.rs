//! The media key, which encrypts an incident's chunks, and its file format.

use std::path::Path;

use secrecy::{ExposeSecret, SecretSlice};
use serde::{Deserialize, Serialize};

use super::{decode, encode};
use crate::client::home;
use crate::error::Result;
use crate::types::{Invalid, random};

pub(super) const SCHEME: &str = "safety-recorder-chunk-encryption-v1";
pub(super) const ALGORITHM: &str = "AES-256-GCM";

#[derive(Clone, Serialize, Deserialize)]
#[serde(into = "KeyFile", try_from = "KeyFile")]
pub struct MediaKey {
    pub id: String,
    pub(super) bytes: SecretSlice<u8>,
}

#[derive(Serialize, Deserialize)]
struct KeyFile {
    version: u32,
    scheme: String,
    algorithm: String,
    key_id: String,
    key_b64: String,
}

impl MediaKey {
    pub fn generate() -> Self {
        Self {
            id: format!("mk_{}", random::text::<15>()),
            bytes: random::bytes::<32>().to_vec().into(),
        }
    }

    pub(super) fn new(id: &str, bytes: Option<Vec<u8>>) -> Result<Self, Invalid> {
        let bytes = bytes.filter(|bytes| bytes.len() == 32);
        let bytes = bytes.ok_or_else(|| Invalid::new("the key must be 32 bytes in base 64"))?;
        Ok(Self { id: id.to_owned(), bytes: bytes.into() })
    }

    pub fn read(path: &Path) -> Result<Self> {
        home::load(path)
    }

    pub fn write(&self, path: &Path) -> Result<()> {
        home::save(path, self)
    }

    /// Parses the text after `#k=` in a viewer link. The link carries no key ID, so `id` is empty.
    pub fn from_fragment(text: &str) -> Result<Self, Invalid> {
        Self::new("", decode(text))
    }

    pub fn to_fragment(&self) -> String {
        encode(self.bytes.expose_secret())
    }
}

impl From<MediaKey> for KeyFile {
    fn from(key: MediaKey) -> Self {
        let key_b64 = key.to_fragment();
        Self {
            version: 1,
            scheme: SCHEME.into(),
            algorithm: ALGORITHM.into(),
            key_id: key.id,
            key_b64,
        }
    }
}

impl TryFrom<KeyFile> for MediaKey {
    type Error = Invalid;

    fn try_from(file: KeyFile) -> Result<Self, Invalid> {
        if (file.version, &*file.scheme, &*file.algorithm) != (1, SCHEME, ALGORITHM) {
            return Err(Invalid::new(format!(
                "it is not a version 1 {ALGORITHM} key for {SCHEME}"
            )));
        }
        Self::new(&file.key_id, decode(&file.key_b64))
    }
}
