//! The page that shows and changes who has access to a repository.

use askama::Template;
use axum::extract::State;
use serde::Deserialize;

use super::{Form, PageContext, Paging};
use crate::http::pages::html::render;
use crate::http::pipeline::Web;
use crate::http::pipeline::extract::Path;
use crate::http::pipeline::reply::Reply;
use crate::http::pipeline::route::{Route, StepUp};
use crate::platform::audit::Action;
use crate::policy::{Permit, RepositoryAction, can};
use crate::services::hold::{
    GrantRecord, NewCrew, NewGrant, RepositoryChange, RepositoryRecord, Subject,
};
use crate::services::reports::{Audience, Reach};
use crate::types::{Cursor, GrantId, NamePattern, Page, PageRequest, Set, Timestamp};

pub fn routes(root: &str) -> Vec<Route> {
    vec![
        Route::page(format!("{root}/repositories/{{repository_id}}/access"), page)
            .does(Action::AccessList, "List who has access to a repository"),
        Route::submit(
            format!("{root}/repositories/{{repository_id}}/visibility"),
            set_visibility,
            StepUp::OnPrivateListener,
        )
        .does(Action::RepositoryUpdate, "Change a repository's visibility"),
        Route::submit(format!("{root}/grants"), add_grant, StepUp::OnPrivateListener)
            .does(Action::GrantAdd, "Grant access"),
        Route::submit(
            format!("{root}/grants/{{grant_id}}/revoke"),
            remove_grant,
            StepUp::OnPrivateListener,
        )
        .does(Action::GrantRemove, "Revoke a grant"),
    ]
}

#[derive(Template)]
#[template(path = "pages/repository_access.html")]
struct AccessPage {
    context: PageContext,
    repository: RepositoryRecord,
    reach: Page<Reach>,
    grants: Page<GrantRecord>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct GrantForm {
    repository: NamePattern,
    account: Subject,
    actions: Set<RepositoryAction>,
    expires_at: Option<Timestamp>,
}

async fn page(
    State(web): State<Web>,
    browse: Permit<can::Browse>,
    permit: Permit<can::ManageRepository>,
    context: PageContext,
    Paging(request): Paging,
) -> Reply {
    let all = PageRequest::largest(Cursor::default());
    render(&AccessPage {
        repository: web.hold.repository(&permit.also(context.now)?).await?,
        reach: web.reports.repository_reach(&permit, &request).await?,
        grants: web.hold.grants(&browse, Some(&permit.name), &all).await?,
        context,
    })
}

async fn set_visibility(
    State(web): State<Web>,
    _: Permit<can::Browse>,
    permit: Permit<can::ManageRepository>,
    context: PageContext,
    Form(change): Form<RepositoryChange>,
) -> Reply {
    web.hold.change_repository(&permit, change).await?;
    context.done("The visibility was changed.")
}

async fn add_grant(
    State(web): State<Web>,
    browse: Permit<can::Browse>,
    context: PageContext,
    Form(GrantForm { repository, account, actions, expires_at }): Form<GrantForm>,
) -> Reply {
    let NewCrew { account, did, handle, .. } = account.into();
    let new = NewGrant { repository, account, did, handle, actions, expires_at };
    let GrantRecord { holder, actions, .. } = web.hold.add_grant(browse.actor(), new).await?;
    context.done(format!("{holder} was granted {}.", actions.join(", ")))
}

async fn remove_grant(
    State(web): State<Web>,
    browse: Permit<can::Browse>,
    context: PageContext,
    Path(id): Path<GrantId>,
) -> Reply {
    web.hold.remove_grant(browse.actor(), &id).await?;
    context.done("The grant was revoked.")
}
