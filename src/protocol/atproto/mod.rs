//! The AT Protocol itself. Nothing here knows of accounts, the hold or the store.

mod document;
mod expiring;
pub mod keys;
pub mod oauth;
pub mod repo;
mod resolver;
mod service_token;
mod syntax;

pub use self::document::{HOLD_SERVICE, describe_hold, web_did};
pub use self::resolver::Resolver;
pub use self::service_token::ServiceToken;
pub use self::syntax::{AtUri, Datetime, Link, Nsid, RecordKey, Tid};
pub use crate::platform::net::client::{Answer, Outbound};

#[cfg(test)]
mod vectors;
