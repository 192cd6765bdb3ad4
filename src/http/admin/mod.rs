//! The admin API, on the private listener. Network access to that listener grants nothing: requests
//! are authenticated as they are on the public listener.

pub mod accounts;
mod break_glass;
pub mod exports;
mod gate;
mod health;
mod incidents;
mod reports;

pub use self::health::PROBES;
use super::pages::assets;
use super::pipeline::openapi;
use super::pipeline::route::{Feature, Route};

pub fn routes() -> Vec<Route> {
    let groups = [
        health::routes(),
        accounts::routes(),
        gate::routes(),
        Feature::Evidence.routes(incidents::routes()),
        break_glass::routes(),
        reports::routes(),
        assets::private_routes(),
        vec![openapi::route("/admin/api/openapi.json")],
    ];
    groups.into_iter().flatten().collect()
}
