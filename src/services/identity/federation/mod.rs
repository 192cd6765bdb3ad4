//! Identities that a third party authenticates: a PDS, a trusted JWT issuer or a certificate
//! authority.

pub(super) mod ci;
pub(super) mod configured_robots;
pub(super) mod dids;
pub(super) mod guests;
pub(super) mod service_tokens;
