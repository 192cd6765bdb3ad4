//! Signs a JWT.

use aws_lc_rs::hmac;
use data_encoding::BASE64URL_NOPAD;
use serde::Serialize;

use super::Header;
use crate::error::{Error, Result};

/// A private or shared key that can sign JWTs.
pub trait Signer {
    /// The JWT `alg` value.
    const ALGORITHM: &str;

    fn signature(&self, message: &[u8]) -> Result<Vec<u8>>;
}

/// The key must have been created for HMAC-SHA-256.
impl Signer for hmac::Key {
    const ALGORITHM: &str = "HS256";

    fn signature(&self, message: &[u8]) -> Result<Vec<u8>> {
        Ok(hmac::sign(self, message).as_ref().to_vec())
    }
}

/// Returns the signed token. The header's `alg` is always set from the signer.
pub fn sign<S: Signer>(signer: &S, header: Header, claims: &impl Serialize) -> Result<String> {
    let header = Header { alg: S::ALGORITHM.into(), ..header };
    let signed = format!("{}.{}", encode(&header)?, encode(claims)?);
    let signature = BASE64URL_NOPAD.encode(&signer.signature(signed.as_bytes())?);
    Ok(format!("{signed}.{signature}"))
}

fn encode(part: &impl Serialize) -> Result<String> {
    Ok(BASE64URL_NOPAD.encode(&serde_json::to_vec(part).map_err(Error::internal)?))
}
