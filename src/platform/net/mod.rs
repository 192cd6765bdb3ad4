//! Outbound HTTP.

pub mod addresses;
pub mod client;
pub mod dns;
