//! The pages for the signing keys of a repository or a team, and for requiring a signature.

use askama::Template;
use axum::extract::State;
use serde::Deserialize;

use super::{Form, PageContext};
use crate::http::pages::html::render;
use crate::http::pipeline::Web;
use crate::http::pipeline::reply::Reply;
use crate::http::pipeline::route::{Route, StepUp};
use crate::platform::audit::Action;
use crate::policy::{Permit, can};
use crate::services::hold::{
    KeyEdit, NamespaceChange, RepositoryChange, RepositoryRecord, Signing, Team,
};
use crate::types::{KeyName, NamespaceName, SigningKey, Yes};

pub fn routes(root: &str) -> Vec<Route> {
    let repository = |rest| format!("{root}/repositories/{{repository_id}}/signing{rest}");
    let team = |rest| format!("{root}/teams/{{team}}/signing{rest}");
    let step_up = StepUp::OnPrivateListener;
    let removes_a_key = |route: Route| {
        route.confirms(
            "Remove this key",
            "Images that only this key has signed count as unsigned from the next request.",
        )
    };
    vec![
        Route::page(repository(""), repository_page)
            .does(Action::RepositoryRead, "Show a repository's signing keys"),
        Route::submit(repository(""), require_in_repository, step_up)
            .does(Action::RepositoryUpdate, "Set whether a repository requires a signature"),
        Route::submit(repository("/keys"), edit_repository::<SigningKey>, step_up)
            .does(Action::RepositoryUpdate, "Add a signing key to a repository"),
        removes_a_key(Route::submit(
            repository("/keys/remove"),
            edit_repository::<Removal>,
            step_up,
        ))
        .does(Action::RepositoryUpdate, "Remove a repository's signing key"),
        Route::submit(repository("/keys/inherit"), inherit_keys, step_up)
            .does(Action::RepositoryUpdate, "Make a repository use its namespace's signing keys")
            .confirms(
                "Use the namespace’s keys",
                "The repository’s own keys are removed. An image then counts as signed only if one of the namespace’s keys has signed it.",
            ),
        Route::page(team(""), team_page).does(Action::NamespaceRead, "Show a team's signing keys"),
        Route::submit(team(""), require_in_team, step_up)
            .does(Action::NamespaceUpdate, "Set whether a team's repositories require a signature"),
        Route::submit(team("/keys"), edit_team::<SigningKey>, step_up)
            .does(Action::NamespaceUpdate, "Add a signing key to a team"),
        removes_a_key(Route::submit(team("/keys/remove"), edit_team::<Removal>, step_up))
            .does(Action::NamespaceUpdate, "Remove a team's signing key"),
    ]
}

#[derive(Template)]
#[template(path = "pages/repository_signing.html")]
struct RepositoryPage {
    context: PageContext,
    repository: RepositoryRecord,
    namespace: Signing,
}

impl RepositoryPage {
    fn own_requirement(&self) -> &'static str {
        match (
            self.repository.inherits.require_signature.0,
            self.repository.signing.require_signature.0,
        ) {
            (true, _) => "",
            (false, true) => "true",
            (false, false) => "false",
        }
    }

    fn inherited_requirement(&self) -> &'static str {
        match self.namespace.require_signature.0 {
            true => "As in the namespace: required",
            false => "As in the namespace: not required",
        }
    }
}

#[derive(Template)]
#[template(path = "pages/team_signing.html")]
struct TeamPage {
    context: PageContext,
    team: Team,
    signing: Signing,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Requirement {
    /// `None` for the namespace's setting.
    require_signature: Option<Yes>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Removal {
    key: KeyName,
}

impl From<SigningKey> for KeyEdit {
    fn from(key: SigningKey) -> Self {
        Self::Add(key)
    }
}

impl From<Removal> for KeyEdit {
    fn from(Removal { key }: Removal) -> Self {
        Self::Remove(key)
    }
}

fn notice(edit: &KeyEdit) -> String {
    match edit {
        KeyEdit::Add(key) => format!("Signatures by {} are now trusted.", key.name),
        KeyEdit::Remove(name) => format!("The key {name} was removed."),
    }
}

async fn repository_page(
    State(web): State<Web>,
    browse: Permit<can::BrowseAccess>,
    permit: Permit<can::ManageRepository>,
    context: PageContext,
) -> Reply {
    render(&RepositoryPage {
        repository: web.hold.repository(&permit.also(context.now)?).await?,
        namespace: web.hold.namespace(&browse, NamespaceName::of(&permit.name)).await?.signing,
        context,
    })
}

async fn require_in_repository(
    State(web): State<Web>,
    _: Permit<can::Browse>,
    permit: Permit<can::ManageRepository>,
    context: PageContext,
    Form(form): Form<Requirement>,
) -> Reply {
    let require_signature = Some(form.require_signature.map(|it| it.0));
    let change = RepositoryChange { require_signature, ..RepositoryChange::default() };
    context.done(
        match web.hold.change_repository(&permit, change).await?.signing.require_signature.0 {
            true => "Those who may only pull now get signed images only.",
            false => "Unsigned images can be pulled.",
        },
    )
}

async fn edit_repository<Edit: Into<KeyEdit>>(
    State(web): State<Web>,
    _: Permit<can::Browse>,
    permit: Permit<can::ManageRepository>,
    context: PageContext,
    Form(edit): Form<Edit>,
) -> Reply {
    let edit = edit.into();
    let notice = notice(&edit);
    web.hold.edit_repository_keys(&permit, edit).await?;
    context.done(notice)
}

async fn inherit_keys(
    State(web): State<Web>,
    _: Permit<can::Browse>,
    permit: Permit<can::ManageRepository>,
    context: PageContext,
) -> Reply {
    let change = RepositoryChange { signing_keys: Some(None), ..RepositoryChange::default() };
    web.hold.change_repository(&permit, change).await?;
    context.done("The repository now uses its namespace’s keys.")
}

async fn team_page(
    State(web): State<Web>,
    browse: Permit<can::BrowseAccess>,
    permit: Permit<can::ManageTeam>,
    context: PageContext,
) -> Reply {
    render(&TeamPage {
        team: web.hold.team(&permit.also(context.now)?).await?,
        signing: web.hold.namespace(&browse, permit.name.namespace()).await?.signing,
        context,
    })
}

async fn require_in_team(
    State(web): State<Web>,
    browse: Permit<can::BrowseAccess>,
    permit: Permit<can::ManageTeam>,
    context: PageContext,
    Form(form): Form<Requirement>,
) -> Reply {
    let require_signature =
        Some(form.require_signature.map(|it| it.0).filter(|is_required| *is_required));
    let change = NamespaceChange { require_signature, ..NamespaceChange::default() };
    web.hold.change_namespace(&browse, permit.name.namespace(), change).await?;
    context.done(
        "Saved. This applies to each of the team’s repositories that has no setting of its own.",
    )
}

async fn edit_team<Edit: Into<KeyEdit>>(
    State(web): State<Web>,
    browse: Permit<can::BrowseAccess>,
    permit: Permit<can::ManageTeam>,
    context: PageContext,
    Form(edit): Form<Edit>,
) -> Reply {
    let edit = edit.into();
    let notice = notice(&edit);
    web.hold.edit_namespace_keys(&browse, permit.name.namespace(), edit).await?;
    context.done(notice)
}
