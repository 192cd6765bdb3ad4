//! Parses a JWT in the compact serialization of RFC 7515.

use data_encoding::BASE64URL_NOPAD;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use crate::error::{Code, Error, Result};
use crate::types::{Invalid, Timestamp, json};

const MAX_LENGTH: usize = 16 * 1024;

/// A parsed token. Its signature has not been checked.
pub struct Jwt<'a> {
    pub header: Header,
    claims: Map<String, Value>,
    payload: Vec<u8>,
    /// The encoded header and payload, which the signature covers.
    pub signed: &'a str,
    /// Still base64url-encoded.
    pub(super) signature: &'a str,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Header {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub typ: Option<String>,
    pub alg: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub kid: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub jwk: Option<Value>,
    #[serde(skip_serializing)]
    pub crit: Option<Value>,
}

impl<'a> Jwt<'a> {
    /// Parses a token of up to 16 KiB.
    pub fn parse(text: &'a str) -> Result<Self> {
        let jwt = Some(text).filter(|text| text.len() <= MAX_LENGTH).and_then(Self::decode);
        jwt.ok_or_else(|| refused("it is not a JWT of up to 16 KiB"))?.without_extensions()
    }

    /// Parses a token of any length. The caller must have limited the length.
    pub fn parse_large(text: &'a str) -> Result<Self> {
        Self::decode(text).ok_or_else(|| refused("it is not a JWT"))?.without_extensions()
    }

    fn decode(text: &'a str) -> Option<Self> {
        let (signed, signature) = text.rsplit_once('.')?;
        let (header, payload) = signed.split_once('.')?;
        let (header, payload) = (base64url(header)?, base64url(payload)?);
        let (header, claims) = (json::parse(&header).ok()?, json::parse(&payload).ok()?);
        Some(Self { header, claims, payload, signed, signature })
    }

    /// RFC 7515 requires rejecting a token whose `crit` header lists an unsupported extension, and
    /// Purser supports none.
    fn without_extensions(self) -> Result<Self> {
        match self.header.crit {
            None => Ok(self),
            Some(_) => Err(refused("it has extensions that must be understood")),
        }
    }

    pub fn signature(&self) -> Option<Vec<u8>> {
        base64url(self.signature)
    }

    pub fn claims<T: DeserializeOwned>(&self) -> Result<T, Invalid> {
        json::parse(&self.payload)
    }

    pub fn claim(&self, name: &str) -> Option<&Value> {
        self.claims.get(name)
    }

    pub fn text(&self, name: &str) -> Option<&str> {
        self.claim(name)?.as_str()
    }

    pub fn time(&self, name: &str) -> Option<Timestamp> {
        Some(Timestamp::from_millis((self.claim(name)?.as_f64()? * 1000.0) as i64))
    }

    pub fn is_for(&self, audience: &str) -> bool {
        match self.claim("aud") {
            Some(Value::Array(several)) => several.iter().any(|it| it == audience),
            one => one.is_some_and(|it| it == audience),
        }
    }
}

fn base64url(text: &str) -> Option<Vec<u8>> {
    BASE64URL_NOPAD.decode(text.as_bytes()).ok()
}

pub fn refused(why: &str) -> Error {
    Error::new(Code::InvalidToken, format!("the token is refused: {why}"))
}
