//! Lists the records that give one person access, and removes them all at once. Removing one record
//! often leaves others, so each removal shows this list.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::{Access, Status};
use crate::error::Result;
use crate::platform::audit::{Action, Entry};
use crate::policy::{
    Credential, Grant, Listener, Permit, RepositoryAction, Role, Scopes, Standing, TeamMembership,
    can,
};
use crate::services::hold::Subject;
use crate::types::{
    Expiry, GrantId, NamespaceName, TeamName, Timestamp, TokenId, Username, counted, text_enum,
};

#[derive(Deserialize, IntoParams, ToSchema)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct Whose {
    /// A username, a DID, a handle or a handle pattern.
    #[param(inline)]
    pub who: Subject,
    /// Lists only the records that count in this namespace, and removes only those that count nowhere else.
    /// Required unless the caller manages all teams, or asks about their own account.
    #[param(inline)]
    pub namespace: Option<NamespaceName>,
}

text_enum! {
    SourceKind {
        Captain = "captain",
        Crew = "crew",
        Team = "team",
        Grant = "grant",
    }
}

#[derive(Serialize, ToSchema)]
#[schema(as = AccessSource)]
pub struct Source {
    pub kind: SourceKind,
    /// The ID of the crew record, membership or grant.
    pub id: Option<String>,
    /// The team of a membership, or the team that a grant names.
    pub team: Option<TeamName>,
    pub description: String,
    #[serde(flatten)]
    pub expiry: Expiry,
    /// Whether the record names only this person, and the caller may remove it.
    pub removable: bool,
}

#[derive(Serialize, ToSchema)]
pub struct Holdings {
    pub who: String,
    pub account: Option<Username>,
    /// The team that owns the account, if it is a team's robot.
    pub robot_of: Option<TeamName>,
    /// Set if the list has only the records that can count in this namespace.
    pub namespace: Option<NamespaceName>,
    /// Set if something overrides the records.
    pub status: Option<Status>,
    /// The records that have not expired.
    pub sources: Vec<Source>,
}

#[derive(Serialize, ToSchema)]
pub struct WhoAmI {
    /// `null` for a command on the server's own machine.
    username: Option<Username>,
    role: Option<Role>,
    /// `null` for a session.
    token_id: Option<TokenId>,
    #[schema(value_type = Option<Vec<String>>)]
    scopes: Option<Scopes>,
    /// What gives the account access to the registry. `null` for a token without `admin:access`.
    access: Option<Vec<String>>,
    /// Whether this credential manages every team and namespace, on this listener.
    manages_all_teams: bool,
}

impl Holdings {
    pub fn has_removable(&self) -> bool {
        self.sources.iter().any(|source| source.removable)
    }
}

impl Source {
    fn new(kind: SourceKind, id: &str, description: String, expires_at: Option<Timestamp>) -> Self {
        Self {
            kind,
            id: Some(id.to_owned()),
            team: None,
            description,
            expiry: expires_at.into(),
            removable: false,
        }
    }
}

impl Access {
    pub async fn holdings(
        &self,
        browse: &Permit<can::BrowseAccess>,
        Whose { who, namespace }: &Whose,
    ) -> Result<Holdings> {
        let (db, now) = (self.context.store.reader(), self.context.now());
        let own = browse.actor().principal().map(|it| Subject::Account(it.username.clone()));
        match namespace {
            _ if own.as_ref() == Some(who) => {}
            Some(name) => drop(
                self.hold
                    .authorize_on_namespace::<can::ManageNamespace>(db, browse, name.clone())
                    .await?,
            ),
            None => drop(browse.also::<can::ManageTeams>(now)?),
        }
        self.context
            .audit
            .record_batched(Entry::allowed(browse, Action::AccessList).detail(who.to_string()));
        let appraisal = self.hold.appraise(who).await?;
        let mut sources = Vec::new();
        for (mut source, scope) in sources_of(&appraisal.standing, now) {
            let is_inside = namespace.is_none() || scope.as_deref() == namespace.as_deref();
            if is_inside || scope.is_none() {
                source.removable =
                    source.removable && is_inside && self.may_remove(browse, &source).await?;
                sources.push(source);
            }
        }
        let account = appraisal.account.as_ref().map(|it| it.username.clone());

        Ok(Holdings {
            who: who.to_string(),
            account,
            robot_of: self.hold.team_of_robot(who).await?,
            namespace: namespace.clone(),
            status: Status::of(&appraisal, now),
            sources,
        })
    }

    async fn may_remove(
        &self,
        browse: &Permit<can::BrowseAccess>,
        source: &Source,
    ) -> Result<bool> {
        Ok(match (source.kind, &source.id) {
            (SourceKind::Crew, _) => browse.also::<can::ManageHold>(self.context.now()).is_ok(),
            (SourceKind::Grant, Some(id)) => {
                self.hold.may_remove_grant(browse, &id.parse()?).await?
            }
            (SourceKind::Team, _) if let Some(team) = &source.team => {
                let permit = self.hold.authorize_on_team::<can::ManageTeam>(browse, team.clone());
                permit
                    .await
                    .map(|_| true)
                    .or_else(|error| error.denial().map(|_| false).ok_or(error))?
            }
            _ => false,
        })
    }

    pub async fn who_am_i(
        &self,
        permit: &Permit<can::DescribeCredential>,
        listener: Listener,
    ) -> Result<WhoAmI> {
        let (actor, mut access, mut manages_all_teams) = (permit.actor(), None, false);
        match self.hold.authorize_on_hold::<can::BrowseAccess>(actor, listener).await {
            Ok(browse) => {
                manages_all_teams = browse.also::<can::ManageTeams>(self.context.now()).is_ok();
                let sources = sources_of(&browse.standing, self.context.now()).into_iter();
                let is_barred = browse
                    .standing
                    .captain_or_barred(self.context.now())
                    .is_some_and(|it| !it.allowed());
                access = Some(
                    sources.filter(|_| !is_barred).map(|(source, _)| source.description).collect(),
                );
            }
            Err(error) if error.denial().is_none() => return Err(error),
            Err(_) => {}
        }
        let principal = actor.principal();
        let scopes = match principal.map(|it| &it.credential) {
            Some(Credential::Token { scopes, .. }) => Some(scopes.clone()),
            _ => None,
        };
        let (username, role) = principal.map(|it| (it.username.clone(), it.role)).unzip();
        Ok(WhoAmI {
            username,
            role,
            token_id: actor.token_id().cloned(),
            scopes,
            access,
            manages_all_teams,
        })
    }

    /// Removes every removable record, and returns what remains. Each removal commits by itself, so that
    /// a failure restores no access.
    pub async fn revoke_all(
        &self,
        browse: &Permit<can::BrowseAccess>,
        whose: &Whose,
    ) -> Result<Holdings> {
        let Holdings { who, account, mut sources, .. } = self.holdings(browse, whose).await?;
        sources.retain(|source| source.removable);
        // Callers who remove themselves keep the permit that they started with, so the order is free.
        for source in &sources {
            let id = source.id.as_deref().unwrap_or_default();
            match (source.kind, &source.team, &account) {
                (SourceKind::Crew, ..) => drop(
                    self.hold.remove_crew(&browse.also(self.context.now())?, &id.parse()?).await?,
                ),
                (SourceKind::Grant, ..) => {
                    drop(self.hold.remove_grant(browse, &id.parse()?).await?)
                }
                (SourceKind::Team, Some(team), Some(account)) => {
                    let permit = self.hold.authorize_on_team(browse, team.clone()).await?;
                    self.hold.remove_member(&permit, account).await?;
                }
                (SourceKind::Team | SourceKind::Captain, ..) => {}
            }
        }
        let entry = Entry::allowed(browse, Action::AccessRevoke)
            .detail(format!("{who}: {}", counted(sources.len(), "record")));
        self.context.commit(self.context.store.begin().await?, entry).await?;
        self.holdings(browse, whose).await
    }
}

/// Returns the unexpired records, each with its namespace if it counts in only one. A record is marked
/// as removable if it names only this person.
fn sources_of(standing: &Standing, now: Timestamp) -> Vec<(Source, Option<String>)> {
    let captain = standing.is_captain.then(|| {
        let description = "captain, who can do anything with any repository".into();
        (Source { id: None, ..Source::new(SourceKind::Captain, "", description, None) }, None)
    });
    let crew = standing.crew(now).map(|record| {
        let through = record
            .pattern
            .as_ref()
            .map(|it| format!(", through the record for {it}"))
            .unwrap_or_default();
        let description =
            format!("crew, as {} ({}){through}", record.role, record.permissions.join(", "));
        let source = Source::new(SourceKind::Crew, &record.id, description, record.expires_at);
        (Source { removable: record.pattern.is_none(), ..source }, None)
    });
    let teams = standing.teams(now).map(|TeamMembership { id, team, role, expires_at }| {
        let source =
            Source::new(SourceKind::Team, id, format!("{role} of the team {team}"), *expires_at);
        (Source { team: Some(team.clone()), removable: true, ..source }, Some(team.to_string()))
    });
    let grants = granted(standing, now).into_values().map(|(grant, actions)| {
        let through =
            grant.team.as_ref().map(|it| format!(", through the team {it}")).unwrap_or_default();
        let description =
            format!("a grant of {} on {}{through}", actions.join(", "), grant.repository);
        let source = Source::new(SourceKind::Grant, &grant.id, description, grant.expires_at);
        let source = Source { team: grant.team.clone(), removable: grant.team.is_none(), ..source };
        (source, grant.repository.namespace().map(str::to_owned))
    });
    captain.into_iter().chain(crew).chain(teams).chain(grants).collect()
}

/// Returns each grant that counts for the person, with the actions that it gives them.
fn granted(
    standing: &Standing,
    now: Timestamp,
) -> BTreeMap<(String, &GrantId), (&Grant, Vec<&'static str>)> {
    let mut found = BTreeMap::new();
    for &action in RepositoryAction::ALL {
        for grant in standing.grants_for(action, now) {
            let (_, actions) = found
                .entry((grant.repository.to_string(), &grant.id))
                .or_insert((grant, Vec::new()));
            actions.push(action.name());
        }
    }
    found
}
