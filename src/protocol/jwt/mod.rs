//! JWTs that others sign. Nothing here knows of accounts or of the store.
//!
//! A key has one algorithm, and a token that names another is not even tried with it.

mod dpop;
mod guests;
mod issuer;
mod key;

use std::collections::BTreeSet;
use std::time::Duration;

use data_encoding::BASE64URL_NOPAD;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};

pub use self::dpop::{Presented, Replays};
pub use self::guests::self_signed;
pub use self::issuer::Issuers;
pub use self::key::Key;
use crate::error::{Code, Error, Result};
use crate::types::Timestamp;

const MAX_LENGTH: usize = 16 * 1024;
/// For a signer whose clock is ahead.
const LEEWAY: Duration = Duration::from_secs(60);

/// Read, and not yet believed.
pub struct Jwt<'a> {
    header: Header,
    claims: Map<String, Value>,
    signed: &'a str,
    signature: &'a str,
}

#[derive(Deserialize)]
struct Header {
    alg: String,
    typ: Option<String>,
    kid: Option<String>,
    jwk: Option<Value>,
    crit: Option<Value>,
}

impl<'a> Jwt<'a> {
    pub fn parse(text: &'a str) -> Result<Self> {
        fn decode<T: DeserializeOwned>(part: &str) -> Option<T> {
            crate::types::json::parse(&BASE64URL_NOPAD.decode(part.as_bytes()).ok()?).ok()
        }
        let parse = || {
            let (signed, signature) = text.rsplit_once('.').filter(|_| text.len() <= MAX_LENGTH)?;
            let (header, claims) = signed.split_once('.')?;
            Some(Self { header: decode(header)?, claims: decode(claims)?, signed, signature })
        };
        let jwt = parse().ok_or_else(|| refused("it is not a JWT of up to 16 KiB"))?;
        match jwt.header.crit {
            None => Ok(jwt),
            Some(_) => Err(refused("it has extensions that must be understood")),
        }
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

    pub fn scopes(&self) -> BTreeSet<String> {
        self.text("scope").unwrap_or_default().split_whitespace().map(str::to_owned).collect()
    }

    /// Whether a DID signed it for itself, as ATProto's services do.
    pub fn is_self_signed(&self) -> bool {
        self.claim("lxm").is_some() && self.text("iss").is_some_and(|it| it.starts_with("did:"))
    }

    /// The thumbprint of the key that it is bound to.
    pub fn bound_to(&self) -> Result<Option<String>> {
        let thumbprint = |binding: &Value| binding.get("jkt")?.as_str().map(str::to_owned);
        let unknown = || refused("it is bound to something other than a DPoP key");
        self.claim("cnf").map(|binding| thumbprint(binding).ok_or_else(unknown)).transpose()
    }

    pub fn is_for(&self, audience: &str) -> bool {
        match self.claim("aud") {
            Some(Value::Array(several)) => several.iter().any(|it| it == audience),
            one => one.is_some_and(|it| it == audience),
        }
    }

    /// Gives its expiry.
    pub fn check_in_force(&self, now: Timestamp) -> Result<Timestamp> {
        // A PDS signs its refresh tokens with the same secret as its access tokens.
        let is_for_access = |typ: &String| {
            ["jwt", "at+jwt"].contains(&typ.to_ascii_lowercase().trim_start_matches("application/"))
        };
        if !self.header.typ.as_ref().is_none_or(is_for_access)
            || self.text("scope") == Some("com.atproto.refresh")
        {
            return Err(refused("it is not an access token"));
        }
        if self.claim("nbf").is_some() && self.time("nbf").is_none_or(|start| start > now + LEEWAY)
        {
            return Err(refused("it is not valid yet"));
        }
        let expires_at = self.time("exp").ok_or_else(|| refused("it needs an exp"))?;
        check_unexpired(expires_at, now).map(|()| expires_at)
    }
}

pub fn check_unexpired(expires_at: Timestamp, now: Timestamp) -> Result<()> {
    let expired = || refused(&format!("it has expired; here it is {}", now.to_second()));
    (now < expires_at).then_some(()).ok_or_else(expired)
}

pub fn refused(why: &str) -> Error {
    Error::new(Code::InvalidToken, format!("the token is refused: {why}"))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::types::seeded())]

        #[test]
        fn no_change_to_a_token_leaves_it_signed(at in 0_usize..200, new in "[ -~]{0,2}") {
            let secret = jsonwebtoken::EncodingKey::from_secret(b"secret").unwrap();
            let claims = serde_json::json!({"sub": "did:web:a.test", "exp": 1});
            let token = jsonwebtoken::encode(&Default::default(), &claims, &secret).unwrap();
            let (key, mut changed, at) = (Key::hs256("secret").unwrap(), token.clone(), at % token.len());
            changed.replace_range(at..=at, &new);
            prop_assert_eq!(Jwt::parse(&changed).is_ok_and(|it| key.has_signed(&it)), changed == token);
        }
    }
}
