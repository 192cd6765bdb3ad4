//! The dashboard, which is the private listener's pages. They show evidence only as counts and
//! states.

mod access_reports;
mod account;
mod accounts;
mod audit;
mod bootstrap;
mod break_glass;
mod chart;
mod incidents;
mod jobs;
mod overview;
mod roles;

use super::pages;
use super::pipeline::route::{Feature, Route};

pub fn routes() -> Vec<Route> {
    let groups = [
        bootstrap::routes(),
        overview::routes(),
        accounts::routes(),
        account::routes(),
        Feature::Evidence.routes(incidents::routes()),
        break_glass::routes(),
        audit::routes(),
        access_reports::routes(),
        roles::routes(),
        jobs::routes(),
        Feature::Registry.routes(pages::collection_routes()),
    ];
    groups.into_iter().flatten().chain(pages::routes("/admin")).collect()
}
