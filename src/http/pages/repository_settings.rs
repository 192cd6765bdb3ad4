//! The page for a repository's description and README, and for deleting the repository.

use askama::Template;
use axum::extract::State;
use serde::Deserialize;

use super::{Form, PageContext};
use crate::http::pages::html::render;
use crate::http::pipeline::Web;
use crate::http::pipeline::reply::Reply;
use crate::http::pipeline::route::{BodyKind, Route, StepUp};
use crate::platform::audit::Action;
use crate::policy::{Permit, can};
use crate::services::hold::{RepositoryChange, RepositoryRecord};
use crate::types::{Label, Markdown};

pub fn routes(root: &str) -> Vec<Route> {
    let at = |rest| format!("{root}/repositories/{{repository_id}}{rest}");
    vec![
        Route::page(at("/settings"), page)
            .does(Action::RepositoryRead, "Show a repository's settings"),
        Route::submit(at("/settings"), describe, StepUp::OnPrivateListener)
            .does(Action::RepositoryUpdate, "Set a repository's description and README")
            .body(BodyKind::LargeForm),
        Route::submit(at("/delete"), delete, StepUp::OnPrivateListener)
            .does(Action::RepositoryDelete, "Delete a repository")
            .confirms(
                "Delete this repository",
                "All of its tags and images are deleted. This cannot be undone.",
            ),
    ]
}

#[derive(Template)]
#[template(path = "pages/repository_settings.html")]
struct SettingsPage {
    context: PageContext,
    repository: RepositoryRecord,
    may_delete: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct DescriptionForm {
    description: Option<Label>,
    readme: Option<Markdown>,
}

async fn page(
    State(web): State<Web>,
    _: Permit<can::Browse>,
    permit: Permit<can::ManageRepository>,
    context: PageContext,
) -> Reply {
    render(&SettingsPage {
        repository: web.hold.repository(&permit.also(context.now)?).await?,
        may_delete: permit.also::<can::DeleteRepository>(context.now).is_ok(),
        context,
    })
}

async fn describe(
    State(web): State<Web>,
    _: Permit<can::Browse>,
    permit: Permit<can::ManageRepository>,
    context: PageContext,
    Form(DescriptionForm { description, readme }): Form<DescriptionForm>,
) -> Reply {
    let change = RepositoryChange {
        description: Some(description),
        readme: Some(readme),
        ..RepositoryChange::default()
    };
    web.hold.change_repository(&permit, change).await?;
    context.done_at(
        &context.repository_url(&permit.name),
        "The description and the README were saved.",
    )
}

async fn delete(
    State(web): State<Web>,
    _: Permit<can::Browse>,
    permit: Permit<can::DeleteRepository>,
    context: PageContext,
) -> Reply {
    web.hold.delete_repository(&permit).await?;
    context.done_at(
        &format!("{}/repositories", context.root()),
        format!("{} was deleted.", permit.name),
    )
}
