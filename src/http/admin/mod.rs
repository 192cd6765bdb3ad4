//! The private listener. Reaching it proves nothing: it authenticates like the public one.

mod accounts;
mod health;
mod oversight;
pub mod pages;

use super::openapi;
use super::route::Route;

pub fn routes() -> Vec<Route> {
    let groups = [
        pages::routes(),
        health::routes(),
        accounts::routes(),
        oversight::routes(),
        vec![openapi::route("/admin/api/openapi.json")],
    ];
    groups.into_iter().flatten().collect()
}
