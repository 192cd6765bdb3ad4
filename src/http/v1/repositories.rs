//! Repositories' settings, and grants on them.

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
            .does(Action::RepositoryCreate, "Make a repository before its first push")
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
                "List its tags with their platforms and sizes, the last pushed first",
            )
            .accepts(Accepts::SessionOrToken)
            .reply_page::<TaggedImage>("tags"),
        Route::get("/v1/repositories/{repository_id}/access", reach)
            .does(Action::AccessList, "List who can reach it, and through what")
            .reply_page::<Reach>("access"),
        Route::patch("/v1/repositories/{repository_id}", change, StepUp::NotRequired)
            .does(Action::RepositoryUpdate, "Change a repository's settings")
            .json::<RepositoryChange>()
            .reply_named::<RepositoryRecord>("repository"),
        Route::get("/v1/repositories/{repository_id}/usage", usage)
            .does(
                Action::QuotaList,
                "Read what its namespace holds and may hold; `null` for one who only pulls",
            )
            .reply_named::<NamespaceUsage>("namespace"),
        Route::post("/v1/repositories/{repository_id}/gc", collect, StepUp::NotRequired)
            .does(Action::RepositoryCollect, "Apply its retention now, or see what that would do")
            .json::<CollectRepository>()
            .reply::<Collected>(),
        Route::delete("/v1/repositories/{repository_id}", delete, StepUp::NotRequired)
            .does(Action::RepositoryDelete, "Delete a repository and all its images"),
        Route::post("/v1/repository-grants", add_grant, StepUp::NotRequired)
            .does(Action::GrantAdd, "Give someone access to a repository, or to a prefix")
            .json::<NewGrant>()
            .status(201)
            .reply_named::<GrantRecord>("grant"),
        Route::get("/v1/repository-grants", grants)
            .does(Action::GrantList, "List the grants that the caller manages or holds")
            .query::<ByRepository>()
            .reply_page::<GrantRecord>("grants"),
        Route::delete("/v1/repository-grants/{grant_id}", remove_grant, StepUp::NotRequired)
            .does(Action::GrantRemove, "Revoke a grant"),
    ]
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct ByName {
    /// Only the repository with exactly this name.
    #[param(inline)]
    name: Option<RepositoryName>,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct ByRepository {
    /// Only the grants that reach this repository, by its name or by a prefix.
    #[param(inline)]
    repository: Option<RepositoryName>,
}

async fn list(
    State(web): State<Web>,
    permit: Permit<can::Browse>,
    Query(only): Query<ByName>,
    Query(request): Query<PageRequest>,
) -> Reply {
    let selection = only.name.map(Selection::Named).unwrap_or_default();
    let found = web.hold.repositories::<can::ViewRepository>(&permit, &selection, &request);
    page("repositories", found.await?)
}

async fn create(
    State(web): State<Web>,
    asker: Permit<can::Browse>,
    JsonBody(new): JsonBody<NewRepository>,
) -> Reply {
    created(named("repository", web.hold.create_repository(asker.actor(), new).await?))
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

async fn reach(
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
    JsonBody(ask): JsonBody<CollectRepository>,
) -> Reply {
    ok(web.registry.collect_repository(&permit, ask).await?)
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
    asker: Permit<can::Browse>,
    JsonBody(new): JsonBody<NewGrant>,
) -> Reply {
    created(named("grant", web.hold.add_grant(asker.actor(), new).await?))
}

async fn grants(
    State(web): State<Web>,
    permit: Permit<can::Browse>,
    Query(only): Query<ByRepository>,
    Query(request): Query<PageRequest>,
) -> Reply {
    page("grants", web.hold.grants(&permit, only.repository.as_ref(), &request).await?)
}

async fn remove_grant(
    State(web): State<Web>,
    asker: Permit<can::Browse>,
    Path(id): Path<GrantId>,
) -> Reply {
    web.hold.remove_grant(asker.actor(), &id).await?;
    no_content()
}
