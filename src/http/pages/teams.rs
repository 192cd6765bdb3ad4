//! The list of teams, and each team's members.

use askama::Template;
use axum::extract::State;
use serde::Deserialize;

use super::holdings::after_removal;
use super::{Form, PageContext, Paging, Search};
use crate::http::pages::html::render;
use crate::http::pipeline::Web;
use crate::http::pipeline::extract::{ByPrefix, Path};
use crate::http::pipeline::reply::Reply;
use crate::http::pipeline::route::{Route, StepUp};
use crate::platform::audit::Action;
use crate::policy::{Permit, TeamRole, can};
use crate::services::access::{Status, Whose};
use crate::services::hold::{Member, MemberChange, NewTeam, Subject, Team, TeamChange};
use crate::types::{Label, Page, Timestamp, Username, given};

pub fn routes(root: &str) -> Vec<Route> {
    let at = |rest| format!("{root}/teams{rest}");
    vec![
        Route::page(at(""), list).does(Action::TeamList, "List teams"),
        Route::submit(at(""), create, StepUp::Required).does(Action::TeamCreate, "Create a team"),
        Route::page(at("/{team}"), show).does(Action::TeamRead, "Show a team's members"),
        Route::submit(at("/{team}"), describe, StepUp::OnPrivateListener)
            .does(Action::TeamUpdate, "Change a team's description"),
        Route::submit(at("/{team}/delete"), delete, StepUp::Required)
            .does(Action::TeamDelete, "Delete a team")
            .confirms(
                "Delete this team",
                "Its members lose their access, and its robots are deleted. This cannot be undone.",
            ),
        Route::submit(at("/{team}/members"), set_member, StepUp::Required)
            .does(Action::MemberSet, "Add or change a member"),
        Route::submit(
            at("/{team}/members/{username}/remove"),
            remove_member,
            StepUp::OnPrivateListener,
        )
        .does(Action::MemberRemove, "Remove a member")
        .confirms("Remove this member", "They lose the access that the team gave them, at once."),
    ]
}

#[derive(Template)]
#[template(path = "pages/teams.html")]
struct ListPage {
    context: PageContext,
    teams: Page<Team>,
    can_create: bool,
    is_barred: bool,
}

#[derive(Template)]
#[template(path = "pages/team.html")]
struct TeamPage {
    context: PageContext,
    team: Team,
    /// Only the team's managers are told a member's status.
    members: Page<(Member, Option<Status>)>,
    can_manage: bool,
    can_delete: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct DescriptionForm {
    description: Option<Label>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct MemberForm {
    username: Username,
    role: TeamRole,
    #[serde(default, deserialize_with = "given")]
    expires_at: Option<Option<Timestamp>>,
}

async fn list(
    State(web): State<Web>,
    browse: Permit<can::BrowseAccess>,
    context: PageContext,
    Search(filter): Search<ByPrefix>,
    Paging(request): Paging,
) -> Reply {
    let can_create = browse.also::<can::ManageTeams>(context.now).is_ok();
    render(&ListPage {
        teams: web.hold.teams(&browse, &filter.prefix, &request).await?,
        is_barred: browse.standing.captain_or_barred(context.now).is_some_and(|it| !it.allowed()),
        context,
        can_create,
    })
}

async fn create(
    State(web): State<Web>,
    permit: Permit<can::ManageTeams>,
    context: PageContext,
    Form(new): Form<NewTeam>,
) -> Reply {
    let name = web.hold.create_team(&permit, new).await?.name;
    let notice = format!("The team was created. It owns {name}/*, and has no members yet.");
    context.done_at(&format!("{}/teams/{name}", context.root()), notice)
}

async fn show(
    State(web): State<Web>,
    permit: Permit<can::ViewTeam>,
    context: PageContext,
    Search(filter): Search<ByPrefix>,
    Paging(request): Paging,
) -> Reply {
    let can_manage = permit.also::<can::ManageTeam>(context.now).is_ok();
    let Page { items: members, next } = web.hold.members(&permit, &filter.prefix, &request).await?;
    let mut items = Vec::new();
    for member in members {
        let status = if can_manage {
            web.access.status_of(&Subject::Account(member.username.clone())).await?
        } else {
            None
        };
        items.push((member, status));
    }
    let can_delete = permit.also::<can::DeleteTeam>(context.now).is_ok();
    render(&TeamPage {
        team: web.hold.team(&permit).await?,
        members: Page { items, next },
        context,
        can_manage,
        can_delete,
    })
}

async fn describe(
    State(web): State<Web>,
    permit: Permit<can::ManageTeam>,
    context: PageContext,
    Form(form): Form<DescriptionForm>,
) -> Reply {
    web.hold
        .change_team(&permit, TeamChange { name: None, description: Some(form.description) })
        .await?;
    context.done("The description was saved.")
}

async fn delete(
    State(web): State<Web>,
    permit: Permit<can::DeleteTeam>,
    context: PageContext,
) -> Reply {
    web.hold.delete_team(&permit).await?;
    context.done_at(
        &format!("{}/teams", context.root()),
        format!("The team {} was deleted. No image was.", permit.name),
    )
}

async fn set_member(
    State(web): State<Web>,
    permit: Permit<can::ManageTeam>,
    context: PageContext,
    Form(MemberForm { username, role, expires_at }): Form<MemberForm>,
) -> Reply {
    let member = web
        .hold
        .set_member(&permit, username.clone(), MemberChange { role: Some(role), expires_at })
        .await?;
    context.done(format!(
        "{username} is in the team, as {role}. The membership {}.",
        context.lifetime(member.expiry)
    ))
}

async fn remove_member(
    State(web): State<Web>,
    permit: Permit<can::ManageTeam>,
    context: PageContext,
    Path(username): Path<Username>,
) -> Reply {
    web.hold.remove_member(&permit, &username).await?;
    let notice = format!("{username} was removed from {}.", permit.name);
    after_removal(
        &web,
        &context,
        Whose { who: Subject::Account(username), namespace: Some(permit.name.namespace()) },
        notice,
    )
    .await
}
