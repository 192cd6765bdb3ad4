//! Wraps a media key for one recipient with HPKE (RFC 9180): base mode, DHKEM(P-256, HKDF-SHA256),
//! HKDF-SHA256 and AES-256-GCM. WebCrypto supports all of these primitives.

use hpke::aead::AesGcm256;
use hpke::kdf::HkdfSha256;
use hpke::kem::DhP256HkdfSha256 as P256;
use hpke::{Deserializable, Kem, OpModeR, OpModeS, Serializable};
use secrecy::ExposeSecret;
use serde::{Deserialize, Serialize};

use super::{MediaKey, PublicKey, decode, encode};
use crate::types::{Invalid, WRAPPING_ALGORITHM, random};

const POINT_LENGTH: usize = 65;

#[derive(Clone, Serialize, Deserialize)]
#[serde(into = "KeyFile", try_from = "KeyFile")]
pub struct PrivateKey(<P256 as Kem>::PrivateKey);

#[derive(Serialize, Deserialize)]
struct KeyFile {
    version: u32,
    algorithm: String,
    private_key_b64: String,
}

/// Binds a wrapped key to its incident and its ID, so that it cannot be passed off as another.
fn info(incident_id: &str, key_id: &str) -> String {
    format!("PurserMediaKey:v1\nincident_id={incident_id}\nkey_id={key_id}\n")
}

impl PublicKey {
    pub fn wrap(&self, incident_id: &str, key: &MediaKey) -> Result<String, Invalid> {
        let info = info(incident_id, &key.id);
        let (encapsulated, ciphertext) = hpke::single_shot_seal::<AesGcm256, HkdfSha256, P256>(
            &OpModeS::Base,
            &self.0,
            info.as_bytes(),
            key.bytes.expose_secret(),
            b"",
        )
        .map_err(|_| Invalid::new("nothing can be wrapped for that key"))?;
        Ok(encode(&[encapsulated.to_bytes().as_slice(), &ciphertext].concat()))
    }
}

impl PrivateKey {
    pub fn generate() -> Self {
        Self(P256::derive_keypair(&random::bytes::<32>()).0)
    }

    pub fn public(&self) -> PublicKey {
        PublicKey(P256::sk_to_pk(&self.0))
    }

    pub(super) fn to_scalar(&self) -> Vec<u8> {
        self.0.to_bytes().to_vec()
    }

    pub(super) fn from_scalar(bytes: &[u8]) -> Option<Self> {
        Deserializable::from_bytes(bytes).ok().map(Self)
    }

    /// Returns `None` if the key was wrapped for another recipient, incident or key ID.
    pub fn unwrap(&self, incident_id: &str, key_id: &str, wrapped: &str) -> Option<MediaKey> {
        let bytes = self.open(info(incident_id, key_id).as_bytes(), b"", &decode(wrapped)?);
        MediaKey::new(key_id, bytes).ok()
    }

    pub(super) fn open(&self, info: &[u8], aad: &[u8], sealed: &[u8]) -> Option<Vec<u8>> {
        let (encapsulated, ciphertext) = sealed.split_at_checked(POINT_LENGTH)?;
        hpke::single_shot_open::<AesGcm256, HkdfSha256, P256>(
            &OpModeR::Base,
            &self.0,
            &Deserializable::from_bytes(encapsulated).ok()?,
            info,
            ciphertext,
            aad,
        )
        .ok()
    }
}

impl From<PrivateKey> for KeyFile {
    fn from(key: PrivateKey) -> Self {
        Self {
            version: 1,
            algorithm: WRAPPING_ALGORITHM.into(),
            private_key_b64: encode(&key.to_scalar()),
        }
    }
}

impl TryFrom<KeyFile> for PrivateKey {
    type Error = Invalid;

    fn try_from(file: KeyFile) -> Result<Self, Invalid> {
        decode(&file.private_key_b64)
            .filter(|_| file.version == 1 && file.algorithm == WRAPPING_ALGORITHM)
            .and_then(|bytes| Self::from_scalar(&bytes))
            .ok_or_else(|| Invalid::new(format!("it is not a version 1 {WRAPPING_ALGORITHM} key")))
    }
}
