//! The container registry and its access rules.

mod catalog;
pub mod ci_identity;
mod collection;
mod collection_races;
mod credential_helper;
mod crew;
mod footprint;
mod hold_rules;
mod immutable_tags;
mod import;
mod manifests;
mod namespaces;
mod pulls;
mod quotas;
mod real_clients;
mod retention;
mod token_auth;
mod uploads;
