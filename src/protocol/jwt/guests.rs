//! Whom a token says it is for, before anything is known of their account.

use super::{Jwt, refused};
use crate::error::Result;
use crate::policy::{Assurance, AuthMethod, Guest};
use crate::types::{Did, Set, Timestamp};

impl Jwt<'_> {
    pub fn did(&self) -> Result<Did> {
        self.text("sub")
            .and_then(|sub| sub.parse().ok())
            .ok_or_else(|| refused("its sub must be a DID"))
    }

    /// Once a trusted issuer's signature has been checked.
    pub fn guest(&self, did: Option<Did>) -> Guest {
        // Or a refresh would pass for a new proof.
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

/// Its word for its own scopes is worth nothing, so it has only those that its roles give.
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
