//! The pages of the private listener. They show evidence only as counts and states.

mod account;
mod accounts;
mod audit;
mod bootstrap;
mod break_glass;
mod chart;
mod incidents;
mod jobs;
mod overview;
mod questions;
mod roles;

use super::pages;
use super::pipeline::route::Route;

pub fn routes() -> Vec<Route> {
    let groups = [
        bootstrap::routes(),
        overview::routes(),
        accounts::routes(),
        account::routes(),
        incidents::routes(),
        break_glass::routes(),
        audit::routes(),
        questions::routes(),
        roles::routes(),
        jobs::routes(),
        pages::collection_routes(),
    ];
    groups.into_iter().flatten().chain(pages::routes("/admin")).collect()
}
