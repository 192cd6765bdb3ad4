//! Verifies service tokens: JWTs that a PDS signs to identify its user to one service, for one XRPC
//! method.

use std::time::Duration;

use serde::Deserialize;

use super::Resolver;
use super::document::Document;
use crate::error::{Code, Error, Result};
use crate::platform::jose::{Header, Jwt};
use crate::types::{Did, Timestamp};

/// The one-hour maximum that a PDS allows for a token, plus five minutes for clock skew.
const MAX_LIFETIME: Duration = Duration::from_mins(65);

/// A verified service token. The caller must still check that the token is not being replayed.
pub struct ServiceToken {
    pub issuer: Did,
    pub expires_at: Timestamp,
    /// Whether the token's `lxm` (method) claim is a wildcard, such as `com.example.record.*`.
    pub is_for_several_methods: bool,
    id: String,
}

#[derive(Deserialize)]
struct Claims {
    iss: Did,
    aud: String,
    exp: i64,
    lxm: String,
    #[serde(default)]
    jti: String,
}

impl ServiceToken {
    /// Verifies a token's header, claims and signature. Local checks run first, so that a token
    /// that fails them causes no DID lookup.
    pub async fn verify(
        jwt: &str,
        audiences: &[String],
        method: &str,
        resolver: &Resolver,
    ) -> Result<Self> {
        let malformed = || refused("it is not a JWT");
        let jwt = Jwt::parse(jwt).map_err(|_| malformed())?;
        let (header, signed, signature) =
            (&jwt.header, jwt.signed, jwt.signature().ok_or_else(malformed)?);
        check_header(header)?;
        let claims: Claims = jwt.claims().map_err(|why| refused(&why.to_string()))?;
        let expires_at = claims.check(audiences, method, resolver.clock.now())?;

        // The issuer's key determines the algorithm, and the token's `alg` header must match it.
        let is_signer = |document: &Document| {
            (document.key.as_ref()).is_some_and(|key| {
                key.algorithm() == header.alg && key.has_signed(signed.as_bytes(), &signature)
            })
        };
        let document = resolver.document(&claims.iss).await.map_err(|cause| {
            // The client chooses which server a did:web points to, so do not reveal why fetching
            // from that server failed.
            match cause.code() == Code::UpstreamFailed && claims.iss.starts_with("did:plc:") {
                true => {
                    Error::new(Code::Unavailable, "the PLC directory is not answering; try again")
                }
                false => refused("its issuer's DID document cannot be found"),
            }
            .caused_by(cause)
        })?;
        if !is_signer(&document)
            && !resolver.refetch(&claims.iss).await.is_some_and(|it| is_signer(&it))
        {
            return Err(refused("its signature is not that of its issuer's key"));
        }
        let is_for_several_methods = claims.lxm != method;
        Ok(Self { issuer: claims.iss, id: claims.jti, expires_at, is_for_several_methods })
    }

    /// Returns the token's unique ID (`jti`) for replay detection, or an error if the token has
    /// none.
    pub fn id(&self) -> Result<&str> {
        Some(&*self.id).filter(|id| !id.is_empty()).ok_or_else(|| refused("it needs a jti"))
    }

    pub fn replayed() -> Error {
        refused("it was used before; ask the PDS for one for each request")
    }
}

fn check_header(header: &Header) -> Result<()> {
    let is_plain = header.typ.as_ref().is_none_or(|typ| typ.eq_ignore_ascii_case("JWT"));
    let names_the_key = header.kid.as_ref().is_none_or(|kid| kid.ends_with("#atproto"));
    match is_plain && names_the_key && ["ES256K", "ES256"].contains(&&*header.alg) {
        true => Ok(()),
        false => Err(refused(
            "it must be a JWT from getServiceAuth, signed with ES256K or ES256 by the #atproto key",
        )),
    }
}

impl Claims {
    /// Validates the audience, method and expiry claims, and returns the expiry time.
    fn check(&self, audiences: &[String], method: &str, now: Timestamp) -> Result<Timestamp> {
        let expires_at = Timestamp::from_millis(self.exp.saturating_mul(1000));
        // A wildcard must follow a dot and at least a full domain, as in `com.example.*`.
        let prefix = self
            .lxm
            .strip_suffix('*')
            .filter(|it| it.ends_with('.') && it.matches('.').count() > 1);
        let problem = if !audiences.contains(&self.aud) {
            format!("its aud must be {}", audiences.join(" or "))
        } else if self.lxm != method && !prefix.is_some_and(|prefix| method.starts_with(prefix)) {
            format!("its lxm must be {method}")
        } else if expires_at <= now {
            format!("it has expired; here it is {}", now.to_second())
        } else if expires_at > now + MAX_LIFETIME {
            format!("it must expire within an hour; here it is {}", now.to_second())
        } else {
            return Ok(expires_at);
        };
        Err(refused(&problem))
    }
}

fn refused(why: &str) -> Error {
    Error::new(Code::InvalidToken, format!("the service token is refused: {why}"))
}
