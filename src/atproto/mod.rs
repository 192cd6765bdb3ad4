//! The AT Protocol itself. Nothing here knows of accounts, the hold or the store.

mod addresses;
mod dns;
mod document;
mod expiring;
pub mod keys;
pub mod oauth;
mod outbound;
pub mod repo;
mod resolver;
mod service_token;
mod syntax;

pub use self::document::{HOLD_SERVICE, describe_hold, web_did};
pub use self::outbound::{Answer, Outbound};
pub use self::resolver::Resolver;
pub use self::service_token::ServiceToken;
pub use self::syntax::{AtUri, Datetime, Link, Nsid, RecordKey, Tid};

#[cfg(test)]
mod vectors;
