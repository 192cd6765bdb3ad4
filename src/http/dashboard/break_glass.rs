//! The page for break-glass requests, which release an incident whose owner has opted in.

use askama::Template;
use axum::extract::State;

use crate::http::downloads;
use crate::http::pages::html::render;
use crate::http::pages::humanize;
use crate::http::pages::{Form, PageContext, Paging};
use crate::http::pipeline::Web;
use crate::http::pipeline::extract::Path;
use crate::http::pipeline::reply::Reply;
use crate::http::pipeline::route::{Feature, Route, StepUp};
use crate::platform::audit::Action;
use crate::platform::config::BreakGlassSettings;
use crate::policy::{Permit, ReleaseState, can};
use crate::services::sharing::{NewRelease, Release};
use crate::types::{Page, ReleaseId};

pub fn routes() -> Vec<Route> {
    let at = |rest| format!("/admin/break-glass{rest}");
    let routes = [
        Route::page(at(""), page).does(Action::ReleaseList, "List break-glass requests"),
        Route::submit(at(""), request, StepUp::Required)
            .does(Action::ReleaseRequest, "Request a break-glass release"),
        Route::submit(at("/{request_id}/approve"), approve, StepUp::Required)
            .does(Action::ReleaseApprove, "Approve a break-glass request"),
        Route::submit(at("/{request_id}/release"), download, StepUp::Required)
            .does(Action::ReleaseTake, "Download a released incident")
            .status(200),
    ];
    Feature::BreakGlass.routes(routes)
}

#[derive(Template)]
#[template(path = "dashboard/break_glass.html")]
struct BreakGlassPage<'a> {
    context: PageContext,
    settings: &'a BreakGlassSettings,
    releases: Page<Release>,
}

async fn page(
    State(web): State<Web>,
    permit: Permit<can::OperateEvidence>,
    context: PageContext,
    Paging(request): Paging,
) -> Reply {
    let releases = web.sharing.releases(&permit, &request).await?;
    render(&BreakGlassPage { context, settings: web.sharing.break_glass()?, releases })
}

async fn request(
    State(web): State<Web>,
    permit: Permit<can::OperateEvidence>,
    context: PageContext,
    Form(new): Form<NewRelease>,
) -> Reply {
    web.sharing.request_release(&permit, new).await?;
    context.done("The owner is being told. Another admin must approve the request.")
}

async fn approve(
    State(web): State<Web>,
    permit: Permit<can::OperateEvidence>,
    context: PageContext,
    Path(id): Path<ReleaseId>,
) -> Reply {
    web.sharing.approve_release(&permit, &id).await?;
    context.done("You approved the request.")
}

async fn download(
    State(web): State<Web>,
    permit: Permit<can::OperateEvidence>,
    Path(id): Path<ReleaseId>,
) -> Reply {
    downloads::send("application/zip", web.sharing.take_release(&permit, &id).await?)
}
