//! Access tokens in JWT form, as presented at the gate: their standard claims, the issuers that the
//! operator trusts, and DPoP proofs. This module does not use accounts or the database.

mod claims;
mod dpop;
mod guests;
mod issuer;

use std::time::Duration;

pub use self::claims::check_unexpired;
pub use self::dpop::{Presented, Replays};
pub use self::guests::self_signed;
pub use self::issuer::Issuers;

/// How far ahead of this server's clock a signer's clock may be.
const LEEWAY: Duration = Duration::from_secs(60);
