//! Outbound HTTP, with protection against server-side request forgery (SSRF).
//!
//! Many URLs that Purser fetches come from untrusted input, such as a DID document. So
//! [`HttpClient::new`] connects only to public addresses over HTTPS. URLs from the operator's own
//! settings use [`HttpClient::for_operator_urls`] instead.

mod addresses;
mod client;
mod dns;
mod response;

pub use self::addresses::Guard;
pub use self::client::HttpClient;
pub use self::dns::Dns;
pub use self::response::{Answer, failure, is_error_name};
