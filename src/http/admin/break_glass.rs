//! Break-glass routes for admins: requesting, approving and downloading the release of an incident
//! whose owner has opted in.

use axum::extract::State;

use crate::http::downloads;
use crate::http::pipeline::Web;
use crate::http::pipeline::body::{JsonBody, NoFields};
use crate::http::pipeline::extract::{Path, Query};
use crate::http::pipeline::reply::{Reply, created, named, ok, page};
use crate::http::pipeline::route::{Feature, Route, StepUp};
use crate::platform::audit::Action;
use crate::policy::{Permit, can};
use crate::services::sharing::{NewRelease, Release};
use crate::types::{PageRequest, ReleaseId};

pub fn routes() -> Vec<Route> {
    let path = |rest| format!("/admin/api/break-glass/requests{rest}");
    let routes = [
        Route::get(path(""), list)
            .does(Action::ReleaseList, "List break-glass requests, newest first")
            .reply_page::<Release>("requests"),
        Route::post(path(""), request, StepUp::Required)
            .does(
                Action::ReleaseRequest,
                "Request a break-glass release. The incident's owner is emailed and can veto",
            )
            .json::<NewRelease>()
            .status(201)
            .reply_named::<Release>("request"),
        Route::post(path("/{request_id}/approve"), approve, StepUp::Required)
            .does(Action::ReleaseApprove, "Approve another admin's break-glass request")
            .json::<NoFields>()
            .reply_named::<Release>("request"),
        Route::post(path("/{request_id}/release"), download, StepUp::Required)
            .does(
                Action::ReleaseTake,
                "Download a released incident's ciphertext and escrowed key as a ZIP, once only",
            )
            .json::<NoFields>(),
    ];
    Feature::BreakGlass.routes(routes)
}

async fn list(
    State(web): State<Web>,
    permit: Permit<can::OperateEvidence>,
    Query(request): Query<PageRequest>,
) -> Reply {
    page("requests", web.sharing.releases(&permit, &request).await?)
}

async fn request(
    State(web): State<Web>,
    permit: Permit<can::OperateEvidence>,
    JsonBody(new): JsonBody<NewRelease>,
) -> Reply {
    created(named("request", web.sharing.request_release(&permit, new).await?))
}

async fn approve(
    State(web): State<Web>,
    permit: Permit<can::OperateEvidence>,
    Path(id): Path<ReleaseId>,
    _: JsonBody<NoFields>,
) -> Reply {
    ok(named("request", web.sharing.approve_release(&permit, &id).await?))
}

async fn download(
    State(web): State<Web>,
    permit: Permit<can::OperateEvidence>,
    Path(id): Path<ReleaseId>,
    _: JsonBody<NoFields>,
) -> Reply {
    downloads::send("application/zip", web.sharing.take_release(&permit, &id).await?)
}
