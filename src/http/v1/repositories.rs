//! Repositories, their settings, and repository grants.

use axum::extract::State;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use crate::http::pipeline::Web;
use crate::http::pipeline::body::JsonBody;
use crate::http::pipeline::extract::{Path, Query};
use crate::http::pipeline::reply::{Reply, created, listing, named, no_content, ok, page};
use crate::http::pipeline::route::{BodyKind, Route, StepUp};
use crate::platform::audit::Action;
use crate::policy::{Permit, can};
use crate::services::hold::{
    GrantFilter, GrantRecord, NamespaceUsage, NewGrant, NewRepository, RepositoryChange,
    RepositoryRecord, RepositorySearch,
};
use crate::services::registry::{CollectRepository, Collected, TagSearch, TaggedImage};
use crate::services::reports::Reach;
use crate::types::{GrantId, PageRequest, RepositoryName};

pub fn routes(prefix: &str) -> Vec<Route> {
    let at = |path| format!("{prefix}{path}");
    vec![
        Route::get(at("/repositories"), list)
            .does(Action::RepositoryList, "List or search the repositories that the caller may see")
            .or_token()
            .query::<ByName>()
            .query::<RepositorySearch>()
            .reply_listing::<RepositoryRecord>("repositories"),
        Route::post(at("/repositories"), create, StepUp::OnPrivateListener)
            .does(Action::RepositoryCreate, "Create an empty repository")
            .or_token()
            .json::<NewRepository>()
            .status(201)
            .reply_named::<RepositoryRecord>("repository"),
        Route::get(at("/repositories/{repository_id}"), read)
            .does(Action::RepositoryRead, "Read a repository's settings")
            .or_token()
            .reply_named::<RepositoryRecord>("repository"),
        Route::get(at("/repositories/{repository_id}/tags"), tags)
            .does(
                Action::TagList,
                "List or search a repository's tags, with their platforms, sizes and signers",
            )
            .or_token()
            .query::<TagSearch>()
            .reply_listing::<TaggedImage>("tags"),
        Route::get(at("/repositories/{repository_id}/access"), access)
            .does(Action::AccessList, "List who has access to a repository, and why")
            .or_token()
            .reply_page::<Reach>("access"),
        Route::patch(at("/repositories/{repository_id}"), change, StepUp::OnPrivateListener)
            .does(Action::RepositoryUpdate, "Change a repository's settings")
            .or_token()
            .json::<RepositoryChange>()
            .body(BodyKind::LargeJson)
            .reply_named::<RepositoryRecord>("repository"),
        Route::get(at("/repositories/{repository_id}/usage"), usage)
            .does(
                Action::QuotaList,
                "Read the usage and quota of a repository's namespace (`null` for pull-only users)",
            )
            .reply_named::<NamespaceUsage>("namespace"),
        Route::post(at("/repositories/{repository_id}/gc"), collect, StepUp::OnPrivateListener)
            .does(
                Action::RepositoryCollect,
                "Apply a repository's retention rules now, or do a dry run",
            )
            .or_token()
            .json::<CollectRepository>()
            .reply::<Collected>(),
        Route::delete(at("/repositories/{repository_id}"), delete, StepUp::OnPrivateListener)
            .does(Action::RepositoryDelete, "Delete a repository and all its images")
            .or_token(),
        Route::post(at("/repository-grants"), add_grant, StepUp::OnPrivateListener)
            .does(
                Action::GrantAdd,
                "Grant access to a repository, to a name prefix, or to every repository",
            )
            .or_token()
            .json::<NewGrant>()
            .status(201)
            .reply::<AddedGrant>(),
        Route::get(at("/repository-grants"), grants)
            .does(
                Action::GrantList,
                "List the repository grants that the caller manages or has received",
            )
            .or_token()
            .query::<GrantFilter>()
            .reply_page::<GrantRecord>("grants"),
        Route::delete(at("/repository-grants/{grant_id}"), remove_grant, StepUp::OnPrivateListener)
            .does(Action::GrantRemove, "Revoke a repository grant")
            .or_token(),
    ]
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct ByName {
    /// Return only the repository with exactly this name.
    #[param(inline)]
    name: Option<RepositoryName>,
}

#[derive(Serialize, ToSchema)]
struct AddedGrant {
    grant: GrantRecord,
    /// Says which of the actions the holder still cannot take, and why.
    warnings: Vec<String>,
}

async fn list(
    State(web): State<Web>,
    permit: Permit<can::Browse>,
    Query(filter): Query<ByName>,
    Query(search): Query<RepositorySearch>,
    Query(request): Query<PageRequest>,
) -> Reply {
    let found = match filter.name {
        Some(name) => web
            .hold
            .repositories::<can::ViewRepository>(&permit, web.listener(), Some(&name), &request)
            .await?
            .into(),
        None => web.hold.search(&permit, web.listener(), &search, &request).await?,
    };
    listing("repositories", found)
}

async fn create(
    State(web): State<Web>,
    browse: Permit<can::BrowseAccess>,
    JsonBody(new): JsonBody<NewRepository>,
) -> Reply {
    created(named("repository", web.hold.create_repository(&browse, new).await?))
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
    Query(search): Query<TagSearch>,
    Query(request): Query<PageRequest>,
) -> Reply {
    listing("tags", web.registry.images(&permit, &search, &request).await?)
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
    browse: Permit<can::BrowseAccess>,
    JsonBody(new): JsonBody<NewGrant>,
) -> Reply {
    let grant = web.hold.add_grant(&browse, new).await?;
    created(AddedGrant {
        warnings: web.access.grant_warning(&grant).await?.into_iter().collect(),
        grant,
    })
}

async fn grants(
    State(web): State<Web>,
    browse: Permit<can::BrowseAccess>,
    Query(filter): Query<GrantFilter>,
    Query(request): Query<PageRequest>,
) -> Reply {
    page("grants", web.hold.grants(&browse, &filter, &request).await?)
}

async fn remove_grant(
    State(web): State<Web>,
    browse: Permit<can::BrowseAccess>,
    Path(id): Path<GrantId>,
) -> Reply {
    web.hold.remove_grant(&browse, &id).await?;
    no_content()
}
