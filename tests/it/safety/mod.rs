//! Evidence, sharing, escalation and break-glass.

mod access_table;
mod break_glass;
mod bundles;
mod chunks;
mod client;
mod contacts;
mod deletion;
mod escalation;
mod escalation_delivery;
mod export;
mod invitations;
pub mod journeys;
mod metadata_quota;
mod other_browsers;
pub mod playing;
mod races;
mod readiness;
mod recorder;
mod viewer;
