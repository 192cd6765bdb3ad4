//! An OAuth client for ATProto's profile of OAuth: pushed authorization requests, PKCE and
//! DPoP-bound tokens.
//!
//! A *grant* is the set of tokens that lets Purser act for one user at that user's PDS (personal
//! data server).

mod client;
mod discovery;
mod dpop;
mod flow;
mod records;

use std::sync::Arc;

use secrecy::SecretString;
use serde::{Deserialize, Serialize};
use url::Url;

pub use self::client::{CALLBACK_PATH, Client, METADATA_PATH};
use self::discovery::AuthServer;
pub use self::flow::{Callback, Pending};
pub use self::records::{Outcome, Request};
use super::Resolver;
use super::keys::JwtKey;
use crate::types::{Did, Timestamp, reveal};

pub struct OAuth {
    pub client: Client,
    resolver: Arc<Resolver>,
    /// The latest DPoP nonce from each origin. Sending a cached nonce saves a round trip.
    nonces: quick_cache::sync::Cache<String, String>,
}

/// The OAuth tokens and DPoP key that let Purser act for one user at that user's PDS.
#[derive(Clone, Serialize, Deserialize)]
pub struct Grant {
    pub did: Did,
    pds: Url,
    server: AuthServer,
    key: JwtKey,
    #[serde(serialize_with = "reveal")]
    access_token: SecretString,
    #[serde(serialize_with = "reveal")]
    refresh_token: SecretString,
    /// When to refresh: shortly before the access token expires. This time is not secret, so it is
    /// stored in its own column instead of in the encrypted, serialized grant.
    #[serde(skip, default = "epoch")]
    pub renew_at: Timestamp,
}

impl OAuth {
    pub fn new(client: Client, resolver: Arc<Resolver>) -> Self {
        Self { client, resolver, nonces: quick_cache::sync::Cache::new(1024) }
    }
}

fn epoch() -> Timestamp {
    Timestamp::LONG_AGO
}
