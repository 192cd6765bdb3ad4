//! The data that rules decide on.

use std::sync::Arc;

use super::{Scopes, Standing};
use crate::types::{
    AccountId, Handle, NamePattern, NamespaceName, RepositoryId, RepositoryName, TeamId, TeamName,
    text_enum,
};

/// The kinds of resource whose existence is hidden from actors who may not see them.
#[derive(Clone, Copy, Debug)]
pub enum Hidden {
    Repository,
    Incident,
    Resource,
    Team,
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

    /// The repository under which the audit log's filter finds an entry about this resource.
    fn repository(&self) -> Option<&RepositoryName> {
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
    /// The visibility that a new repository gets in this namespace.
    pub default_visibility: Visibility,
    /// Whether the namespace has no repository.
    pub namespace_is_empty: bool,
    pub standing: Arc<Standing>,
    pub listener: Listener,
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

    fn repository(&self) -> Option<&RepositoryName> {
        Some(&self.name)
    }
}

impl RepositoryFacts {
    /// Returns the facts of a made-up repository, for a question about a whole kind of repository.
    pub fn hypothetical(
        name: RepositoryName,
        namespace: Namespace,
        visibility: Visibility,
        standing: Arc<Standing>,
    ) -> Self {
        Self {
            name,
            namespace,
            repository: Some(Repository { id: RepositoryId::generate(), visibility }),
            default_visibility: visibility,
            namespace_is_empty: false,
            standing,
            listener: Listener::Public,
        }
    }

    /// Returns the facts as they will be after the repository's first push.
    pub fn once_created(mut self) -> Self {
        let visibility = self.default_visibility;
        self.repository
            .get_or_insert_with(|| Repository { id: RepositoryId::generate(), visibility });
        Self { namespace_is_empty: false, ..self }
    }
}

#[derive(Clone)]
pub struct NamespaceFacts {
    pub name: NamespaceName,
    pub namespace: Namespace,
    pub standing: Arc<Standing>,
    pub listener: Listener,
}

impl Facts for NamespaceFacts {
    fn resource_id(&self) -> Option<String> {
        Some(format!("namespace:{}", self.name))
    }
}

#[derive(Clone)]
pub struct TeamFacts {
    pub name: TeamName,
    /// `None` if there is no such team.
    pub id: Option<TeamId>,
    pub standing: Arc<Standing>,
    pub listener: Listener,
}

impl Facts for TeamFacts {
    const HIDDEN: Option<Hidden> = Some(Hidden::Team);

    fn resource_id(&self) -> Option<String> {
        Some(self.id.as_ref().map_or_else(|| format!("team:{}", self.name), TeamId::to_string))
    }

    fn resource_name(&self) -> Option<String> {
        self.id.as_ref().map(|_| self.name.to_string())
    }
}

/// An account that the team in `team` owns.
pub struct TeamRobotFacts {
    pub team: TeamFacts,
    pub account_id: AccountId,
}

impl Facts for TeamRobotFacts {
    fn resource_id(&self) -> Option<String> {
        Some(self.account_id.to_string())
    }
}

/// The facts about a change that may widen someone's access.
pub struct RecipientFacts {
    /// An account's ID, a DID, a handle pattern, or `team:` and a team's name.
    pub recipient: String,
    pub standing: Arc<Standing>,
}

impl Facts for RecipientFacts {}

pub struct GrantFacts {
    pub repository: NamePattern,
    pub namespace: Namespace,
    pub standing: Arc<Standing>,
    pub listener: Listener,
}

impl Facts for GrantFacts {
    fn resource_id(&self) -> Option<String> {
        Some(format!("repository:{}", self.repository))
    }

    fn repository(&self) -> Option<&RepositoryName> {
        match &self.repository {
            NamePattern::Exact(name) => Some(name),
            NamePattern::Prefix(_) => None,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Namespace {
    Shared,
    Owned(AccountId),
    Team(TeamName),
    /// An unused namespace named like this handle. The handle's holder gets it by pushing first.
    Unclaimed(Handle),
    /// A namespace that nobody can own: its account or team was deleted, or it is named like a handle and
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

impl Visibility {
    /// Returns the visibility that a repository inherits, given its namespace's setting.
    pub fn inherited(setting: Option<Self>, is_a_teams: bool) -> Self {
        setting.unwrap_or(if is_a_teams { Self::Private } else { Self::Hold })
    }
}
