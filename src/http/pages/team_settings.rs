//! The pages for the grants in a team's namespace, and for the rules that its repositories inherit.

use askama::Template;
use axum::extract::State;
use serde::Deserialize;

use super::repository_access::{GrantRow, VisibilityChoices, grant_rows};
use super::retention::{ImmutableForm, RulesForm, fields_of, patterns};
use super::{Form, PageContext, Paging, wording};
use crate::http::pages::html::render;
use crate::http::pages::humanize;
use crate::http::pipeline::Web;
use crate::http::pipeline::reply::Reply;
use crate::http::pipeline::route::{Route, StepUp};
use crate::platform::audit::Action;
use crate::policy::{Permit, RepositoryFacts, Visibility, can};
use crate::services::hold::{GrantFilter, NamespaceChange, NamespaceSettings, Team};
use crate::types::Page;

pub fn routes(root: &str) -> Vec<Route> {
    let at = |rest| format!("{root}/teams/{{team}}{rest}");
    vec![
        Route::page(at("/grants"), grants)
            .does(Action::GrantList, "List the grants in a team's namespace"),
        Route::page(at("/rules"), rules).does(Action::NamespaceRead, "Show a team's rules"),
        Route::submit(at("/visibility"), set_visibility, StepUp::OnPrivateListener)
            .does(Action::NamespaceUpdate, "Set the visibility of a team's repositories"),
        Route::submit(at("/retention"), set_retention, StepUp::OnPrivateListener)
            .does(Action::NamespaceUpdate, "Set a team's retention rules")
            .confirms(
                "Save these retention rules",
                "In each repository without rules of its own, the next collection deletes every image that no rule keeps. With no rules, everything is kept.",
            ),
        Route::submit(at("/immutable"), set_immutable_tags, StepUp::OnPrivateListener)
            .does(Action::NamespaceUpdate, "Set a team's immutable tags"),
    ]
}

#[derive(Template)]
#[template(path = "pages/team_grants.html")]
struct GrantsPage {
    context: PageContext,
    team: Team,
    grants: Page<GrantRow>,
}

#[derive(Template)]
#[template(path = "pages/team_rules.html")]
struct RulesPage {
    context: PageContext,
    team: Team,
    settings: NamespaceSettings,
    visibilities: VisibilityChoices,
    fields: [(&'static str, String); 4],
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct VisibilityForm {
    visibility: Visibility,
}

async fn grants(
    State(web): State<Web>,
    browse: Permit<can::BrowseAccess>,
    permit: Permit<can::ManageTeam>,
    context: PageContext,
    Paging(request): Paging,
) -> Reply {
    let filter = GrantFilter { repository: None, namespace: Some(permit.name.namespace()) };
    let team = web.hold.team(&permit.also(context.now)?).await?;
    render(&GrantsPage {
        grants: grant_rows(&web, &browse, filter, &request).await?,
        team,
        context,
    })
}

async fn rules(
    State(web): State<Web>,
    browse: Permit<can::BrowseAccess>,
    permit: Permit<can::ManageTeam>,
    context: PageContext,
) -> Reply {
    let settings = web.hold.namespace(&browse, permit.name.namespace()).await?;
    let fields = fields_of(settings.retention.clone().unwrap_or_default());
    let any_repository = web.hold.repository_facts(permit.actor(), permit.name.parse()?).await?;
    let any_repository = RepositoryFacts { listener: web.listener(), ..any_repository };
    let mut visibilities =
        VisibilityChoices::of(&context, &any_repository, settings.visibility.name());
    visibilities.options.retain(|(value, _)| !value.is_empty());
    render(&RulesPage {
        visibilities,
        team: web.hold.team(&permit.also(context.now)?).await?,
        settings,
        fields,
        context,
    })
}

async fn set_visibility(
    State(web): State<Web>,
    browse: Permit<can::BrowseAccess>,
    permit: Permit<can::ManageTeam>,
    context: PageContext,
    Form(VisibilityForm { visibility }): Form<VisibilityForm>,
) -> Reply {
    let change =
        NamespaceChange { visibility: Some(Some(visibility)), ..NamespaceChange::default() };
    web.hold.change_namespace(&browse, permit.name.namespace(), change).await?;
    context.done(format!(
        "The team’s repositories are now {}, except those that have a visibility of their own.",
        context.visibility(&visibility).to_lowercase()
    ))
}

async fn set_retention(
    State(web): State<Web>,
    browse: Permit<can::BrowseAccess>,
    permit: Permit<can::ManageTeam>,
    context: PageContext,
    Form(form): Form<RulesForm>,
) -> Reply {
    let change = NamespaceChange { retention: Some(form.rules()?), ..NamespaceChange::default() };
    context.done(
        match web.hold.change_namespace(&browse, permit.name.namespace(), change).await?.retention {
            Some(_) => "The rules were saved. The next collection applies them.",
            None => "The team has no retention rules. A repository’s own rules still apply.",
        },
    )
}

async fn set_immutable_tags(
    State(web): State<Web>,
    browse: Permit<can::BrowseAccess>,
    permit: Permit<can::ManageTeam>,
    context: PageContext,
    Form(form): Form<ImmutableForm>,
) -> Reply {
    let change = NamespaceChange {
        immutable_tags: Some(Some(patterns(form.immutable_tags)?)),
        ..NamespaceChange::default()
    };
    web.hold.change_namespace(&browse, permit.name.namespace(), change).await?;
    context.done("The immutable tags were saved.")
}
