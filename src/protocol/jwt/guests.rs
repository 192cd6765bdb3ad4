//! Builds a [`Guest`] from a token's claims. The caller adds the guest's account, if there is one.

use crate::error::Result;
use crate::platform::jose::{Jwt, refused};
use crate::policy::{Assurance, AuthMethod, Guest};
use crate::types::{Did, Set, Timestamp};

impl Jwt<'_> {
    pub fn did(&self) -> Result<Did> {
        self.text("sub")
            .and_then(|sub| sub.parse().ok())
            .ok_or_else(|| refused("its sub must be a DID"))
    }

    /// Call this only after verifying that a trusted issuer signed the token.
    pub fn guest(&self, did: Option<Did>) -> Guest {
        // Prefer `auth_time`. Otherwise refreshing a token would count as authenticating again.
        let proved_at = self.time("auth_time").or(self.time("iat"));
        let assurance =
            Assurance::for_did(AuthMethod::Issuer, proved_at.unwrap_or(Timestamp::LONG_AGO));
        Guest {
            did,
            account: None,
            roles: Set::default(),
            scopes: Some(self.scopes()),
            assurance,
            session: None,
        }
    }
}

/// Builds the guest for a service token. The user signed the token, so its scopes are ignored.
pub fn self_signed(did: Did, now: Timestamp) -> Guest {
    let assurance = Assurance::for_did(AuthMethod::ServiceKey, now);
    Guest {
        did: Some(did),
        account: None,
        roles: Set::default(),
        scopes: None,
        assurance,
        session: None,
    }
}
