//! Public keys on ATProto's two elliptic curves (K-256 and P-256), and this server's signing keys.

use ipld_core::cid::multibase::{self, Base};
use p256::ecdsa::signature::{Signer, Verifier};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::error::{Error, Result};
use crate::platform::jose;
use crate::types::{Algorithm, Digest, random};

const K256_CODEC: [u8; 2] = [0xe7, 0x01];
const P256_CODEC: [u8; 2] = [0x80, 0x24];

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum PublicKey {
    K256(k256::ecdsa::VerifyingKey),
    P256(p256::ecdsa::VerifyingKey),
}

impl PublicKey {
    /// Parses a key from the `type` and `publicKeyMultibase` of a DID document's verification
    /// method.
    pub fn read(kind: &str, encoded: &str) -> Option<Self> {
        // Limit the length, because base58 decoding takes quadratic time.
        let base58 = encoded.strip_prefix('z').filter(|text| text.len() <= 100)?;
        let bytes = Base::Base58Btc.decode(base58).ok()?;
        let (codec, point) = match kind {
            "Multikey" => bytes.split_first_chunk()?,
            "EcdsaSecp256k1VerificationKey2019" => (&K256_CODEC, bytes.as_slice()),
            "EcdsaSecp256r1VerificationKey2019" => (&P256_CODEC, bytes.as_slice()),
            _ => return None,
        };
        match *codec {
            K256_CODEC => Self::k256(point),
            P256_CODEC => p256::ecdsa::VerifyingKey::from_sec1_bytes(point).ok().map(Self::P256),
            _ => None,
        }
    }

    /// Parses a K-256 key from a compressed or uncompressed SEC1 point.
    pub fn k256(point: &[u8]) -> Option<Self> {
        k256::ecdsa::VerifyingKey::from_sec1_bytes(point).ok().map(Self::K256)
    }

    pub fn multikey(&self) -> String {
        let bytes = match self {
            Self::K256(key) => [&K256_CODEC, key.to_sec1_point(true).as_bytes()].concat(),
            Self::P256(key) => [&P256_CODEC, key.to_sec1_point(true).as_bytes()].concat(),
        };
        multibase::encode(Base::Base58Btc, bytes)
    }

    /// Returns the JWT `alg` value for this key's curve.
    pub fn algorithm(&self) -> &'static str {
        match self {
            Self::K256(_) => "ES256K",
            Self::P256(_) => "ES256",
        }
    }

    /// Verifies a signature. Accepts only the canonical form: 64 bytes, with a low S value.
    pub fn has_signed(&self, message: &[u8], signature: &[u8]) -> bool {
        match self {
            Self::K256(key) => jose::verify_k256(key, message, signature),
            Self::P256(key) => p256::ecdsa::Signature::from_slice(signature)
                .is_ok_and(|it| it == it.normalize_s() && key.verify(message, &it).is_ok()),
        }
    }
}

/// A K-256 key, which signs a repository's commits.
#[derive(Clone)]
pub struct CommitKey(k256::ecdsa::SigningKey);

impl CommitKey {
    pub fn from_bytes(bytes: &[u8; 32]) -> Option<Self> {
        k256::ecdsa::SigningKey::from_slice(bytes).ok().map(Self)
    }

    pub fn public(&self) -> PublicKey {
        PublicKey::K256(*self.0.verifying_key())
    }

    pub fn sign(&self, message: &[u8]) -> Vec<u8> {
        Signer::<k256::ecdsa::Signature>::sign(&self.0, message).normalize_s().to_vec()
    }
}

/// A P-256 key, which signs DPoP proofs or the OAuth client's assertions.
#[derive(Clone, Serialize, Deserialize)]
#[serde(try_from = "[u8; 32]", into = "[u8; 32]")]
pub struct JwtKey(p256::ecdsa::SigningKey);

impl JwtKey {
    pub fn generate() -> Result<Self> {
        Self::try_from(random::bytes::<32>()).map_err(Error::internal)
    }

    /// Returns the key ID: the first 8 hex digits of the SHA-256 of the compressed public key.
    pub fn id(&self) -> String {
        let point = self.0.verifying_key().to_sec1_point(true);
        Digest::of(Algorithm::Sha256, point.as_bytes()).hex().chars().take(8).collect()
    }

    pub fn public_jwk(&self) -> Value {
        jose::p256_jwk(self.0.verifying_key().to_sec1_point(false).as_bytes())
    }
}

impl jose::Signer for JwtKey {
    const ALGORITHM: &str = "ES256";

    /// ATProto accepts only signatures with a low S value.
    fn signature(&self, message: &[u8]) -> Result<Vec<u8>> {
        Ok(Signer::<p256::ecdsa::Signature>::sign(&self.0, message).normalize_s().to_vec())
    }
}

impl TryFrom<[u8; 32]> for JwtKey {
    type Error = &'static str;

    fn try_from(bytes: [u8; 32]) -> Result<Self, &'static str> {
        p256::ecdsa::SigningKey::from_slice(&bytes).map(Self).map_err(|_| "not a P-256 key")
    }
}

impl From<JwtKey> for [u8; 32] {
    fn from(key: JwtKey) -> Self {
        key.0.to_bytes().into()
    }
}
