//! The private listener. Reaching it proves nothing: it authenticates like the public one.

pub mod accounts;
pub mod exports;
mod gate;
mod health;
mod incidents;
mod oversight;

use super::route::Route;
use super::{html, openapi};

pub fn routes() -> Vec<Route> {
    let groups = [
        health::routes(),
        accounts::routes(),
        gate::routes(),
        incidents::routes(),
        oversight::routes(),
        html::asset_routes("/admin/static"),
        vec![openapi::route("/admin/api/openapi.json")],
    ];
    groups.into_iter().flatten().collect()
}
