//! The steps that every request passes through.

pub mod body;
pub mod cookies;
pub mod cors;
pub mod credentials;
pub mod csrf;
pub mod dialect;
pub mod edge;
pub mod export;
pub mod extract;
pub mod guard;
pub mod load;
pub mod multipart;
pub mod openapi;
pub mod peer;
pub mod permits;
pub mod rate_limit;
pub mod reply;
pub mod route;
