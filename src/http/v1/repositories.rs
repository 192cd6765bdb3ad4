//! Repositories, their settings, and repository grants.

use axum::extract::State;
use serde::Deserialize;
use utoipa::IntoParams;

use crate::http::pipeline::Web;
use crate::http::pipeline::body::JsonBody;
use crate::http::pipeline::extract::{Path, Query};
use crate::http::pipeline::reply::{Reply, created, named, no_content, ok, page};
use crate::http::pipeline::route::{Accepts, Route, StepUp};
use crate::platform::audit::Action;
use crate::policy::{Permit, can};
use crate::services::hold::{
    GrantRecord, NamespaceUsage, NewGrant, NewRepository, RepositoryChange, RepositoryRecord,
    Selection,
};
use crate::services::registry::{CollectRepository, Collected, TaggedImage};
use crate::services::reports::Reach;
use crate::types::{GrantId, PageRequest, RepositoryName};

pub fn routes() -> Vec<Route> {
    vec![
        Route::get("/v1/repositories", list)
            .does(Action::RepositoryList, "List the repositories that the caller may see")
            .accepts(Accepts::SessionOrToken)
            .query::<ByName>()
            .reply_page::<RepositoryRecord>("repositories"),
        Route::post("/v1/repositories", create, StepUp::NotRequired)
            .does(Action::RepositoryCreate, "Create an empty repository")
            .json::<NewRepository>()
            .status(201)
            .reply_named::<RepositoryRecord>("repository"),
        Route::get("/v1/repositories/{repository_id}", read)
            .does(Action::RepositoryRead, "Read a repository's settings")
            .accepts(Accepts::SessionOrToken)
            .reply_named::<RepositoryRecord>("repository"),
        Route::get("/v1/repositories/{repository_id}/tags", tags)
            .does(
                Action::TagList,
                "List a repository's tags with platforms and sizes, most recently pushed first",
            )
            .accepts(Accepts::SessionOrToken)
            .reply_page::<TaggedImage>("tags"),
        Route::get("/v1/repositories/{repository_id}/access", access)
            .does(Action::AccessList, "List who has access to a repository, and why")
            .reply_page::<Reach>("access"),
        Route::patch("/v1/repositories/{repository_id}", change, StepUp::NotRequired)
            .does(Action::RepositoryUpdate, "Change a repository's settings")
            .json::<RepositoryChange>()
            .reply_named::<RepositoryRecord>("repository"),
        Route::get("/v1/repositories/{repository_id}/usage", usage)
            .does(
                Action::QuotaList,
                "Read the usage and quota of a repository's namespace (`null` for pull-only users)",
            )
            .reply_named::<NamespaceUsage>("namespace"),
        Route::post("/v1/repositories/{repository_id}/gc", collect, StepUp::NotRequired)
            .does(
                Action::RepositoryCollect,
                "Apply a repository's retention rules now, or do a dry run",
            )
            .json::<CollectRepository>()
            .reply::<Collected>(),
        Route::delete("/v1/repositories/{repository_id}", delete, StepUp::NotRequired)
            .does(Action::RepositoryDelete, "Delete a repository and all its images"),
        Route::post("/v1/repository-grants", add_grant, StepUp::NotRequired)
            .does(Action::GrantAdd, "Grant access to a repository or to a repository name prefix")
            .json::<NewGrant>()
            .status(201)
            .reply_named::<GrantRecord>("grant"),
        Route::get("/v1/repository-grants", grants)
            .does(
                Action::GrantList,
                "List the repository grants that the caller manages or has received",
            )
            .query::<ByRepository>()
            .reply_page::<GrantRecord>("grants"),
        Route::delete("/v1/repository-grants/{grant_id}", remove_grant, StepUp::NotRequired)
            .does(Action::GrantRemove, "Revoke a repository grant"),
    ]
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct ByName {
    /// Return only the repository with exactly this name.
    #[param(inline)]
    name: Option<RepositoryName>,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct ByRepository {
    /// Return only the grants that apply to this repository, by exact name or by prefix.
    #[param(inline)]
    repository: Option<RepositoryName>,
}

async fn list(
    State(web): State<Web>,
    permit: Permit<can::Browse>,
    Query(filter): Query<ByName>,
    Query(request): Query<PageRequest>,
) -> Reply {
    let selection = filter.name.map(Selection::Named).unwrap_or_default();
    let found = web.hold.repositories::<can::ViewRepository>(&permit, &selection, &request);
    page("repositories", found.await?)
}

async fn create(
    State(web): State<Web>,
    permit: Permit<can::Browse>,
    JsonBody(new): JsonBody<NewRepository>,
) -> Reply {
    created(named("repository", web.hold.create_repository(permit.actor(), new).await?))
}

async fn read(
    State(web): State<Web>,
    _: Permit<can::Browse>,
    permit: Permit<can::ViewRepository>,
) -> Reply {
    ok(named("repository", web.hold.repository(&permit).await?))
}

async fn tags(
    State(web): State<Web>,
    _: Permit<can::Browse>,
    permit: Permit<can::ViewRepository>,
    Query(request): Query<PageRequest>,
) -> Reply {
    page("tags", web.registry.images(&permit, &request).await?)
}

async fn access(
    State(web): State<Web>,
    _: Permit<can::Browse>,
    permit: Permit<can::ManageRepository>,
    Query(request): Query<PageRequest>,
) -> Reply {
    page("access", web.reports.repository_reach(&permit, &request).await?)
}

async fn change(
    State(web): State<Web>,
    _: Permit<can::Browse>,
    permit: Permit<can::ManageRepository>,
    JsonBody(change): JsonBody<RepositoryChange>,
) -> Reply {
    ok(named("repository", web.hold.change_repository(&permit, change).await?))
}

async fn usage(
    State(web): State<Web>,
    _: Permit<can::Browse>,
    permit: Permit<can::ViewRepository>,
) -> Reply {
    ok(named("namespace", web.hold.usage_around(permit.actor(), &permit).await?))
}

async fn collect(
    State(web): State<Web>,
    _: Permit<can::Browse>,
    permit: Permit<can::ManageRepository>,
    JsonBody(options): JsonBody<CollectRepository>,
) -> Reply {
    ok(web.registry.collect_repository(&permit, options).await?)
}

async fn delete(
    State(web): State<Web>,
    _: Permit<can::Browse>,
    permit: Permit<can::DeleteRepository>,
) -> Reply {
    web.hold.delete_repository(&permit).await?;
    no_content()
}

async fn add_grant(
    State(web): State<Web>,
    permit: Permit<can::Browse>,
    JsonBody(new): JsonBody<NewGrant>,
) -> Reply {
    created(named("grant", web.hold.add_grant(permit.actor(), new).await?))
}

async fn grants(
    State(web): State<Web>,
    permit: Permit<can::Browse>,
    Query(filter): Query<ByRepository>,
    Query(request): Query<PageRequest>,
) -> Reply {
    page("grants", web.hold.grants(&permit, filter.repository.as_ref(), &request).await?)
}

async fn remove_grant(
    State(web): State<Web>,
    permit: Permit<can::Browse>,
    Path(id): Path<GrantId>,
) -> Reply {
    web.hold.remove_grant(permit.actor(), &id).await?;
    no_content()
}
