//! The portal, which is the public listener's pages: the front page, and each user's account pages
//! under `/account`.

mod atproto;
mod break_glass;
mod contacts;
mod device_approval;
mod devices;
mod escalation;
mod forgotten_password;
mod front_page;
mod gate_sign_in;
mod home;
mod incidents;
mod oauth;
mod registration;
mod safety;
mod setup;
mod shared_incidents;
mod tokens;

use super::pages;
use super::pipeline::route::{Feature, Route};

pub fn routes() -> Vec<Route> {
    let evidence_groups = [
        setup::routes(),
        incidents::routes(),
        shared_incidents::routes().into_iter().map(Route::for_trusted_contact).collect(),
        safety::routes(),
        escalation::routes(),
        break_glass::routes(),
        contacts::routes(),
    ];
    let groups = [
        home::routes(),
        front_page::routes(),
        registration::routes(),
        forgotten_password::routes(),
        setup::phrase_routes(),
        tokens::routes(),
        devices::routes(),
        device_approval::routes(),
        Feature::Evidence.routes(evidence_groups.into_iter().flatten()),
        gate_sign_in::routes(),
        oauth::routes(),
        atproto::routes(),
    ];
    groups.into_iter().flatten().chain(pages::routes("/account")).collect()
}
