//! Purser keeps things that only the right people may get.
//!
//! This is the server's library. Its one part for other programs is [`gate`], which guards an axum
//! service with the same identities and rules.
//!
//! The modules are listed by layer, and imports only point down the list.
//! `docs/architecture.md` follows a request through them.

// Surfaces: parse, call a service, render.
mod cli;
pub mod gate;

mod http;

// The other end of the API, and the only code that sees a media key.
mod client;

// The services, wired together.
mod app;

// Services: the product's rules, each with its own SQL.
mod oversight;
mod pds;
mod upkeep;

mod gatehouse;
mod registry;
mod sharing;

mod evidence;
mod hold;

mod identity;

mod roster;

// Foundations.
mod foundation;

mod mail;

mod audit;
mod jobs;

mod jwt;

mod atproto;
mod keys;

mod blobs;

mod metrics;
mod store;

mod clock;
mod config;
mod files;
mod room;

mod error;

mod policy;

mod types;

#[cfg(feature = "testing")]
#[doc(hidden)]
pub mod testing;

pub use cli::run;
