//! The routes behind a viewer link, which shows one incident to someone who has no account.

use askama::Template;
use axum::extract::{Request, State};
use axum::http::Uri;
use axum::response::{IntoResponse, Response};
use serde::Serialize;
use utoipa::ToSchema;

use super::downloads;
use super::pages::incident_view::{IncidentView, Status};
use super::pages::{assets, html, humanize};
use super::pipeline::Web;
use super::pipeline::credentials::link_token;
use super::pipeline::errors::ErrorFormat;
use super::pipeline::reply::{Reply, ok};
use super::pipeline::route::{Accepts, Feature, RateClass, Route};
use crate::error::Code;
use crate::platform::audit::Action;
use crate::policy::{Permit, can};
use crate::services::evidence::Summary;
use crate::services::sharing::LinkContext;

pub const ERRORS: ErrorFormat =
    ErrorFormat { schema: None, has_bearer_challenge: false, body: failure };

pub fn routes() -> Vec<Route> {
    let own = [
        Route::get("/i/{token}", page)
            .does(Action::IncidentRead, "Show a viewer link's incident as an HTML page"),
        Route::get("/i/{token}/data", data)
            .does(Action::IncidentRead, "Get a summary of a viewer link's incident as JSON")
            .reply::<LinkSummary>(),
    ];
    let by_link = own.into_iter().chain(downloads::routes("/i/{token}", "incident/download"));
    let by_link = by_link.map(|route| route.accepts(Accepts::ViewerLink).rate(RateClass::Viewer));
    Feature::Evidence.routes(by_link).into_iter().chain(assets::public_routes()).collect()
}

#[derive(Serialize, ToSchema)]
struct LinkSummary {
    #[serde(flatten)]
    summary: Summary,
    #[serde(flatten)]
    context: LinkContext,
}

#[derive(Template)]
#[template(path = "viewer/incident.html")]
struct ViewerPage<'a> {
    token: &'a str,
    /// How the page refers to the incident's owner.
    name: &'a str,
    status: Status,
    view: IncidentView,
    is_live: bool,
    /// The query string of a download.
    query: &'static str,
}

#[derive(Template)]
#[template(path = "viewer/failure.html")]
struct FailurePage<'a> {
    /// `None` if the error is that the link is invalid.
    message: Option<&'a str>,
}

fn failure(code: Code, message: &str) -> Response {
    let page =
        html::render(&FailurePage { message: (code != Code::LinkInvalid).then_some(message) });
    page.unwrap_or_else(|_| message.to_owned().into_response())
}

/// Rewrites `/e/…` to `/i/…`. Runs before routing, if the legacy alias is enabled.
pub fn rewrite_legacy_path(request: &mut Request) {
    let alias = request.uri().path_and_query().and_then(|whole| whole.as_str().strip_prefix("/e/"));
    if let Some(uri) = alias.and_then(|rest| format!("/i/{rest}").parse().ok()) {
        *request.uri_mut() = uri;
    }
}

async fn data(State(web): State<Web>, permit: Permit<can::ReadMetadata>) -> Reply {
    let summary = web.evidence.summary(&permit, &permit.also(web.now())?).await?;
    ok(LinkSummary { summary, context: web.sharing.link_context(&permit).await? })
}

async fn page(State(web): State<Web>, permit: Permit<can::ReadMetadata>, uri: Uri) -> Reply {
    let view = IncidentView::load(&web, &permit).await?;
    let LinkContext { shown_name, escalation } = web.sharing.link_context(&permit).await?;
    let name = shown_name.as_deref().unwrap_or("Someone");
    let is_live = permit.also::<can::ReadUnfinished>(view.now).is_ok();
    html::render(&ViewerPage {
        token: link_token(uri.path()),
        name,
        status: view.status(name, escalation.as_ref()),
        is_live,
        query: if is_live { "?partial=true" } else { "" },
        view,
    })
}
