//! Purser is a self-hosted container registry, encrypted evidence store and forward-auth gateway.
//!
//! This crate is the server. Other programs use only [`gate`], which guards an axum service with
//! Purser's identities and rules.
//!
//! The modules below are layers, listed from the top. A module imports only from the layers under
//! it. `docs/developing/architecture.md` follows a request through them.

mod cli;

#[path = "middleware/mod.rs"]
pub mod gate;

mod http;

mod app;

mod client;

mod services;

mod protocol;

mod platform;

mod error;

mod policy;

mod types;

#[cfg(feature = "testing")]
#[doc(hidden)]
pub mod testing;

pub use cli::run;
