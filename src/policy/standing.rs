//! An actor's standing: the hold's records about that actor. Records include their expiry time, so that
//! a cached record stops counting when it expires.

use super::{Decision, RepositoryAction, Rule};
use crate::types::{
    BarredId, CrewId, GrantId, HandlePattern, HandleStatus, MemberId, NamePattern, RepositoryName,
    Set, TeamName, Timestamp, text_enum,
};

/// The hold's records that apply to one actor: bans (`bars`), crew and team memberships, and grants.
#[derive(Clone, Debug, Default)]
pub struct Standing {
    pub hold_is_public: bool,
    /// Whether `hold.shared_namespaces` is off.
    pub hold_requires_owners: bool,
    pub is_captain: bool,
    pub handle: HandleStatus,
    pub bars: Vec<Bar>,
    pub memberships: Vec<Membership>,
    pub teams: Vec<TeamMembership>,
    pub grants: Vec<Grant>,
}

#[derive(Clone, Debug, sqlx_macros::FromRow)]
pub struct Bar {
    pub id: BarredId,
    /// Set if the ban is a handle pattern and the actor's handle could not be resolved. The ban is
    /// then assumed to match.
    #[sqlx(skip)]
    pub is_presumed: bool,
    pub expires_at: Option<Timestamp>,
}

#[derive(Clone, Debug, sqlx_macros::FromRow)]
pub struct Membership {
    pub id: CrewId,
    /// Set if the record matches the actor by this pattern, and does not name the actor.
    pub pattern: Option<HandlePattern>,
    pub role: CrewRole,
    pub permissions: Set<Permission>,
    pub expires_at: Option<Timestamp>,
}

#[derive(Clone, Debug, sqlx_macros::FromRow)]
pub struct TeamMembership {
    pub id: MemberId,
    pub team: TeamName,
    pub role: TeamRole,
    pub expires_at: Option<Timestamp>,
}

#[derive(Clone, Debug, sqlx_macros::FromRow)]
pub struct Grant {
    pub id: GrantId,
    /// Set if the grant names one of the actor's teams, and not the actor.
    pub team: Option<TeamName>,
    pub repository: NamePattern,
    pub actions: Set<RepositoryAction>,
    pub expires_at: Option<Timestamp>,
}

impl Standing {
    /// Reduces the standing to what `team` gives. A team's admins hold the tokens of the team's robots,
    /// so such a robot must never reach further than the team does.
    pub fn confined_to(mut self, team: &TeamName) -> Self {
        self.memberships.clear();
        self.teams.retain(|membership| membership.team == *team);
        self.grants
            .retain(|grant| grant.team.is_some() || grant.repository.namespace() == Some(team));
        self
    }

    pub(super) fn bar(&self, now: Timestamp) -> Option<&Bar> {
        self.bars.iter().find(|bar| now.is_before(bar.expires_at))
    }

    /// Allows the captain and denies a banned actor. Both take precedence over crew records and grants.
    pub fn captain_or_barred(&self, now: Timestamp) -> Option<Decision> {
        if self.is_captain {
            return Some(Rule::Captain.into());
        }
        let rule = |bar: &Bar| if bar.is_presumed { Rule::HandleUnresolved } else { Rule::Barred };
        self.bar(now).map(|bar| rule(bar).through(&bar.id))
    }

    /// Returns the denial for an actor who is not crew, or `None` if the actor is crew.
    pub(super) fn non_crew_rule(&self, now: Timestamp) -> Option<Rule> {
        let rule = if self.handle == HandleStatus::Unknown {
            Rule::HandleUnresolved
        } else {
            Rule::NotCrew
        };
        self.crew(now).next().is_none().then_some(rule)
    }

    pub(super) fn record_with(
        &self,
        permission: Permission,
        now: Timestamp,
    ) -> Option<&Membership> {
        self.crew(now).find(|record| record.permissions.contains(&permission))
    }

    pub fn crew(&self, now: Timestamp) -> impl Iterator<Item = &Membership> {
        self.memberships.iter().filter(move |record| now.is_before(record.expires_at))
    }

    pub(super) fn crew_admin(&self, now: Timestamp) -> Option<&Membership> {
        self.crew(now).find(|record| record.role == CrewRole::Admin)
    }

    pub fn teams(&self, now: Timestamp) -> impl Iterator<Item = &TeamMembership> {
        self.teams.iter().filter(move |membership| now.is_before(membership.expires_at))
    }

    pub(super) fn in_team(&self, team: &str, now: Timestamp) -> Option<&TeamMembership> {
        self.teams(now).find(|membership| *membership.team == *team)
    }

    /// Returns the unexpired grants that give the actor `action`. A grant to a team gives the team's
    /// readers only `pull`.
    pub fn grants_for(
        &self,
        action: RepositoryAction,
        now: Timestamp,
    ) -> impl Iterator<Item = &Grant> {
        let passes_through = move |team: &TeamName| {
            self.in_team(team, now)
                .is_some_and(|it| action == RepositoryAction::Pull || it.role > TeamRole::Reader)
        };
        self.grants.iter().filter(move |grant| {
            now.is_before(grant.expires_at)
                && grant.actions.contains(&action)
                && grant.team.as_ref().is_none_or(passes_through)
        })
    }

    pub(super) fn grant(
        &self,
        name: &RepositoryName,
        action: RepositoryAction,
        now: Timestamp,
    ) -> Option<&Grant> {
        self.grants_for(action, now).find(|grant| grant.repository.matches(name))
    }
}

text_enum! {
    /// Each role may do what the roles before it may.
    TeamRole {
        Reader = "reader",
        Member = "member",
        Admin = "admin",
    }
}

impl TeamRole {
    pub(super) fn needed_for(action: RepositoryAction) -> Self {
        match action {
            RepositoryAction::Pull => Self::Reader,
            RepositoryAction::Push => Self::Member,
            RepositoryAction::Delete => Self::Admin,
        }
    }
}

text_enum! {
    CrewRole {
        Reader = "reader",
        Member = "member" | "write",
        Admin = "admin",
    }
}

text_enum! {
    Permission {
        Read = "blob:read",
        Write = "blob:write",
        Delete = "blob:delete",
    }
}

impl CrewRole {
    pub fn default_permissions(self) -> Set<Permission> {
        use Permission::{Delete, Read, Write};
        match self {
            Self::Reader => Set::from_iter([Read]),
            Self::Member => Set::from_iter([Read, Write]),
            Self::Admin => Set::from_iter([Read, Write, Delete]),
        }
    }
}
