//! The routes behind a viewer link, which shows one incident to someone who has no account.

mod page;

use askama::Template;
use axum::extract::{Request, State};
use axum::http::Uri;
use axum::response::{IntoResponse, Response};

use self::page::ViewerPage;
use super::downloads;
use super::pages::{assets, html};
use super::pipeline::Web;
use super::pipeline::credentials::link_token;
use super::pipeline::errors::ErrorFormat;
use super::pipeline::reply::{Reply, ok};
use super::pipeline::route::{Accepts, RateClass, Route};
use crate::error::Code;
use crate::platform::audit::Action;
use crate::policy::{Ability, Permit, can};
use crate::services::evidence::Summary;

pub const ERRORS: ErrorFormat =
    ErrorFormat { schema: None, has_bearer_challenge: false, body: failure };

pub fn routes() -> Vec<Route> {
    let own = [
        Route::get("/i/{token}", page)
            .does(Action::IncidentRead, "Show a viewer link's incident as an HTML page"),
        Route::get("/i/{token}/data", data)
            .does(Action::IncidentRead, "Get a summary of a viewer link's incident as JSON")
            .reply::<Summary>(),
    ];
    let by_link = own.into_iter().chain(downloads::routes("/i/{token}", "incident/download"));
    let by_link = by_link.map(|route| route.accepts(Accepts::ViewerLink).rate(RateClass::Viewer));
    by_link.chain(assets::public_routes()).collect()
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
    ok(web.evidence.summary(&permit, &permit.also(web.now())?).await?)
}

async fn page(State(web): State<Web>, permit: Permit<can::ReadMetadata>, uri: Uri) -> Reply {
    let now = web.now();
    let summary = web.evidence.summary(&permit, &permit.also(now)?).await?;
    let is_live = can::ReadUnfinished::decide(permit.actor(), &permit, now).allowed();
    html::render(&ViewerPage::new(&summary, link_token(uri.path()), is_live))
}
