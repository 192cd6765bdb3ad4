//! The integration tests, as one binary so that linking stays quick.
//!
//! They run on SQLite, or on the Postgres server that `TEST_POSTGRES_URL` names.

#![expect(
    clippy::unwrap_used,
    clippy::panic,
    clippy::indexing_slicing,
    reason = "a test fails by panicking"
)]

mod support;

mod accounts;
mod audit;
mod bad_input;
mod bootstrap;
mod bundles;
mod chunks;
mod client;
mod commands;
mod contacts;
mod crew;
mod deletion;
mod evidence_races;
mod evidence_table;
mod footprint;
mod hold_rules;
mod jobs;
mod manifests;
mod namespaces;
mod pulls;
mod real_clients;
mod recorder;
mod registry_auth;
mod revocation;
mod route_walk;
mod second_factor;
mod secrets;
mod serve;
mod sign_in;
mod uploads;
mod viewer;
