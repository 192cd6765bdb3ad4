//! AT Protocol (ATProto) formats and clients. This module does not depend on Purser's accounts,
//! registry or database.
//!
//! Terms:
//!
//! - *DID*: an account's permanent identifier. It resolves to a *DID document*, which lists the
//!   account's handle, signing key and PDS.
//! - *Handle*: a domain name that serves as an account's username.
//! - *PDS* (personal data server): the server that hosts an account's repository of records.
//! - *Service token*: a short-lived JWT, signed by a PDS, that identifies a user to another
//!   service.
//! - *Hold*: one Purser registry installation, which has its own DID and repository.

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

#[cfg(test)]
mod vectors;
