//! The page for the robots that a team owns, which adds a CI robot in one step.

use askama::Template;
use axum::extract::State;

use super::tokens::{docker_login, show_secrets};
use super::{Form, PageContext};
use crate::http::pages::html::render;
use crate::http::pipeline::Web;
use crate::http::pipeline::extract::Path;
use crate::http::pipeline::reply::Reply;
use crate::http::pipeline::route::{Route, StepUp};
use crate::platform::audit::Action;
use crate::policy::{Permit, can};
use crate::services::hold::{NewRobot, NewRobotToken, Robot, RobotLogin, Team};
use crate::types::{TokenId, Username};

pub fn routes(root: &str) -> Vec<Route> {
    let at = |rest| format!("{root}/teams/{{team}}/robots{rest}");
    vec![
        Route::page(at(""), page).does(Action::TeamRead, "List a team's robots"),
        Route::submit(at(""), add, StepUp::Required)
            .does(Action::AccountCreate, "Add a CI robot")
            .status(200),
        Route::submit(at("/{username}/delete"), delete, StepUp::OnPrivateListener)
            .does(Action::AccountDelete, "Delete a team's robot")
            .confirms("Delete this robot", "Whatever uses its tokens stops working at once."),
        Route::submit(at("/{username}/tokens"), add_token, StepUp::Required)
            .does(Action::TokenCreate, "Create a token for a team's robot")
            .status(200),
        Route::submit(
            at("/{username}/tokens/{token_id}/revoke"),
            revoke_token,
            StepUp::OnPrivateListener,
        )
        .does(Action::TokenRevoke, "Revoke a token of a team's robot")
        .confirms(
            "Revoke this token",
            "Whatever uses the token stops working at once. A revoked token cannot be restored.",
        ),
    ]
}

#[derive(Template)]
#[template(path = "pages/team_robots.html")]
struct RobotsPage {
    context: PageContext,
    team: Team,
    robots: Vec<Robot>,
}

async fn page(
    State(web): State<Web>,
    permit: Permit<can::ManageTeam>,
    context: PageContext,
) -> Reply {
    render(&RobotsPage {
        team: web.hold.team(&permit.also(context.now)?).await?,
        robots: web.hold.robots(&permit).await?,
        context,
    })
}

async fn add(
    State(web): State<Web>,
    permit: Permit<can::CreateTeamRobotToken>,
    context: PageContext,
    Form(new): Form<NewRobot>,
) -> Reply {
    show_login(context, &permit.name, web.hold.add_robot(&permit, new).await?)
}

async fn add_token(
    State(web): State<Web>,
    permit: Permit<can::CreateTeamRobotToken>,
    context: PageContext,
    Path(username): Path<Username>,
    Form(new): Form<NewRobotToken>,
) -> Reply {
    show_login(context, &permit.name, web.hold.add_robot_token(&permit, username, new).await?)
}

fn show_login(
    context: PageContext,
    team: &str,
    RobotLogin { username, token }: RobotLogin,
) -> Reply {
    let (command, lifetime) =
        (docker_login(&context, &username, &token.token), context.lifetime(token.record.expiry));
    let lead = format!(
        "It acts as {username}, which has only the access of its role in the team {team}. It {lifetime}."
    );
    show_secrets(context, lead, vec![("Token", token.token), ("With Docker", command.into())])
}

async fn revoke_token(
    State(web): State<Web>,
    permit: Permit<can::ManageTeam>,
    context: PageContext,
    Path(username): Path<Username>,
    Path(id): Path<TokenId>,
) -> Reply {
    web.identity.revoke_token(&web.hold.authorize_on_robot(&permit, &username).await?, &id).await?;
    context.done("The token was revoked.")
}

async fn delete(
    State(web): State<Web>,
    permit: Permit<can::ManageTeam>,
    context: PageContext,
    Path(username): Path<Username>,
) -> Reply {
    web.hold.remove_robot(&permit, &username).await?;
    context.done(format!("{username} was deleted, with its tokens."))
}
