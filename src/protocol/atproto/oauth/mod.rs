//! The OAuth client, in ATProto's profile: pushed requests, PKCE, and tokens bound by DPoP.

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
    /// The last DPoP nonce of each origin. Without it, a request costs one more round trip.
    nonces: quick_cache::sync::Cache<String, String>,
}

/// Leave to act at one person's PDS.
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
    /// Shortly before the access token runs out. It is no secret, and is stored beside the rest.
    #[serde(skip, default = "long_ago")]
    pub renew_at: Timestamp,
}

impl OAuth {
    pub fn new(client: Client, resolver: Arc<Resolver>) -> Self {
        Self { client, resolver, nonces: quick_cache::sync::Cache::new(1024) }
    }
}

fn long_ago() -> Timestamp {
    Timestamp::LONG_AGO
}
