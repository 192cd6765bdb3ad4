//! The portal, which is the public listener's pages: the front page, and each user's account pages
//! under `/account`.

mod atproto;
mod break_glass;
mod contacts;
mod devices;
mod escalation;
mod front_page;
mod gate_sign_in;
mod incidents;
mod oauth;
mod registration;
mod safety;
mod shared_incidents;
mod tokens;

use axum::response::Redirect;

use super::pages;
use super::pipeline::route::{Accepts, Route};
use crate::platform::audit::Action;

pub fn routes() -> Vec<Route> {
    let home = vec![
        Route::page("/account", pages::repositories::list)
            .does(Action::RepositoryList, "Show the portal's home page"),
        Route::page("/account/", async || Redirect::to("/account"))
            .accepts(Accepts::Nothing)
            .status(303),
    ];
    let groups = [
        home,
        front_page::routes(),
        registration::routes(),
        tokens::routes(),
        devices::routes(),
        incidents::routes(),
        shared_incidents::routes().into_iter().map(Route::for_trusted_contact).collect(),
        safety::routes(),
        escalation::routes(),
        break_glass::routes(),
        contacts::routes(),
        gate_sign_in::routes(),
        oauth::routes(),
        atproto::routes(),
    ];
    groups.into_iter().flatten().chain(pages::routes("/account")).collect()
}
