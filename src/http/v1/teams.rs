//! Teams, their members and their robots.

use axum::extract::State;

use crate::http::pipeline::Web;
use crate::http::pipeline::body::JsonBody;
use crate::http::pipeline::extract::{ByPrefix, Path, Query};
use crate::http::pipeline::reply::{Reply, created, named, no_content, ok, page};
use crate::http::pipeline::route::{Route, StepUp};
use crate::platform::audit::Action;
use crate::policy::{Permit, can};
use crate::services::hold::{
    Member, MemberChange, NewRobot, NewRobotToken, NewTeam, Robot, RobotLogin, Team, TeamChange,
};
use crate::types::{PageRequest, TokenId, Username};

pub fn routes(prefix: &str) -> Vec<Route> {
    let (all, at) = (format!("{prefix}/teams"), |rest| format!("{prefix}/teams/{{team}}{rest}"));
    vec![
        Route::get(&all, list)
            .does(Action::TeamList, "List the teams that the caller may see")
            .or_token()
            .query::<ByPrefix>()
            .reply_page::<Team>("teams"),
        Route::post(&all, create, StepUp::Required)
            .does(
                Action::TeamCreate,
                "Create a team, which adopts any shared namespace of its name",
            )
            .or_token()
            .json::<NewTeam>()
            .status(201)
            .reply_named::<Team>("team"),
        Route::get(at(""), read)
            .does(Action::TeamRead, "Read a team")
            .or_token()
            .reply_named::<Team>("team"),
        Route::patch(at(""), change, StepUp::OnPrivateListener)
            .does(Action::TeamUpdate, "Change a team's description")
            .or_token()
            .json::<TeamChange>()
            .reply_named::<Team>("team"),
        Route::delete(at(""), delete, StepUp::Required)
            .does(Action::TeamDelete, "Delete a team and its robots, but not its images")
            .or_token(),
        Route::get(at("/members"), members)
            .does(Action::TeamRead, "List a team's members")
            .or_token()
            .query::<ByPrefix>()
            .reply_page::<Member>("members"),
        Route::put(at("/members/{username}"), set_member, StepUp::Required)
            .does(Action::MemberSet, "Add a member, or change a member's role or expiry")
            .or_token()
            .json::<MemberChange>()
            .reply_named::<Member>("member"),
        Route::delete(at("/members/{username}"), remove_member, StepUp::OnPrivateListener)
            .does(Action::MemberRemove, "Remove a member")
            .or_token(),
        Route::get(at("/robots"), robots)
            .does(Action::TeamRead, "List the robots that a team owns, with their tokens")
            .or_token()
            .reply_named::<Vec<Robot>>("robots"),
        Route::post(at("/robots"), add_robot, StepUp::Required)
            .does(
                Action::AccountCreate,
                "Create a robot for a team, with its membership and a token",
            )
            .json::<NewRobot>()
            .status(201)
            .reply::<RobotLogin>(),
        Route::delete(at("/robots/{username}"), remove_robot, StepUp::OnPrivateListener)
            .does(Action::AccountDelete, "Delete a team's robot")
            .or_token(),
        Route::post(at("/robots/{username}/tokens"), add_token, StepUp::Required)
            .does(Action::TokenCreate, "Create another token for a team's robot")
            .json::<NewRobotToken>()
            .status(201)
            .reply::<RobotLogin>(),
        Route::delete(
            at("/robots/{username}/tokens/{token_id}"),
            revoke_token,
            StepUp::OnPrivateListener,
        )
        .does(Action::TokenRevoke, "Revoke a token of a team's robot")
        .or_token(),
    ]
}

async fn list(
    State(web): State<Web>,
    browse: Permit<can::BrowseAccess>,
    Query(filter): Query<ByPrefix>,
    Query(request): Query<PageRequest>,
) -> Reply {
    page("teams", web.hold.teams(&browse, &filter.prefix, &request).await?)
}

async fn create(
    State(web): State<Web>,
    permit: Permit<can::ManageTeams>,
    JsonBody(new): JsonBody<NewTeam>,
) -> Reply {
    created(named("team", web.hold.create_team(&permit, new).await?))
}

async fn read(State(web): State<Web>, permit: Permit<can::ViewTeam>) -> Reply {
    ok(named("team", web.hold.team(&permit).await?))
}

async fn change(
    State(web): State<Web>,
    permit: Permit<can::ManageTeam>,
    JsonBody(change): JsonBody<TeamChange>,
) -> Reply {
    ok(named("team", web.hold.change_team(&permit, change).await?))
}

async fn delete(State(web): State<Web>, permit: Permit<can::DeleteTeam>) -> Reply {
    web.hold.delete_team(&permit).await?;
    no_content()
}

async fn members(
    State(web): State<Web>,
    permit: Permit<can::ViewTeam>,
    Query(filter): Query<ByPrefix>,
    Query(request): Query<PageRequest>,
) -> Reply {
    page("members", web.hold.members(&permit, &filter.prefix, &request).await?)
}

async fn set_member(
    State(web): State<Web>,
    permit: Permit<can::ManageTeam>,
    Path(username): Path<Username>,
    JsonBody(change): JsonBody<MemberChange>,
) -> Reply {
    ok(named("member", web.hold.set_member(&permit, username, change).await?))
}

async fn remove_member(
    State(web): State<Web>,
    permit: Permit<can::ManageTeam>,
    Path(username): Path<Username>,
) -> Reply {
    web.hold.remove_member(&permit, &username).await?;
    no_content()
}

async fn robots(State(web): State<Web>, permit: Permit<can::ManageTeam>) -> Reply {
    ok(named("robots", web.hold.robots(&permit).await?))
}

async fn add_robot(
    State(web): State<Web>,
    permit: Permit<can::CreateTeamRobotToken>,
    JsonBody(new): JsonBody<NewRobot>,
) -> Reply {
    created(web.hold.add_robot(&permit, new).await?)
}

async fn remove_robot(
    State(web): State<Web>,
    permit: Permit<can::ManageTeam>,
    Path(username): Path<Username>,
) -> Reply {
    web.hold.remove_robot(&permit, &username).await?;
    no_content()
}

async fn add_token(
    State(web): State<Web>,
    permit: Permit<can::CreateTeamRobotToken>,
    Path(username): Path<Username>,
    JsonBody(new): JsonBody<NewRobotToken>,
) -> Reply {
    created(web.hold.add_robot_token(&permit, username, new).await?)
}

async fn revoke_token(
    State(web): State<Web>,
    permit: Permit<can::ManageTeam>,
    Path(username): Path<Username>,
    Path(id): Path<TokenId>,
) -> Reply {
    web.identity.revoke_token(&web.hold.authorize_on_robot(&permit, &username).await?, &id).await?;
    no_content()
}
