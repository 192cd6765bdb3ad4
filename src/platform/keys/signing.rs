//! ES256 signatures, as JWTs. Each use has its own audience, so none passes for another.

use data_encoding::BASE64URL_NOPAD;
use jsonwebtoken::{Algorithm, DecodingKey, EncodingKey, Header, Validation};
use p256::SecretKey;
use p256::elliptic_curve::sec1::ToSec1Point;
use p256::pkcs8::{DecodePrivateKey, EncodePrivateKey, LineEnding};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use crate::error::{During, Error, Result};
use crate::types::random;

pub struct SigningKey {
    header: Header,
    private: EncodingKey,
    public: DecodingKey,
    jwks: Value,
}

#[derive(Serialize)]
struct Addressed<'a, T> {
    aud: &'a str,
    #[serde(flatten)]
    claims: &'a T,
}

impl SigningKey {
    /// A new P-256 key as PKCS #8 PEM.
    pub fn generate() -> Result<Vec<u8>> {
        let key = SecretKey::from_slice(&random::bytes::<32>()).during("make a signing key")?;
        Ok(key.to_pkcs8_pem(LineEnding::LF).during("encode the signing key")?.as_bytes().to_vec())
    }

    pub fn from_pem(pem: &[u8]) -> Result<Self> {
        let attempt = "use keys/signing.key";
        let key = SecretKey::from_pkcs8_pem(&String::from_utf8_lossy(pem)).during(attempt)?;
        let point = key.public_key().to_sec1_point(false);
        let id = aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, point.as_bytes());
        let mut header = Header::new(Algorithm::ES256);
        header.kid = id.as_ref().get(..12).map(|start| BASE64URL_NOPAD.encode(start));
        let coordinate =
            |range| point.as_bytes().get(range).map(|bytes| BASE64URL_NOPAD.encode(bytes));
        let jwks = json!({"keys": [{
            "kty": "EC", "crv": "P-256", "alg": "ES256", "use": "sig", "kid": header.kid,
            "x": coordinate(1..33), "y": coordinate(33..65),
        }]});
        Ok(Self {
            jwks,
            header,
            private: EncodingKey::from_ec_der(key.to_pkcs8_der().during(attempt)?.as_bytes()),
            public: DecodingKey::from_ec_der(point.as_bytes()),
        })
    }

    /// The public half, as a JSON Web Key Set.
    pub fn jwks(&self) -> &Value {
        &self.jwks
    }

    pub fn sign<T: Serialize>(&self, audience: &str, claims: &T) -> Result<String> {
        jsonwebtoken::encode(&self.header, &Addressed { aud: audience, claims }, &self.private)
            .map_err(Error::internal)
    }

    /// The claims, if this key signed them for `audience`. The caller judges expiry, by its clock.
    pub fn verify<T: DeserializeOwned>(&self, audience: &str, token: &str) -> Option<T> {
        verify(&self.public, audience, token)
    }
}

pub fn verify<T: DeserializeOwned>(key: &DecodingKey, audience: &str, token: &str) -> Option<T> {
    let mut validation = Validation::new(Algorithm::ES256);
    validation.validate_exp = false;
    validation.set_required_spec_claims(&["aud"]);
    validation.set_audience(&[audience]);
    jsonwebtoken::decode(token, key, &validation).ok().map(|token| token.claims)
}
