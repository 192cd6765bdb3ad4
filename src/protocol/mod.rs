//! Wire formats and protocol clients. They contain no product rules and do not use the store.

pub mod atproto;
pub mod jwt;
pub mod oci;
