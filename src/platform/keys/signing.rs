//! A P-256 key that signs Purser's own tokens with ES256.

use aws_lc_rs::digest::{SHA256, digest};
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair};
use data_encoding::BASE64URL_NOPAD;
use p256::SecretKey;
use p256::elliptic_curve::sec1::ToSec1Point;
use p256::pkcs8::{DecodePrivateKey, EncodePrivateKey, LineEnding};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use crate::error::{During, Error, Result};
use crate::platform::jose::{Jwt, Key, Signer, TokenKind, p256_jwk};
use crate::types::random;

pub struct SigningKey {
    id: Option<String>,
    private: EcdsaKeyPair,
    public: Key,
    jwk: Value,
}

/// An entry of the server's JSON Web Key Set.
#[derive(Serialize)]
struct PublishedKey<'a> {
    alg: &'a str,
    r#use: &'a str,
    kid: Option<&'a str>,
    #[serde(flatten)]
    key: Value,
}

impl SigningKey {
    /// Returns a new key as PKCS #8 PEM.
    pub fn generate() -> Result<Vec<u8>> {
        let key = SecretKey::from_slice(&random::bytes::<32>()).during("make a signing key")?;
        Ok(key.to_pkcs8_pem(LineEnding::LF).during("encode the signing key")?.as_bytes().to_vec())
    }

    pub fn from_pem(pem: &[u8]) -> Result<Self> {
        let attempt = "use keys/signing.key";
        let key = SecretKey::from_pkcs8_pem(&String::from_utf8_lossy(pem)).during(attempt)?;
        let der = key.to_pkcs8_der().during(attempt)?;
        let private = EcdsaKeyPair::from_pkcs8(&ECDSA_P256_SHA256_FIXED_SIGNING, der.as_bytes())
            .during(attempt)?;
        let point = key.public_key().to_sec1_point(false);
        let hash = digest(&SHA256, point.as_bytes());
        let id = hash.as_ref().get(..12).map(|start| BASE64URL_NOPAD.encode(start));
        let jwk = json!(PublishedKey {
            alg: Self::ALGORITHM,
            r#use: "sig",
            kid: id.as_deref(),
            key: p256_jwk(point.as_bytes()),
        });
        let public =
            Key::from_jwk(&jwk).ok_or_else(|| Error::internal("the public key is invalid"))?;
        Ok(Self { id, private, public, jwk })
    }

    pub fn public(&self) -> &Key {
        &self.public
    }

    /// Returns the public key as a JSON Web Key.
    pub fn jwk(&self) -> &Value {
        &self.jwk
    }

    pub fn sign(&self, kind: TokenKind, claims: &impl Serialize) -> Result<String> {
        kind.issue(self, self.id.as_deref(), claims)
    }

    /// Returns the claims if this key signed the token as `kind`. The caller must limit the token's
    /// length, and check its expiry.
    pub fn verify<T: DeserializeOwned>(&self, kind: TokenKind, token: &str) -> Option<T> {
        kind.verify(&self.public, &Jwt::parse_large(token).ok()?)
    }
}

impl Signer for SigningKey {
    const ALGORITHM: &str = "ES256";

    fn signature(&self, message: &[u8]) -> Result<Vec<u8>> {
        let signature =
            self.private.sign(&SystemRandom::new(), message).map_err(Error::internal)?;
        Ok(signature.as_ref().to_vec())
    }
}
