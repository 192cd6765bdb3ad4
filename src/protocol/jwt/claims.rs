//! Reads and checks the standard claims of an access token.

use std::collections::BTreeSet;

use serde_json::Value;

use super::LEEWAY;
use crate::error::Result;
use crate::platform::jose::{Jwt, refused};
use crate::types::Timestamp;

impl Jwt<'_> {
    pub fn scopes(&self) -> BTreeSet<String> {
        self.text("scope").unwrap_or_default().split_whitespace().map(str::to_owned).collect()
    }

    /// Whether the token claims to be an ATProto service token, which is signed with the user's own key.
    pub fn is_self_signed(&self) -> bool {
        self.claim("lxm").is_some() && self.text("iss").is_some_and(|it| it.starts_with("did:"))
    }

    /// Returns the thumbprint of the DPoP key that the token is bound to, if it is bound.
    pub fn bound_to(&self) -> Result<Option<String>> {
        let thumbprint = |binding: &Value| binding.get("jkt")?.as_str().map(str::to_owned);
        let unknown = || refused("it is bound to something other than a DPoP key");
        self.claim("cnf").map(|binding| thumbprint(binding).ok_or_else(unknown)).transpose()
    }

    /// Checks that the token is an access token and is valid now. Returns its expiry time.
    pub fn check_valid_now(&self, now: Timestamp) -> Result<Timestamp> {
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
