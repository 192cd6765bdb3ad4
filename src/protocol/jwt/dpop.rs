//! DPoP (RFC 9449): tokens that are bound to a key, so that a stolen token is useless without the key.

use std::time::Duration;

use aws_lc_rs::digest::{SHA256, digest};
use data_encoding::BASE64URL_NOPAD;
use serde_json::Value;
use url::Url;

use super::LEEWAY;
use crate::error::Result;
use crate::platform::jose::{Jwt, Key, refused};
use crate::policy::Target;
use crate::protocol::atproto::{Resolver, ServiceToken};
use crate::types::Timestamp;

const PROOF_LIFETIME: Duration = Duration::from_mins(2);
const MAX_REMEMBERED: usize = 200_000;

/// A token, with the parts of the request that are needed to check its DPoP proof.
#[derive(Clone, Copy)]
pub struct Presented<'a> {
    pub token: &'a str,
    /// The `DPoP` header, if the `Authorization` header used the DPoP scheme.
    pub proof: Option<&'a str>,
    pub target: Target<'a>,
}

/// The single-use proofs and tokens that this process has already accepted.
pub struct Replays(quick_cache::sync::Cache<Vec<u8>, ()>);

impl Default for Replays {
    fn default() -> Self {
        Self(quick_cache::sync::Cache::new(MAX_REMEMBERED))
    }
}

impl Replays {
    pub fn is_first(&self, signer: &str, id: &str) -> bool {
        let key = digest(&SHA256, format!("{signer} {id}").as_bytes()).as_ref().to_vec();
        let mut is_first = false;
        let note = || {
            is_first = true;
            Ok::<_, ()>(())
        };
        self.0.get_or_insert_with(&key, note).ok();
        is_first
    }
}

impl Presented<'_> {
    /// Verifies the token as an ATProto service token for the XRPC method that the request calls.
    pub async fn as_service_token(
        &self,
        audiences: &[String],
        resolver: Option<&Resolver>,
    ) -> Result<ServiceToken> {
        let method = self
            .target
            .xrpc_method()
            .ok_or_else(|| refused("a service's own is only for /xrpc/ and a method"))?;
        let resolver = resolver.filter(|_| !audiences.is_empty());
        ServiceToken::verify(
            self.token,
            audiences,
            method,
            resolver.ok_or_else(|| refused("services' own are not taken here"))?,
        )
        .await
    }

    pub fn check_binding(
        &self,
        bound_to: Option<&str>,
        replays: &Replays,
        now: Timestamp,
    ) -> Result<()> {
        let (thumbprint, proof) = match (bound_to, self.proof) {
            (None, None) => return Ok(()),
            (None, Some(_)) => return Err(refused("it is bound to no key; send it as Bearer")),
            (Some(_), None) => {
                return Err(refused("it is bound to a key; send it as DPoP, with a proof"));
            }
            (Some(thumbprint), Some(proof)) => (thumbprint, Jwt::parse(proof)?),
        };
        let is_recent = |at: Timestamp| at <= now + LEEWAY && now < at + PROOF_LIFETIME;
        let problem = if !is_proof_by(&proof, thumbprint) {
            "is not signed by its key"
        } else if proof.text("ath") != Some(&hashed(self.token)) {
            "is for another token"
        } else if self.target.method.is_none_or(|method| proof.text("htm") != Some(method))
            || !proof.text("htu").is_some_and(|url| self.is_at(url))
        {
            "is for another method or address"
        } else if !proof.time("iat").is_some_and(is_recent) {
            "is not from the last two minutes"
        } else if !proof.text("jti").is_some_and(|id| replays.is_first(thumbprint, id)) {
            "has no jti, or was used before"
        } else {
            return Ok(());
        };
        Err(refused(&format!("its DPoP proof {problem}")))
    }

    /// Whether `claimed` is the request's URL. The scheme and port are compared only if they are known.
    fn is_at(&self, claimed: &str) -> bool {
        let compare = || {
            let (claimed, Target { scheme, authority, .. }) =
                (Url::parse(claimed).ok()?, self.target);
            let scheme = scheme.unwrap_or(claimed.scheme());
            let actual =
                Url::parse(&format!("{scheme}://{}{}", authority?, self.target.path()?)).ok()?;
            Some(
                (actual.scheme(), actual.host(), actual.path())
                    == (claimed.scheme(), claimed.host(), claimed.path())
                    && (actual.port().is_none() || actual.port() == claimed.port()),
            )
        };
        compare() == Some(true)
    }
}

fn is_proof_by(proof: &Jwt, thumbprint: &str) -> bool {
    let Some(jwk) = proof.header.jwk.as_ref().filter(|jwk| jwk.get("d").is_none()) else {
        return false;
    };
    proof.header.typ.as_deref() == Some("dpop+jwt")
        && thumbprint_of(jwk).as_deref() == Some(thumbprint)
        && Key::from_jwk(jwk).is_some_and(|key| key.has_signed(proof))
}

/// Computes a JWK's thumbprint, as RFC 7638 defines it.
fn thumbprint_of(jwk: &Value) -> Option<String> {
    let names: &[&str] = match jwk.get("kty")?.as_str()? {
        "EC" => &["crv", "kty", "x", "y"],
        "OKP" => &["crv", "kty", "x"],
        "RSA" => &["e", "kty", "n"],
        _ => return None,
    };
    let members = names.iter().map(|name| Some(format!("\"{name}\":{}", jwk.get(name)?)));
    Some(hashed(&format!("{{{}}}", members.collect::<Option<Vec<_>>>()?.join(","))))
}

fn hashed(text: &str) -> String {
    BASE64URL_NOPAD.encode(digest(&SHA256, text.as_bytes()).as_ref())
}
