//! The JSON API of the public listener.

mod account;
pub mod hold;
mod repositories;
mod second_factor;

use super::openapi;
use super::route::Route;

pub fn routes() -> Vec<Route> {
    let groups = [
        account::routes(),
        second_factor::routes(),
        hold::routes("/v1"),
        repositories::routes(),
        vec![openapi::route("/v1/openapi.json")],
    ];
    groups.into_iter().flatten().collect()
}
