//! The things that an access file can declare.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use crate::policy::{CrewRole, Permission, RepositoryAction, TeamRole, Visibility};
use crate::services::hold::{Grantee, Quota, Retention, Subject};
use crate::types::{
    Label, NamePattern, NamespaceName, RepositoryName, Set, SigningKeys, TagPatterns, TeamName,
    Timestamp, Username,
};

pub type Items = BTreeMap<Key, Item>;

#[derive(Clone, Debug, PartialEq)]
pub enum Item {
    HoldIsPublic(bool),
    Team {
        name: TeamName,
        description: Option<Label>,
    },
    Account {
        name: Username,
        robot: bool,
        team: Option<TeamName>,
    },
    Member {
        team: TeamName,
        account: Username,
        role: TeamRole,
        expires_at: Option<Timestamp>,
    },
    Crew {
        who: Subject,
        role: CrewRole,
        permissions: Set<Permission>,
        expires_at: Option<Timestamp>,
    },
    Bar {
        who: Subject,
        reason: Option<Label>,
        expires_at: Option<Timestamp>,
    },
    NamespaceSetting(NamespaceName, Setting),
    Repository(RepositoryName),
    RepositorySetting(RepositoryName, Setting),
    /// All of one grantee's grants on one name or prefix.
    Grants {
        repository: NamePattern,
        grantee: Grantee,
        terms: BTreeSet<Terms>,
    },
}

pub type Terms = (Set<RepositoryAction>, Option<Timestamp>);
/// Adds grants as `hold` does: of two with the same actions, the one with the later expiry remains.
pub fn add_terms(terms: &mut BTreeSet<Terms>, more: BTreeSet<Terms>) {
    terms.extend(more);
    let all = terms.clone();
    let outlasts =
        |a: &Option<Timestamp>, b: &Option<Timestamp>| b.is_some() && (a.is_none() || a > b);
    terms.retain(|(actions, expiry)| {
        !all.iter().any(|other| other.0 == *actions && outlasts(&other.1, expiry))
    });
}

#[derive(Clone, Debug, PartialEq)]
pub enum Setting {
    Quota(Quota),
    Visibility(Visibility),
    Retention(Retention),
    ImmutableTags(TagPatterns),
    SigningKeys(SigningKeys),
    RequireSignature(bool),
}

/// Keys sort in the order in which items must be created: an item depends only on earlier kinds.
/// Crew and bars come last, because writing one takes a lock that revocations also need.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Key {
    HoldIsPublic,
    Team(TeamName),
    Account(Username),
    Member(TeamName, Username),

    NamespaceSetting(NamespaceName, &'static str),
    Repository(RepositoryName),
    RepositorySetting(RepositoryName, &'static str),
    Grants(NamePattern, Grantee),
    Crew(Subject),
    Bar(Subject),
}

impl Setting {
    pub const VISIBILITY: &str = "visibility";
    pub const RETENTION: &str = "retention";
    pub const SIGNING_KEYS: &str = "signing_keys";
    pub const IMMUTABLE_TAGS: &str = "immutable_tags";

    /// The setting's name in the file.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Quota(_) => "quota",
            Self::Visibility(_) => Self::VISIBILITY,
            Self::Retention(_) => Self::RETENTION,
            Self::ImmutableTags(_) => Self::IMMUTABLE_TAGS,
            Self::SigningKeys(_) => Self::SIGNING_KEYS,
            Self::RequireSignature(_) => "require_signature",
        }
    }
}

impl Item {
    pub fn key(&self) -> Key {
        match self.clone() {
            Self::HoldIsPublic(_) => Key::HoldIsPublic,
            Self::Team { name, .. } => Key::Team(name),
            Self::Account { name, .. } => Key::Account(name),
            Self::Member { team, account, .. } => Key::Member(team, account),
            Self::Crew { who, .. } => Key::Crew(who),
            Self::Bar { who, .. } => Key::Bar(who),
            Self::NamespaceSetting(name, setting) => Key::NamespaceSetting(name, setting.name()),
            Self::Repository(name) => Key::Repository(name),
            Self::RepositorySetting(name, setting) => Key::RepositorySetting(name, setting.name()),
            Self::Grants { repository, grantee, .. } => Key::Grants(repository, grantee),
        }
    }

    /// Returns who the item gives access to, or takes it from.
    pub fn holder(&self) -> Option<Grantee> {
        match self {
            Self::Member { account, .. } => {
                Some(Grantee::Person(Subject::Account(account.clone())))
            }
            Self::Crew { who, .. } | Self::Bar { who, .. } => Some(Grantee::Person(who.clone())),
            Self::Grants { grantee, .. } => Some(grantee.clone()),
            _ => None,
        }
    }

    /// Returns the one namespace that the item is about.
    pub fn namespace(&self) -> Option<NamespaceName> {
        match self {
            Self::Team { name, .. } | Self::Member { team: name, .. } => Some(name.namespace()),
            Self::NamespaceSetting(name, _) => Some(name.clone()),
            Self::Repository(name) | Self::RepositorySetting(name, _) => {
                Some(NamespaceName::of(name))
            }
            Self::Grants { repository, .. } => repository.namespace()?.parse().ok(),
            Self::HoldIsPublic(_) | Self::Account { .. } | Self::Crew { .. } | Self::Bar { .. } => {
                None
            }
        }
    }

    /// Returns the keys of the account and the team without which the item cannot exist.
    pub fn dependencies(&self) -> impl Iterator<Item = Key> {
        let team = match self {
            Self::Member { team, .. } | Self::Account { team: Some(team), .. } => {
                Some(Key::Team(team.clone()))
            }
            _ => None,
        };
        team.into_iter().chain(match self.holder() {
            Some(Grantee::Person(Subject::Account(name))) => Some(Key::Account(name)),
            Some(Grantee::Team(name)) => Some(Key::Team(name)),
            _ => None,
        })
    }

    /// Describes the item apart from its key. Empty if there is nothing more to say.
    pub fn value(&self) -> String {
        let until = |expiry: &Option<Timestamp>| {
            expiry.map(|at| format!(" until {at}")).unwrap_or_default()
        };
        let quoted =
            |text: &Option<Label>| text.as_ref().map(|it| format!(" \"{it}\"")).unwrap_or_default();
        let text = match self {
            Self::HoldIsPublic(is_public) => is_public.to_string(),
            Self::Team { description, .. } => quoted(description),
            Self::Account { team: Some(team), .. } => format!("robot of {team}"),
            Self::Account { robot, .. } => if *robot { "robot" } else { "person" }.to_owned(),
            Self::Member { role, expires_at, .. } => format!("{role}{}", until(expires_at)),
            Self::Crew { role, permissions, expires_at, .. } => {
                format!("{role} ({}){}", permissions.join(" "), until(expires_at))
            }
            Self::Bar { reason, expires_at, .. } => {
                format!("{}{}", quoted(reason), until(expires_at))
            }
            Self::NamespaceSetting(_, setting) | Self::RepositorySetting(_, setting) => {
                setting.describe()
            }
            Self::Repository(_) => String::new(),
            Self::Grants { terms, .. } => {
                let each = terms
                    .iter()
                    .map(|(actions, expiry)| format!("{}{}", actions.join(","), until(expiry)));
                each.collect::<Vec<_>>().join(" and ")
            }
        };
        text.trim().to_owned()
    }
}

/// This text is stored in `applied_items`, so changing it needs a migration.
impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::HoldIsPublic => f.write_str("hold public"),
            Self::Team(name) => write!(f, "team {name}"),
            Self::Account(name) => write!(f, "account {name}"),
            Self::Member(team, account) => write!(f, "member {account} of {team}"),
            Self::Crew(who) => write!(f, "crew {who}"),
            Self::Bar(who) => write!(f, "bar {who}"),
            Self::NamespaceSetting(name, setting) => write!(f, "{setting} of namespace {name}"),
            Self::Repository(name) => write!(f, "repository {name}"),
            Self::RepositorySetting(name, setting) => write!(f, "{setting} of repository {name}"),
            Self::Grants(repository, grantee) => write!(f, "grant to {grantee} on {repository}"),
        }
    }
}
