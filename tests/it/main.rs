//! The integration tests, as one binary so that linking stays quick.
//!
//! They run on SQLite and a disk, or on the servers that `TEST_POSTGRES_URL` and `TEST_S3_URL` name.

#![expect(
    clippy::unwrap_used,
    clippy::panic,
    clippy::indexing_slicing,
    reason = "a test fails by panicking"
)]

mod accounts;
mod audit;
mod backups;
mod bad_input;
mod bootstrap;
mod break_glass;
mod bundles;
mod catalog;
mod chunks;
mod ci_identity;
mod client;
mod cluster;
mod collection;
mod collection_races;
mod commands;
mod contacts;
mod cookies;
mod crashes;
mod credential_helper;
mod crew;
mod dashboard;
mod deletion;
mod deposits;
mod device_flow;
mod did_sign_in;
mod edge;
mod escalation;
mod escalation_delivery;
mod evidence_races;
mod evidence_table;
mod factors;
mod fixtures;
mod footprint;
mod gate;
mod gate_roles;
mod guarded_pds;
mod handles;
mod hold_rules;
mod immutable_tags;
mod import;
mod in_chromium;
mod invitations;
mod jobs;
mod jwts;
mod mail;
mod manifests;
mod middleware;
mod namespaces;
mod overload;
mod oversight;
mod passkeys;
mod playing;
mod portal;
mod proxies;
mod publishing;
mod pulls;
mod quotas;
mod real_clients;
mod recorder;
mod reference_pds;
mod registration;
mod registry_auth;
mod retention;
mod revocation;
mod roster;
mod route_walk;
mod schemathesis;
mod second_factor;
mod secrets;
mod serve;
mod sign_in;
mod support;
mod tls;
mod trust;
mod uploads;
mod viewer;
