//! Elliptic-curve operations that both Purser's own keys and ATProto's keys need.

use data_encoding::BASE64URL_NOPAD;
use k256::ecdsa::signature::Verifier;
use serde_json::{Value, json};

/// Verifies an ES256K signature. Accepts only the canonical form: 64 bytes, with a low S value.
pub fn verify_k256(key: &k256::ecdsa::VerifyingKey, message: &[u8], signature: &[u8]) -> bool {
    k256::ecdsa::Signature::from_slice(signature)
        .is_ok_and(|it| it == it.normalize_s() && key.verify(message, &it).is_ok())
}

/// Returns the members that every P-256 JSON Web Key has, given the key as an uncompressed SEC1 point.
pub fn p256_jwk(point: &[u8]) -> Value {
    let coordinate = |range| point.get(range).map(|bytes| BASE64URL_NOPAD.encode(bytes));
    json!({"kty": "EC", "crv": "P-256", "x": coordinate(1..33), "y": coordinate(33..65)})
}
