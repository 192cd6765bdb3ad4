//! Identities that another party vouches for: a PDS, a trusted issuer or a certificate authority.

pub(super) mod ci;
pub(super) mod dids;
pub(super) mod guests;
pub(super) mod service_tokens;
pub(super) mod stand_ins;
