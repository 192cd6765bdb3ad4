//! The JSON API of the public listener.

mod access;
mod account;
mod auth;
mod chunks;
mod contact_invitations;
mod contacts;
pub mod devices;
pub mod escalation;
mod escrow;
mod hold;
mod incidents;
pub mod joining;
mod jwts;
mod repositories;
mod sealed_keys;
pub mod second_factor;
mod sharing;
mod teams;
mod trusted_contact;

use super::downloads;
use super::pipeline::openapi;
use super::pipeline::route::{Feature, Route};

pub fn routes() -> Vec<Route> {
    let downloads = downloads::routes("/v1/incidents/{incident_id}", "download");
    let evidence_groups = [
        incidents::routes(),
        chunks::routes(),
        downloads.map(Route::or_token).into(),
        contacts::routes(),
        contact_invitations::routes(),
        sealed_keys::routes(),
        sharing::routes(),
        escalation::routes(),
        escrow::routes(),
        trusted_contact::routes().into_iter().map(Route::for_trusted_contact).collect(),
    ];
    let groups = [
        auth::routes(),
        jwts::routes(),
        joining::routes(),
        devices::routes(),
        account::routes(),
        second_factor::routes(),
        management_routes("/v1"),
        Feature::Evidence.routes(evidence_groups.into_iter().flatten()),
        vec![openapi::route("/v1/openapi.json")],
    ];
    groups.into_iter().flatten().collect()
}

/// The routes that both listeners serve. The captain, crew admins and team admins use them on the public
/// listener, and the server's admins use them on the private one.
pub fn management_routes(prefix: &str) -> Vec<Route> {
    let groups = [
        hold::routes(prefix),
        teams::routes(prefix),
        access::routes(prefix),
        Feature::Registry.routes(repositories::routes(prefix)),
    ];
    groups.into_iter().flatten().collect()
}
