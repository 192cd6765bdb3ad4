//! The pages that need no sign-in: the front page and public repositories.

use askama::Template;
use axum::extract::State;

use crate::error::{Error, Result};
use crate::http::pages::html::render;
use crate::http::pages::humanize;
use crate::http::pages::repositories::{Listing, listing};
use crate::http::pages::{PageContext, Paging, Search};
use crate::http::pipeline::Web;
use crate::http::pipeline::extract::ByPrefix;
use crate::http::pipeline::reply::Reply;
use crate::http::pipeline::route::{Accepts, Feature, RateClass, Route};
use crate::platform::audit::Action;
use crate::platform::config::RegistrationMode;
use crate::policy::{Permit, can};
use crate::services::hold::RepositoryRecord;
use crate::services::registry::{AttachmentKind, TaggedImage};
use crate::types::Page;

pub fn routes() -> Vec<Route> {
    let routes = [
        Route::page("/", front).does(Action::RepositoryList, "Show the front page"),
        Route::page("/repositories/{repository_id}", repository)
            .does(Action::RepositoryRead, "Show a public repository")
            .needs(Feature::Registry),
    ];
    routes.map(|route| route.accepts(Accepts::Nothing).rate(RateClass::Viewer)).into()
}

#[derive(Template)]
#[template(path = "portal/front.html")]
struct FrontPage {
    context: PageContext,
    /// `None` while the registry is off.
    repositories: Option<Listing>,
    registration: RegistrationMode,
}

#[derive(Template)]
#[template(path = "portal/public_repository.html")]
struct RepositoryPage {
    context: PageContext,
    repository: RepositoryRecord,
    images: Page<TaggedImage>,
}

async fn front(
    State(web): State<Web>,
    permit: Permit<can::Browse>,
    context: PageContext,
    Search(filter): Search<ByPrefix>,
    Paging(request): Paging,
) -> Reply {
    let repositories = match context.has_registry() {
        true => Some(listing(&web, &permit, filter.prefix, &request).await?),
        false => None,
    };
    render(&FrontPage { context, repositories, registration: web.settings().registration_mode })
}

async fn repository(
    State(web): State<Web>,
    permit: Result<Permit<can::ViewRepository>>,
    context: PageContext,
    Paging(request): Paging,
) -> Reply {
    // Report a denial as not found, because a sign-in prompt would reveal that the repository
    // exists.
    let hide = |error: Error| match error.denial() {
        Some(_) => error.disguised_as(Error::unknown_repository()),
        None => error,
    };
    let permit = permit.map_err(hide)?;
    let repository = web.hold.repository(&permit).await?;
    render(&RepositoryPage {
        context,
        repository,
        images: web.registry.images(&permit, &request).await?,
    })
}
