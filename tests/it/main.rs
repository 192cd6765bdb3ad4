//! The integration tests, as one binary so that linking stays quick.
//!
//! They run on SQLite and a disk, or on the servers that `TEST_POSTGRES_URL` and `TEST_S3_URL` name.

#![expect(
    clippy::unwrap_used,
    clippy::panic,
    clippy::indexing_slicing,
    reason = "a test fails by panicking"
)]

mod access;
mod architecture;
mod atproto;
mod cluster;
mod gate;
mod identity;
mod operations;
mod registry;
mod route_walk;
mod safety;
mod support;
mod web;
