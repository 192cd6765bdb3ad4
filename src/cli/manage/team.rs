//! `purser team`

use clap::Subcommand;
use serde_json::{Value, json};

use super::Manage;
use super::access::Remaining;
use super::reply::{Reply, body, expires_at, field};
use super::server::{Path, Server};
use crate::cli::terminal::{Expires, confirm, note};
use crate::error::{Error, Result};
use crate::policy::TeamRole;
use crate::types::{Label, TeamName, Username};

#[derive(Subcommand)]
pub enum Command {
    /// Create a team. It owns the namespace of its name, and adopts any shared repositories there
    Create {
        team: TeamName,
        #[arg(long)]
        description: Option<Label>,
    },
    /// List the teams that you may see
    List,
    /// Change a team's description. For its repositories' settings, see `purser repo set`
    Set {
        team: TeamName,
        #[arg(long)]
        description: Label,
    },
    /// Delete a team, its memberships and its robots. Its images remain
    Delete { team: TeamName },
    /// List a team's members
    Members { team: TeamName },
    /// Add a member, or change a member's role or expiry
    Add {
        team: TeamName,
        username: Username,
        /// reader, member or admin [default: unchanged, or member]
        #[arg(long)]
        role: Option<TeamRole>,
        /// A duration, a time, or never [default: unchanged, or never]
        #[arg(long, value_name = "WHEN")]
        expires: Option<Expires>,
    },
    /// Remove a member, and list the access that they still have
    Remove {
        team: TeamName,
        username: Username,
        #[command(flatten)]
        remaining: Remaining,
    },
    /// Create a CI robot that belongs to the team, and print its token once
    AddRobot {
        team: TeamName,
        /// Must start or end with the team's name [default: ci-TEAM]
        #[arg(long)]
        name: Option<Username>,
        /// reader, member or admin [default: member]
        #[arg(long)]
        role: Option<TeamRole>,
        /// When the token expires: a duration, a time, or never [default: 90d]
        #[arg(long, value_name = "WHEN")]
        expires: Option<Expires>,
    },
    /// Create another token for one of the team's robots, and print it once
    RobotToken {
        team: TeamName,
        robot: Username,
        /// A duration, a time, or never [default: 90d]
        #[arg(long, value_name = "WHEN")]
        expires: Option<Expires>,
    },
    /// Delete one of the team's robots, with its tokens
    RemoveRobot { team: TeamName, robot: Username },
}

impl Manage for Command {
    async fn run(self, server: &Server<'_>) -> Result<()> {
        let now = server.now();
        match self {
            Self::Create { team, description } => {
                let created = server
                    .post(&teams(""), json!({"name": team, "description": description}))
                    .await?;
                let settings =
                    server.get(&Path::Either(format!("/hold/namespaces/{team}"))).await?;
                if settings.at("namespace").is("has_adopted_repositories") {
                    note(format!(
                        "the crew can still pull the adopted repositories; to end that, run: \
                         purser repo set '{team}/*' --visibility private"
                    ));
                }
                server.print(
                    created.at("team"),
                    format!("created the team {team}, which owns {team}/*"),
                )
            }
            Self::List => {
                let cells = |team: &Value| {
                    ["name", "member_count", "role", "description"].map(|it| team.text(it))
                };
                let headings = ["TEAM", "MEMBERS", "YOUR ROLE", "DESCRIPTION"];
                server
                    .print_list(
                        (teams(""), "teams"),
                        "there is no team that you may see",
                        headings,
                        cells,
                    )
                    .await
            }
            Self::Set { team, description } => {
                let changed = server
                    .patch(&teams(&format!("/{team}")), json!({"description": description}))
                    .await?;
                server.print(changed.at("team"), format!("changed the description of {team}"))
            }
            Self::Delete { team } => {
                if confirm(&format!("Delete the team {team}, with its memberships and robots?"))?
                    == Some(false)
                {
                    return Err(Error::setup("nothing was deleted"));
                }
                server.delete(&teams(&format!("/{team}"))).await?;
                server.print(
                    &json!({"name": team}),
                    format!("deleted the team {team}; any images remain, with no owner"),
                )
            }
            Self::Members { team } => {
                let cells = |it: &Value| {
                    let kind = if it.is("robot") { "robot" } else { "person" };
                    [it.text("username"), it.text("role"), kind.into(), it.expiry().to_string()]
                };
                let (list, if_empty) = (
                    (teams(&format!("/{team}/members")), "members"),
                    "the team has no members; see `purser team add`",
                );
                server
                    .print_list(list, if_empty, ["USERNAME", "ROLE", "KIND", "EXPIRES"], cells)
                    .await
            }
            Self::Add { team, username, role, expires } => {
                let change = body([field("role", role), expires_at(expires, now)]);
                let saved =
                    server.put(&teams(&format!("/{team}/members/{username}")), change).await?;
                let member = saved.at("member");
                server.print(
                    member,
                    format!(
                        "{username} is in {team}, as {}, expires {}",
                        member.text("role"),
                        member.expiry()
                    ),
                )
            }
            Self::Remove { team, username, remaining } => {
                server.delete(&teams(&format!("/{team}/members/{username}"))).await?;
                remaining
                    .report(
                        server,
                        &username,
                        Some(&team),
                        format!("removed {username} from {team}"),
                    )
                    .await
            }
            Self::AddRobot { team, name, role, expires } => {
                let new =
                    body([field("username", name), field("role", role), expires_at(expires, now)]);
                print_login(server, &server.post(&teams(&format!("/{team}/robots")), new).await?)
            }
            Self::RobotToken { team, robot, expires } => {
                let new = body([expires_at(expires, now)]);
                print_login(
                    server,
                    &server.post(&teams(&format!("/{team}/robots/{robot}/tokens")), new).await?,
                )
            }
            Self::RemoveRobot { team, robot } => {
                server.delete(&teams(&format!("/{team}/robots/{robot}"))).await?;
                server
                    .print(&json!({"username": robot}), format!("deleted {robot}, with its tokens"))
            }
        }
    }
}

fn teams(rest: &str) -> Path {
    Path::Either(format!("/teams{rest}"))
}

fn print_login(server: &Server<'_>, login: &Value) -> Result<()> {
    note(format!(
        "created {} for {}, expires {}",
        login.text("token_id"),
        login.text("username"),
        login.expiry()
    ));
    server.print(login, login.text("token"))
}
