//! The front page, which needs no sign-in and lists the public repositories.

use askama::Template;
use axum::extract::State;

use crate::http::pages::html::render;
use crate::http::pages::{PageContext, Paging, Search, humanize};
use crate::http::pipeline::Web;
use crate::http::pipeline::reply::Reply;
use crate::http::pipeline::route::{Accepts, RateClass, Route};
use crate::platform::audit::Action;
use crate::platform::config::RegistrationMode;
use crate::policy::{Permit, can};
use crate::services::hold::{RepositoryRecord, RepositorySearch};
use crate::types::Listing;

pub fn routes() -> Vec<Route> {
    let page = Route::page("/", front).does(Action::RepositoryList, "Show the front page");
    vec![page.accepts(Accepts::Nothing).rate(RateClass::Viewer)]
}

#[derive(Template)]
#[template(path = "portal/front.html")]
struct FrontPage {
    context: PageContext,
    /// `None` while the registry is off.
    repositories: Option<Listing<RepositoryRecord>>,
    registration: RegistrationMode,
}

async fn front(
    State(web): State<Web>,
    permit: Permit<can::Browse>,
    context: PageContext,
    Search(search): Search<RepositorySearch>,
    Paging(request): Paging,
) -> Reply {
    let repositories = match context.has_registry() {
        true => Some(web.hold.search(&permit, web.listener(), &search, &request).await?),
        false => None,
    };
    render(&FrontPage { context, repositories, registration: web.settings().registration_mode })
}
