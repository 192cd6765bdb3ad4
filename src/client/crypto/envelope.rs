//! One encrypted chunk: a magic number, a JSON header, then AES-256-GCM ciphertext and its tag.

use aws_lc_rs::aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use secrecy::ExposeSecret;
use serde::{Deserialize, Serialize};

use super::media_key::{ALGORITHM, SCHEME};
use super::{MediaKey, decode, encode};
use crate::types::{ChunkIndex, Invalid, MediaType, random};

const MAGIC: &[u8] = b"SRCENC1\n";
const MAX_HEADER: usize = 16 * 1024;

/// An upper bound on the bytes that this client's envelope adds to the plaintext.
pub const OVERHEAD: usize = 1024;

/// A chunk's position, authenticated as associated data. The chunk decrypts only at this position.
#[derive(Clone, Copy)]
pub struct Binding<'a> {
    pub incident_id: &'a str,
    pub stream_id: &'a str,
    pub media_type: MediaType,
    pub index: ChunkIndex,
}

#[derive(Serialize, Deserialize)]
struct Header {
    version: u32,
    scheme: String,
    algorithm: String,
    key_id: String,
    nonce_b64: String,
    /// Informational only. Decryption rebuilds the associated data from the `Binding`.
    #[serde(default)]
    aad: String,
}

impl Binding<'_> {
    fn associated_data(&self) -> String {
        let Self { incident_id, stream_id, media_type, index } = self;
        format!(
            "SafetyRecorderChunk:v1\nincident_id={incident_id}\nstream_id={stream_id}\n\
             media_type={media_type}\nchunk_index={index}\n"
        )
    }

    pub fn seal(&self, key: &MediaKey, plaintext: Vec<u8>) -> Result<Vec<u8>, Invalid> {
        self.seal_with(key, random::bytes(), plaintext)
    }

    pub(super) fn seal_with(
        &self,
        key: &MediaKey,
        nonce: [u8; NONCE_LEN],
        mut content: Vec<u8>,
    ) -> Result<Vec<u8>, Invalid> {
        let failed = || Invalid::new("it cannot be encrypted");
        let header = Header {
            version: 1,
            scheme: SCHEME.into(),
            algorithm: ALGORITHM.into(),
            key_id: key.id.clone(),
            nonce_b64: encode(&nonce),
            aad: self.associated_data(),
        };
        let cipher = cipher(key).ok_or_else(failed)?;
        cipher
            .seal_in_place_append_tag(Nonce::from(&nonce), Aad::from(&header.aad), &mut content)
            .map_err(|_| failed())?;
        let header = serde_json::to_vec(&header).map_err(|_| failed())?;
        Ok([MAGIC, &(header.len() as u32).to_be_bytes(), &header, &content].concat())
    }

    /// Decrypts an envelope, trying each of `keys` in turn.
    pub fn open(&self, keys: &[MediaKey], envelope: &[u8]) -> Result<Vec<u8>, Invalid> {
        let (header, nonce, ciphertext) = split(envelope)?;
        let attempt = |key| {
            let mut content = ciphertext.to_vec();
            let opened = cipher(key)?.open_in_place(
                Nonce::from(&nonce),
                Aad::from(self.associated_data()),
                &mut content,
            );
            let length = opened.ok()?.len();
            content.truncate(length);
            Some(content)
        };
        keys.iter().find_map(attempt).ok_or_else(|| {
            Invalid::new(match keys.iter().any(|key| key.id == header.key_id) {
                true => "it does not decrypt: it was altered, or belongs in another place",
                false => "it does not decrypt with the key at hand",
            })
        })
    }
}

fn cipher(key: &MediaKey) -> Option<LessSafeKey> {
    UnboundKey::new(&AES_256_GCM, key.bytes.expose_secret()).ok().map(LessSafeKey::new)
}

fn split(envelope: &[u8]) -> Result<(Header, [u8; NONCE_LEN], &[u8]), Invalid> {
    let rest =
        envelope.strip_prefix(MAGIC).ok_or_else(|| Invalid::new("it is not an encrypted chunk"))?;
    let parts = || {
        let (length, rest) = rest.split_first_chunk()?;
        let length =
            usize::try_from(u32::from_be_bytes(*length)).ok().filter(|&it| it <= MAX_HEADER)?;
        let (header, ciphertext) = rest.split_at_checked(length)?;
        let header: Header = serde_json::from_slice(header).ok()?;
        let nonce = decode(&header.nonce_b64)?.try_into().ok()?;
        Some((header, nonce, ciphertext))
    };
    match parts() {
        Some(parts @ (Header { version: 1, .. }, ..))
            if parts.0.scheme == SCHEME && parts.0.algorithm == ALGORITHM =>
        {
            Ok(parts)
        }
        Some(_) => Err(Invalid::new("it is encrypted in a way that this version does not know")),
        None => Err(Invalid::new("its header is damaged")),
    }
}
