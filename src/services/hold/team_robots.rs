//! The robots that a team owns. The team's admins create them and their tokens, so the policy gives such
//! a robot only what its team has. See [`Standing::confined_to`](crate::policy::Standing::confined_to).

use serde::{Deserialize, Serialize};
use sqlx::AnyExecutor;
use utoipa::ToSchema;

use super::namespaces::release_if_unused;
use super::teams::{existing, lock_team};
use super::{Hold, Member, MemberChange};
use crate::error::{Code, Error, Result};
use crate::platform::store::Tx;
use crate::policy::{Permit, TeamFacts, TeamRobotFacts, TeamRole, authorize, can};
use crate::services::identity::{Identity, MintedToken, NewToken, Token};
use crate::types::{AccountId, Cursor, PageRequest, Timestamp, Username, given};

const MAX_ROBOTS: i64 = 100;
/// The robot's role in the team limits these, so a change of role needs no new token.
const SCOPES: &str = "repository:*:pull,push,delete";

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewRobot {
    /// Must start with `<team>-` or end with `-<team>`. Defaults to `ci-<team>`.
    pub username: Option<Username>,
    /// Defaults to `member`.
    pub role: Option<TeamRole>,
    /// When the robot's first token expires. Defaults to 90 days from now; `null` means never.
    #[serde(default, deserialize_with = "given")]
    #[schema(value_type = Option<Timestamp>)]
    pub expires_at: Option<Option<Timestamp>>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewRobotToken {
    /// Defaults to 90 days from now; `null` means never.
    #[serde(default, deserialize_with = "given")]
    #[schema(value_type = Option<Timestamp>)]
    pub expires_at: Option<Option<Timestamp>>,
}

#[derive(Serialize, ToSchema)]
pub struct RobotLogin {
    pub username: Username,
    #[serde(flatten)]
    pub token: MintedToken,
}

#[derive(Serialize, ToSchema)]
#[schema(as = TeamRobot)]
pub struct Robot {
    pub username: Username,
    /// `null` if the robot was removed from the team's members.
    pub membership: Option<Member>,
    pub tokens: Vec<Token>,
}

async fn robot_id(
    db: impl AnyExecutor<'_>,
    team: &TeamFacts,
    username: &Username,
) -> Result<AccountId> {
    let query = sqlx::query_scalar(
        "SELECT id FROM accounts a JOIN team_robots ON account_id = a.id WHERE username = $1 AND team_id = $2",
    );
    let id = query.bind(username).bind(existing(team)?).fetch_optional(db).await?;
    id.ok_or_else(|| Error::not_found("robot of the team"))
}

impl Hold {
    pub async fn robots(&self, permit: &Permit<can::ManageTeam>) -> Result<Vec<Robot>> {
        let (db, team) = (self.context.store.reader(), existing(permit)?);
        let names = sqlx::query_scalar(
            "SELECT username FROM team_robots JOIN accounts a ON a.id = account_id WHERE team_id = $1 ORDER BY 1",
        );
        let (mut robots, first_page) =
            (Vec::new(), PageRequest { limit: 100, cursor: Cursor::default() });
        for username in names.bind(team).fetch_all(db).await? {
            let tokens = self
                .identity
                .tokens(&self.authorize_on_robot(permit, &username).await?, &first_page)
                .await?;
            let membership = Member::find(db, team, &username).await?;
            robots.push(Robot { username, membership, tokens: tokens.items });
        }
        Ok(robots)
    }

    pub async fn authorize_on_robot(
        &self,
        team: &Permit<can::ManageTeam>,
        username: &Username,
    ) -> Result<Permit<can::ManageTeamRobot>> {
        let account_id = robot_id(self.context.store.reader(), team, username).await?;
        let facts = TeamRobotFacts { team: TeamFacts::clone(team), account_id };
        Ok(authorize(team.actor(), facts, self.context.now())?)
    }

    /// Creates a robot, makes it a member of the team, and creates its first token.
    pub async fn add_robot(
        &self,
        permit: &Permit<can::CreateTeamRobotToken>,
        new: NewRobot,
    ) -> Result<RobotLogin> {
        let team = &permit.name;
        let username = new.username.map_or_else(|| format!("ci-{team}").parse(), Ok)?;
        // Usernames are shared by everyone, so a team must not take one that another may want.
        if !username.starts_with(&format!("{team}-")) && !username.ends_with(&format!("-{team}")) {
            return Err(Error::invalid(format!(
                "username: must start with {team}- or end with -{team}"
            )));
        }
        let (manager, mut tx) =
            (permit.also(self.context.now())?, self.context.store.begin().await?);
        self.write_robot(&mut tx, &manager, username.clone()).await.map_err(|error| match error
            .code()
        {
            Code::UsernameTaken => error.reworded(|_| {
                format!("the account {username} already exists; give the robot another name")
            }),
            _ => error,
        })?;
        let membership = MemberChange { role: new.role, expires_at: None };
        self.write_member(&mut tx, &manager, username.clone(), membership).await?;
        self.mint_and_commit(tx, permit, username, new.expires_at).await
    }

    /// Creates a robot that the team owns. The robot is not yet a member, and has no token.
    pub async fn write_robot(
        &self,
        tx: &mut Tx,
        permit: &Permit<can::ManageTeam>,
        username: Username,
    ) -> Result<AccountId> {
        let team = lock_team(tx, permit).await?;
        tx.check_row_limit("team_robots", "team_id", team, MAX_ROBOTS).await?;
        // An account takes over an unused namespace of its name, which is not the team's to take.
        let namespace = sqlx::query(
            "SELECT name FROM namespaces WHERE name = $1 AND account_id IS NULL
                 AND (for_team = 1 OR quota IS NOT NULL OR coalesce(visibility, retention, immutable_tags) IS NOT NULL)",
        );
        if namespace.bind(&username).fetch_optional(tx.db()).await?.is_some() {
            let message = format!("{username} is a namespace; give the robot another name");
            return Err(Error::new(Code::NamespaceTaken, message));
        }
        let robot = self.identity.provision(tx, permit, username, true).await?;
        let insert = sqlx::query("INSERT INTO team_robots (account_id, team_id) VALUES ($1, $2)");
        insert.bind(&robot.id).bind(team).execute(tx.db()).await?;
        Ok(robot.id)
    }

    pub async fn add_robot_token(
        &self,
        permit: &Permit<can::CreateTeamRobotToken>,
        username: Username,
        new: NewRobotToken,
    ) -> Result<RobotLogin> {
        self.mint_and_commit(self.context.store.begin().await?, permit, username, new.expires_at)
            .await
    }

    async fn mint_and_commit(
        &self,
        mut tx: Tx,
        permit: &Permit<can::CreateTeamRobotToken>,
        username: Username,
        expires_at: Option<Option<Timestamp>>,
    ) -> Result<RobotLogin> {
        let id = robot_id(tx.db(), permit, &username).await?;
        let new = NewToken { label: None, scopes: SCOPES.parse()?, expires_at, on_device: false };
        let token = self.identity.mint_team_robot_token(&mut tx, permit, &id, new).await?;
        tx.commit().await.map(|()| RobotLogin { username, token })
    }

    /// Deletes the robot's account, with its tokens.
    pub async fn remove_robot(
        &self,
        permit: &Permit<can::ManageTeam>,
        username: &Username,
    ) -> Result<()> {
        let mut tx = self.context.store.begin().await?;
        tx.lock(Identity::OFFICERS_LOCK).await?;
        let id = robot_id(tx.db(), permit, username).await?;
        release_if_unused(&mut tx, &id).await?;
        self.identity.deprovision(&mut tx, permit, &id).await?;
        tx.commit().await
    }
}
