//! A key that verifies JWT signatures, with the one algorithm that the key is for.

use data_encoding::BASE64URL_NOPAD;
use jsonwebtoken::{Algorithm, DecodingKey};
use k256::ecdsa::VerifyingKey;
use serde_json::Value;

use super::{Jwt, verify_k256};
use crate::error::{During, Result};

const FOR_RSA: [&str; 6] = ["RS256", "RS384", "RS512", "PS256", "PS384", "PS512"];

pub struct Key {
    id: Option<String>,
    algorithm: String,
    material: Material,
}

enum Material {
    Common(DecodingKey, Algorithm),
    /// The secp256k1 curve, which ATProto uses and the JWT library does not support.
    K256(VerifyingKey),
}

impl Key {
    pub fn hs256(secret: &str) -> Result<Self> {
        let key = DecodingKey::from_secret(secret.as_bytes()).during("use an HS256 secret")?;
        Ok(Self {
            id: None,
            algorithm: "HS256".into(),
            material: Material::Common(key, Algorithm::HS256),
        })
    }

    /// Returns `None` unless the JWK is a public signature key. A symmetric key is rejected, because
    /// anyone who can read the JWK could sign with it.
    pub fn from_jwk(jwk: &Value) -> Option<Self> {
        let field = |name| jwk.get(name)?.as_str();
        let algorithm = match (field("kty")?, field("crv")) {
            ("EC", Some("P-256")) => "ES256",
            ("EC", Some("P-384")) => "ES384",
            ("EC", Some("secp256k1")) => "ES256K",
            ("OKP", Some("Ed25519")) => "EdDSA",
            ("RSA", _) => field("alg").filter(|it| FOR_RSA.contains(it)).unwrap_or("RS256"),
            _ => return None,
        };
        if field("alg").is_some_and(|it| it != algorithm)
            || field("use").is_some_and(|it| it != "sig")
        {
            return None;
        }
        let bytes = |name| BASE64URL_NOPAD.decode(field(name)?.as_bytes()).ok();
        let material = match algorithm {
            "ES256K" => {
                let point = [vec![4], bytes("x")?, bytes("y")?].concat();
                Material::K256(VerifyingKey::from_sec1_bytes(&point).ok()?)
            }
            _ => {
                let key = DecodingKey::from_jwk(&serde_json::from_value(jwk.clone()).ok()?).ok()?;
                Material::Common(key, algorithm.parse().ok()?)
            }
        };
        Some(Self { id: field("kid").map(str::to_owned), algorithm: algorithm.into(), material })
    }

    pub fn set_of(jwks: &Value) -> Vec<Self> {
        let keys = jwks.get("keys").and_then(Value::as_array);
        keys.into_iter().flatten().filter_map(Self::from_jwk).collect()
    }

    pub fn has_signed(&self, jwt: &Jwt) -> bool {
        let is_named =
            self.id.as_ref().zip(jwt.header.kid.as_ref()).is_none_or(|(own, named)| own == named);
        let message = jwt.signed.as_bytes();
        is_named
            && jwt.header.alg == self.algorithm
            && match &self.material {
                Material::Common(key, algorithm) => {
                    jsonwebtoken::crypto::verify(jwt.signature, message, key, *algorithm)
                        .unwrap_or(false)
                }
                Material::K256(key) => {
                    jwt.signature().is_some_and(|it| verify_k256(key, message, &it))
                }
            }
    }
}
