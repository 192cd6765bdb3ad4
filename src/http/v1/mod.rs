//! The JSON API of the public listener.

mod account;
mod auth;
mod chunks;
mod contact_invitations;
mod contacts;
pub mod devices;
pub mod escalation;
mod escrow;
pub mod hold;
mod incidents;
pub mod joining;
mod jwts;
mod repositories;
mod sealed_keys;
pub mod second_factor;
mod sharing;
mod trusted_contact;

use super::downloads;
use super::pipeline::openapi;
use super::pipeline::route::{Accepts, Feature, Route};

pub fn routes() -> Vec<Route> {
    let downloads = downloads::routes("/v1/incidents/{incident_id}", "download");
    let evidence_groups = [
        incidents::routes(),
        chunks::routes(),
        downloads.map(|route| route.accepts(Accepts::SessionOrToken)).into(),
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
        hold::routes("/v1"),
        Feature::Registry.routes(repositories::routes()),
        Feature::Evidence.routes(evidence_groups.into_iter().flatten()),
        vec![openapi::route("/v1/openapi.json")],
    ];
    groups.into_iter().flatten().collect()
}
