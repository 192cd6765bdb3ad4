//! The data that rules decide on. Records include their expiry time, so that a cached record stops
//! counting when it expires.

use std::sync::Arc;

use super::{Decision, RepositoryAction, Rule, Scopes};
use crate::types::{
    AccountId, BarredId, CrewId, GrantId, Handle, HandleStatus, NamePattern, RepositoryId,
    RepositoryName, Set, Timestamp, text_enum,
};

/// The kinds of resource whose existence is hidden from actors who may not see them.
#[derive(Clone, Copy, Debug)]
pub enum Hidden {
    Repository,
    Incident,
    Resource,
}

pub trait Facts: Send + Sync {
    const HIDDEN: Option<Hidden> = None;

    /// The resource's identifier in the audit log.
    fn resource_id(&self) -> Option<String> {
        None
    }

    /// The resource's human-readable name, if it has one that auditors may see.
    fn resource_name(&self) -> Option<String> {
        None
    }
}

/// The facts for an ability that depends only on the actor.
#[derive(Clone)]
pub struct Server;

impl Facts for Server {}

pub struct BootstrapFacts {
    pub knows_bootstrap_secret: bool,
}

impl Facts for BootstrapFacts {}

#[derive(Clone)]
pub struct AccountFacts {
    pub account_id: AccountId,
}

impl Facts for AccountFacts {
    fn resource_id(&self) -> Option<String> {
        Some(self.account_id.to_string())
    }
}

pub struct RobotFacts {
    pub is_robot: bool,
    /// The scopes requested for the new token.
    pub scopes: Scopes,
}

impl Facts for RobotFacts {}

text_enum! {
    Listener {
        Public = "public",
        Private = "private",
    }
}

#[derive(Clone)]
pub struct HoldFacts {
    pub standing: Arc<Standing>,
    pub listener: Listener,
}

impl Facts for HoldFacts {}

/// The facts about a DID that has just authenticated at its ATProto server and has no account here.
pub struct JoinFacts {
    pub standing: Arc<Standing>,
    pub registration_is_open: bool,
}

impl Facts for JoinFacts {}

#[derive(Clone, Debug)]
pub struct RepositoryFacts {
    pub name: RepositoryName,
    pub namespace: Namespace,
    /// `None` until something is pushed to the name.
    pub repository: Option<Repository>,
    pub standing: Arc<Standing>,
}

impl Facts for RepositoryFacts {
    const HIDDEN: Option<Hidden> = Some(Hidden::Repository);

    fn resource_id(&self) -> Option<String> {
        Some(match &self.repository {
            Some(repository) => repository.id.to_string(),
            None => format!("repository:{}", self.name),
        })
    }

    fn resource_name(&self) -> Option<String> {
        self.repository.as_ref().map(|_| self.name.to_string())
    }
}

pub struct GrantFacts {
    pub repository: NamePattern,
    pub namespace: Namespace,
    pub standing: Arc<Standing>,
}

impl Facts for GrantFacts {
    fn resource_id(&self) -> Option<String> {
        Some(format!("repository:{}", self.repository))
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Namespace {
    Shared,
    Owned(AccountId),
    /// An unused namespace named like this handle. The handle's holder gets it by pushing first.
    Unclaimed(Handle),
    /// A namespace that nobody can own: its account was deleted, or it is named like a handle and
    /// someone other than the handle's holder used it first.
    Reserved,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Repository {
    pub id: RepositoryId,
    pub visibility: Visibility,
}

text_enum! {
    Visibility {
        Hold = "hold",
        Private = "private",
        Public = "public",
    }
}

/// The hold's records that apply to one actor: bans (`bars`), crew memberships and grants.
#[derive(Clone, Debug, Default)]
pub struct Standing {
    pub hold_is_public: bool,
    pub is_captain: bool,
    pub handle: HandleStatus,
    pub bars: Vec<Bar>,
    pub memberships: Vec<Membership>,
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
    pub role: CrewRole,
    pub permissions: Set<Permission>,
    pub expires_at: Option<Timestamp>,
}

#[derive(Clone, Debug, sqlx_macros::FromRow)]
pub struct Grant {
    pub id: GrantId,
    pub repository: NamePattern,
    pub actions: Set<RepositoryAction>,
    pub expires_at: Option<Timestamp>,
}

impl Standing {
    pub(super) fn bar(&self, now: Timestamp) -> Option<&Bar> {
        self.bars.iter().find(|bar| now.is_before(bar.expires_at))
    }

    /// Allows the captain and denies a banned actor. Both take precedence over crew records and grants.
    pub(super) fn captain_or_barred(&self, now: Timestamp) -> Option<Decision> {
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

    pub(super) fn crew(&self, now: Timestamp) -> impl Iterator<Item = &Membership> {
        self.memberships.iter().filter(move |record| now.is_before(record.expires_at))
    }

    pub(super) fn crew_admin(&self, now: Timestamp) -> Option<&Membership> {
        self.crew(now).find(|record| record.role == CrewRole::Admin)
    }

    pub(super) fn grant(
        &self,
        name: &RepositoryName,
        action: RepositoryAction,
        now: Timestamp,
    ) -> Option<&Grant> {
        self.grants.iter().find(|grant| {
            now.is_before(grant.expires_at)
                && grant.actions.contains(&action)
                && grant.repository.matches(name)
        })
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
