//! The pages of the public listener: the front page, and each account's own under `/account`.

mod atproto;
mod break_glass;
mod contacts;
mod devices;
mod enter;
mod escalation;
mod front;
mod incidents;
mod joining;
mod oauth;
mod safety;
mod shared;
mod tokens;

use axum::response::Redirect;

use super::pages;
use super::pipeline::route::{Accepts, Route};
use crate::platform::audit::Action;

pub fn routes() -> Vec<Route> {
    let home = vec![
        Route::page("/account", pages::repositories::list)
            .does(Action::RepositoryList, "The portal"),
        Route::page("/account/", async || Redirect::to("/account"))
            .accepts(Accepts::Nothing)
            .status(303),
    ];
    let groups = [
        home,
        front::routes(),
        joining::routes(),
        tokens::routes(),
        devices::routes(),
        incidents::routes(),
        shared::routes().into_iter().map(Route::for_trusted_contact).collect(),
        safety::routes(),
        escalation::routes(),
        break_glass::routes(),
        contacts::routes(),
        enter::routes(),
        oauth::routes(),
        atproto::routes(),
    ];
    groups.into_iter().flatten().chain(pages::routes("/account")).collect()
}
