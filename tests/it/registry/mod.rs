//! The container registry and its access rules.

mod batches;
mod catalog;
pub mod ci_identity;
mod collection;
mod collection_races;
mod credential_helper;
mod crew;
mod damage;
mod footprint;
mod hold_rules;
mod http2_clients;
mod immutable_tags;
mod import;
mod manifests;
mod namespaces;
mod offered_commands;
mod pulls;
mod quotas;
mod real_clients;
mod retention;
mod search;
mod signatures;
mod token_auth;
mod uploads;
