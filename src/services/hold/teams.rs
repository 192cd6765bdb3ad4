//! Creates, lists and deletes teams. A team owns the namespace of its name.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use sqlx::AnyExecutor;
use utoipa::ToSchema;

use super::Hold;
use super::facts::create_and_lock_namespace;
use super::namespaces::release_if_unused;
use crate::error::{Code, Error, Result};
use crate::platform::audit::{Action, Entry};
use crate::platform::store::{Topic, Tx};
use crate::policy::{
    Ability, Denial, Hidden, HoldFacts, Permit, Rule, Standing, TeamFacts, TeamRole, authorize, can,
};
use crate::services::identity::Identity;
use crate::types::{
    Cursor, Label, Page, PageRequest, Prefix, TeamId, TeamName, Timestamp, given, likely_meant,
};

#[derive(Serialize, ToSchema, sqlx_macros::FromRow)]
pub struct Team {
    #[sqlx(rename = "id")]
    pub team_id: TeamId,
    pub name: TeamName,
    pub description: Option<Label>,
    pub created_at: Timestamp,
    /// The number of memberships that have not expired.
    pub member_count: i64,
    /// The caller's role in the team, or `null` if the caller is not in it.
    pub role: Option<TeamRole>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewTeam {
    pub name: TeamName,
    pub description: Option<Label>,
}

#[derive(Default, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct TeamChange {
    /// A team cannot be renamed, so this must be the team's current name.
    pub name: Option<TeamName>,
    #[serde(deserialize_with = "given")]
    #[schema(value_type = Option<Label>)]
    pub description: Option<Option<Label>>,
}

/// Builds a query for [`Team`]s. `$1` is the current time, and `$2` is the caller's account.
macro_rules! select_teams {
    ($rest:literal) => {
        concat!(
            "SELECT id, name, description, created_at,
                 (SELECT count(*) FROM team_members
                  WHERE team_id = teams.id AND (expires_at IS NULL OR expires_at > $1)) AS member_count,
                 (SELECT role FROM team_members
                  WHERE team_id = teams.id AND account_id = $2 AND (expires_at IS NULL OR expires_at > $1)) AS role
             FROM teams ",
            $rest
        )
    };
}

pub(super) async fn team_id(db: impl AnyExecutor<'_>, name: &TeamName) -> Result<Option<TeamId>> {
    Ok(sqlx::query_scalar("SELECT id FROM teams WHERE name = $1")
        .bind(name)
        .fetch_optional(db)
        .await?)
}

pub(super) fn existing(facts: &TeamFacts) -> Result<&TeamId> {
    facts.id.as_ref().ok_or_else(|| Hidden::Team.into())
}

/// Keeps the team from being deleted until the transaction ends, and returns its ID.
pub(super) async fn lock_team<'a>(tx: &mut Tx, facts: &'a TeamFacts) -> Result<&'a TeamId> {
    Identity::lock_namespace(tx, &facts.name).await?;
    let current = team_id(tx.db(), &facts.name).await?;
    facts.id.as_ref().filter(|_| current == facts.id).ok_or_else(|| Hidden::Team.into())
}

fn team_facts(name: TeamName, id: Option<TeamId>, hold: &HoldFacts) -> TeamFacts {
    TeamFacts { name, id, standing: hold.standing.clone(), listener: hold.listener }
}

impl Hold {
    pub async fn authorize_on_team<A: Ability<Facts = TeamFacts>>(
        &self,
        browse: &Permit<can::BrowseAccess>,
        name: TeamName,
    ) -> Result<Permit<A>> {
        self.authorize_on_team_in(self.context.store.reader(), browse, name).await
    }

    pub async fn authorize_on_team_in<A: Ability<Facts = TeamFacts>>(
        &self,
        db: impl AnyExecutor<'_>,
        browse: &Permit<can::BrowseAccess>,
        name: TeamName,
    ) -> Result<Permit<A>> {
        let id = team_id(db, &name).await?;
        let permit =
            authorize::<A>(browse.actor(), team_facts(name, id, browse), self.context.now())?;
        existing(&permit)?;
        Ok(permit)
    }

    /// Lists, in name order, the teams that the actor may see.
    pub async fn teams(
        &self,
        browse: &Permit<can::BrowseAccess>,
        prefix: &Prefix,
        request: &PageRequest,
    ) -> Result<Page<Team>> {
        let (actor, now) = (browse.actor(), self.context.now());
        let sql = match browse.also::<can::ManageTeams>(now) {
            Ok(_) => select_teams!("WHERE name >= $3 AND name < $4 ORDER BY name LIMIT $5"),
            // The concatenation keeps the planner from reading every team through the index of names.
            Err(_) => select_teams!(
                "WHERE id IN (SELECT team_id FROM team_members WHERE account_id = $2)
                     AND name || '' >= $3 AND name || '' < $4 ORDER BY name || '' LIMIT $5"
            ),
        };
        let fetch = |batch: PageRequest| {
            let (from, until) = prefix.range(&batch.cursor);
            let query = sqlx::query_as(sql).bind(now).bind(actor.account_id());
            query.bind(from).bind(until).bind(batch.rows()).fetch_all(self.context.store.reader())
        };
        let is_visible = |team: &Team| {
            let facts = team_facts(team.name.clone(), Some(team.team_id.clone()), browse);
            can::ViewTeam::decide(actor, &facts, now).allowed()
        };
        Ok(request.filtered(fetch, is_visible, |team| Cursor::named(&team.name)).await?)
    }

    pub async fn team(&self, permit: &Permit<can::ViewTeam>) -> Result<Team> {
        self.load_team(self.context.store.reader(), permit, &permit.name).await
    }

    pub async fn create_team(
        &self,
        permit: &Permit<can::ManageTeams>,
        new: NewTeam,
    ) -> Result<Team> {
        let mut tx = self.context.store.begin().await?;
        let team = self.write_team(&mut tx, permit, new).await?;
        tx.commit().await.map(|()| team)
    }

    /// Creates a team. It adopts a shared namespace, or a deleted team's, with its repositories and
    /// grants. The repositories keep their visibility.
    pub async fn write_team(
        &self,
        tx: &mut Tx,
        permit: &Permit<can::ManageTeams>,
        NewTeam { name, description }: NewTeam,
    ) -> Result<Team> {
        create_and_lock_namespace(tx, &name).await?;
        let adopt = sqlx::query(
            "UPDATE namespaces SET personal = 1, for_team = 1 WHERE name = $1 AND account_id IS NULL
                 AND (personal = 0 OR for_team = 1
                      OR NOT EXISTS (SELECT 1 FROM repositories WHERE namespace = $1)
                      AND NOT EXISTS (SELECT 1 FROM repository_grants WHERE namespace = $1))",
        );
        if adopt.bind(&name).execute(tx.db()).await?.rows_affected() == 0 {
            let message = format!(
                "{name} is an account's name, or a deleted account's repositories or grants use it"
            );
            return Err(Error::new(Code::NamespaceTaken, message));
        }
        let insert = sqlx::query(
            "INSERT INTO teams (id, name, description, created_at) VALUES ($1, $2, nullif($3, ''), $4)
             ON CONFLICT (name) DO NOTHING",
        );
        let insert =
            insert.bind(TeamId::generate()).bind(&name).bind(description).bind(self.context.now());
        if insert.execute(tx.db()).await?.rows_affected() == 0 {
            return Err(Error::new(Code::TeamExists, format!("the team {name} already exists")));
        }
        let team = self.load_team(tx.db(), permit, &name).await?;
        tx.invalidate(Topic::ACCESS);
        let entry = Entry::allowed(permit, Action::TeamCreate).on(&team.team_id).detail(&*name);
        self.context.audit.record(tx, entry).await.map(|()| team)
    }

    pub async fn change_team(
        &self,
        permit: &Permit<can::ManageTeam>,
        change: TeamChange,
    ) -> Result<Team> {
        let mut tx = self.context.store.begin().await?;
        let team = self.write_team_change(&mut tx, permit, change).await?;
        tx.commit().await.map(|()| team)
    }

    pub async fn write_team_change(
        &self,
        tx: &mut Tx,
        permit: &Permit<can::ManageTeam>,
        change: TeamChange,
    ) -> Result<Team> {
        if change.name.is_some_and(|name| name != permit.name) {
            return Err(Error::invalid(
                "name: a team cannot be renamed, because its images are named after it",
            ));
        }
        let id = lock_team(tx, permit).await?;
        if let Some(description) = change.description {
            let update = sqlx::query("UPDATE teams SET description = nullif($1, '') WHERE id = $2");
            update.bind(description).bind(id).execute(tx.db()).await?;
        }
        self.context
            .audit
            .record(tx, Entry::allowed(permit, Action::TeamUpdate).detail(&*permit.name))
            .await?;
        self.load_team(tx.db(), permit, &permit.name).await
    }

    /// Also removes the namespace's retention rules, so that no image is deleted later.
    pub async fn delete_team(&self, permit: &Permit<can::DeleteTeam>) -> Result<()> {
        let mut tx = self.context.store.begin().await?;
        self.delete_team_row(&mut tx, permit).await?;
        let update = sqlx::query("UPDATE namespaces SET retention = NULL WHERE name = $1");
        update.bind(&permit.name).execute(tx.db()).await?;
        tx.commit().await
    }

    /// Deletes a team with its memberships, its robots and the grants to it. Its repositories remain,
    /// with no owner.
    pub async fn delete_team_row(
        &self,
        tx: &mut Tx,
        permit: &Permit<can::DeleteTeam>,
    ) -> Result<()> {
        tx.lock(Identity::OFFICERS_LOCK).await?;
        let id = lock_team(tx, permit).await?;
        let robots = sqlx::query_scalar("SELECT account_id FROM team_robots WHERE team_id = $1");
        for robot in robots.bind(id).fetch_all(tx.db()).await? {
            release_if_unused(tx, &robot).await?;
            self.identity.deprovision(tx, permit, &robot).await?;
        }
        sqlx::query("DELETE FROM teams WHERE id = $1").bind(id).execute(tx.db()).await?;
        tx.invalidate(Topic::ACCESS);
        self.context
            .audit
            .record(tx, Entry::allowed(permit, Action::TeamDelete).detail(&*permit.name))
            .await
    }

    async fn load_team(
        &self,
        db: impl AnyExecutor<'_>,
        permit: &Permit<impl Ability>,
        name: &TeamName,
    ) -> Result<Team> {
        let query = sqlx::query_as(select_teams!("WHERE name = $3")).bind(self.context.now());
        let team = query.bind(permit.actor().account_id()).bind(name).fetch_optional(db).await?;
        team.ok_or_else(|| Hidden::Team.into())
    }

    /// Turns the denial of a push to an unused namespace into an error that suggests the nearest team.
    /// Someone who could not otherwise push there learns only the names of their own teams.
    pub(super) async fn suggesting_a_team(
        &self,
        denial: Denial,
        standing: &Standing,
    ) -> Result<Error> {
        let Some(name) = denial.repository.clone() else { return Ok(denial.into()) };
        let now = self.context.now();
        let load = || async {
            let names = sqlx::query_scalar("SELECT name FROM teams ORDER BY name LIMIT 100000");
            Ok(names.fetch_all(self.context.store.bulk_reader()).await?.into())
        };
        let all: Arc<[TeamName]> = match denial.rule {
            Rule::UnownedNamespace
                if standing.is_captain || standing.crew(now).next().is_some() =>
            {
                self.team_names.get((), &[Topic::ACCESS], load).await?
            }
            Rule::UnownedNamespace | Rule::NotCrew | Rule::NeedsWrite => Arc::default(),
            _ => return Ok(denial.into()),
        };
        let typed = name.namespace();
        let own = || standing.teams(now).map(|it| &*it.team);
        let nearest = likely_meant(typed, own().chain(all.iter().map(|it| &**it)))
            .or_else(|| own().min_by_key(|team| strsim::damerau_levenshtein(typed, team)));
        let Some(team) = nearest else { return Ok(denial.into()) };
        let rest = name.split_once('/').map_or(typed, |(_, rest)| rest);
        Ok(Error::from(denial).reworded(|why| format!("{why}; did you mean {team}/{rest}?")))
    }
}
