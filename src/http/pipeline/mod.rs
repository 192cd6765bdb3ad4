//! Enforces each route's spec, and provides the extractors and replies that handlers use. Nothing
//! here depends on a particular surface.

pub mod body;
pub mod cookies;
pub mod cors;
pub mod credentials;
pub mod csrf;
pub mod errors;
pub mod export;
pub mod extract;
pub mod fields;
pub mod guard;
pub mod load;
pub mod multipart;
pub mod openapi;
pub mod peer;
pub mod permits;
pub mod rate_limit;
pub mod reply;
pub mod route;
pub mod submissions;
pub mod target;
mod web;
mod websockets;

pub use self::web::Web;
