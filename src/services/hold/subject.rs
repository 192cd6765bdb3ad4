//! Parses and resolves subjects: the account, DID or handle pattern that a crew record, bar or
//! grant applies to.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use serde::Serialize;
use sqlx::AnyExecutor;
use utoipa::ToSchema;

use super::Hold;
use crate::error::{Error, Result};
use crate::policy::{Actor, RecipientFacts, Role, Standing, authorize, can};
use crate::types::{
    AccountId, AtIdentifier, Did, Handle, HandlePattern, Invalid, TeamName, Username, text_type,
};

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Subject {
    Account(Username),
    Did(Did),
    /// Resolved to its current DID before use. The handle itself is never stored.
    Handle(Handle),
    Pattern(HandlePattern),
}

impl Subject {
    /// The name of the field that holds this kind of subject, in a request and in the access file.
    pub fn field(&self) -> &'static str {
        match self {
            Self::Account(_) => "account",
            Self::Did(_) => "did",
            Self::Handle(_) => "handle",
            Self::Pattern(_) => "pattern",
        }
    }

    pub fn one_of(
        account: Option<Username>,
        did: Option<Did>,
        handle: Option<Handle>,
        pattern: Option<HandlePattern>,
    ) -> Result<Self> {
        let given = [
            account.map(Self::Account),
            did.map(Self::Did),
            handle.map(Self::Handle),
            pattern.map(Self::Pattern),
        ];
        let mut given = given.into_iter().flatten();
        match (given.next(), given.next()) {
            (Some(only), None) => Ok(only),
            _ => Err(Error::invalid("give exactly one of account, did, handle and pattern")),
        }
    }
}

/// Parses a subject from a form or command line. Text that starts with `*` is a pattern, text that
/// contains `:` or `.` is a DID or handle, and anything else is a username.
impl FromStr for Subject {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        match text.trim() {
            pattern if pattern.starts_with('*') => pattern.parse().map(Self::Pattern),
            identity if identity.contains([':', '.']) => match AtIdentifier::pasted(identity)? {
                AtIdentifier::Did(did) => Ok(Self::Did(did)),
                AtIdentifier::Handle(handle) => Ok(Self::Handle(handle)),
            },
            username => username.parse().map(Self::Account),
        }
    }
}

impl fmt::Display for Subject {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Account(username) => username.fmt(f),
            Self::Did(did) => did.fmt(f),
            Self::Handle(handle) => handle.fmt(f),
            Self::Pattern(pattern) => pattern.fmt(f),
        }
    }
}

text_type!(Subject);

/// Who a grant is for. As text, a team is written `team:payments`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Grantee {
    Person(Subject),
    Team(TeamName),
}

impl FromStr for Grantee {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        match text.trim().split_once([':', ' ']) {
            Some((kind, name)) if kind.eq_ignore_ascii_case("team") => name.parse().map(Self::Team),
            _ => text.parse().map(Self::Person),
        }
    }
}

impl fmt::Display for Grantee {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Person(subject) => subject.fmt(f),
            Self::Team(name) => write!(f, "team:{name}"),
        }
    }
}

text_type!(Grantee);

/// A subject's database columns. An account is stored by its ID, never by its username.
#[derive(Default)]
pub struct SubjectColumns {
    pub subject: String,
    pub account_id: Option<AccountId>,
    /// The same person's other identifier: an account's linked DID, or a DID's linked account ID.
    pub alias: Option<String>,
    /// The team that owns the account, if it is a team's robot.
    robot_of: Option<TeamName>,
    is_contact_only: bool,
}

impl SubjectColumns {
    /// `subject` must not be a handle; see [`Hold::pin`].
    pub async fn load(db: impl AnyExecutor<'_>, subject: &Subject) -> Result<Self> {
        let text = subject.to_string();
        let account = sqlx::query_as(
            "SELECT id, did, role, (SELECT name FROM team_robots JOIN teams t ON t.id = team_id WHERE account_id = a.id)
             FROM accounts a WHERE username = $1 OR did = $1",
        );
        let account: Option<(AccountId, Option<String>, Role, Option<TeamName>)> =
            account.bind(&text).fetch_optional(db).await?;
        match (subject, account) {
            (Subject::Account(_), Some((id, alias, role, robot_of))) => Ok(Self {
                subject: id.to_string(),
                account_id: Some(id),
                alias,
                robot_of,
                is_contact_only: role == Role::Contact,
            }),
            (Subject::Account(name), None) => Err(Error::not_found(&format!("account as {name}"))),
            (Subject::Handle(_), _) => Err(Error::internal("a handle was not resolved")),
            (_, account) => Ok(Self {
                subject: text,
                alias: account.map(|(id, ..)| id.to_string()),
                ..Self::default()
            }),
        }
    }

    /// Refuses a record that the policy would ignore. `namespace` is the only namespace that the record
    /// gives access in, if it is limited to one.
    pub(super) fn check_can_hold_access(&self, namespace: Option<&str>) -> Result<()> {
        match &self.robot_of {
            Some(team) if namespace != Some(team) => Err(Error::invalid(format!(
                "that robot belongs to the team {team}, and has only the access that the team has; \
                 give the team a grant, or use a robot that belongs to no team"
            ))),
            _ => Ok(()),
        }
    }

    pub(super) fn check_is_full_account(&self) -> Result<()> {
        match self.is_contact_only {
            true => {
                Err(Error::invalid("that account is contact-only, so it cannot use the registry"))
            }
            false => Ok(()),
        }
    }
}

impl Hold {
    /// Resolves a handle to its DID, and returns any other subject unchanged. Resolving makes
    /// network requests, so call this before starting a transaction.
    pub async fn pin(&self, subject: Subject) -> Result<Subject> {
        let Subject::Handle(handle) = subject else { return Ok(subject) };
        let (did, _) = self.identity.resolver()?.identify(&AtIdentifier::Handle(handle)).await?;
        Ok(Subject::Did(did))
    }

    pub(super) async fn resolve(&self, subject: &Subject) -> Result<SubjectColumns> {
        SubjectColumns::load(self.context.store.reader(), &self.pin(subject.clone()).await?).await
    }

    pub async fn team_of_robot(&self, subject: &Subject) -> Result<Option<TeamName>> {
        let Subject::Account(_) = subject else { return Ok(None) };
        Ok(SubjectColumns::load(self.context.store.reader(), subject).await?.robot_of)
    }

    /// Fails if the actor is an access token that would widen its own access by a record for `recipient`.
    pub(super) fn check_recipient(
        &self,
        actor: &Actor,
        standing: &Arc<Standing>,
        recipient: &str,
    ) -> Result<()> {
        let facts = RecipientFacts { recipient: recipient.to_owned(), standing: standing.clone() };
        Ok(authorize::<can::GiveAccess>(actor, facts, self.context.now()).map(drop)?)
    }
}

/// Who a record applies to. Exactly one of `account`, `did`, `pattern` and, for a grant, `team` is set.
#[derive(Debug, Serialize, ToSchema, sqlx_macros::FromRow)]
pub struct Named {
    pub account: Option<Username>,
    pub account_id: Option<AccountId>,
    pub did: Option<Did>,
    pub pattern: Option<HandlePattern>,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[sqlx(default)]
    pub team: Option<TeamName>,
    /// The handle that the DID had when it last signed in.
    pub handle: Option<Handle>,
}

impl Named {
    /// Returns the value of the `subject` column: an account ID, a DID or a pattern.
    pub fn subject(&self) -> &str {
        self.account_id
            .as_deref()
            .or(self.did.as_deref())
            .or(self.pattern.as_deref())
            .unwrap_or_default()
    }

    /// Returns `None` for a team.
    pub fn person(&self) -> Option<Subject> {
        Subject::one_of(self.account.clone(), self.did.clone(), None, self.pattern.clone()).ok()
    }

    pub fn grantee(&self) -> Option<Grantee> {
        self.team.clone().map(Grantee::Team).or_else(|| self.person().map(Grantee::Person))
    }
}

impl fmt::Display for Named {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.grantee().map_or(Ok(()), |grantee| grantee.fmt(f))
    }
}

/// The SQL columns common to crew records, bars and grants, followed by the columns of [`Named`].
macro_rules! subject_columns {
    () => {
        "id, created_at, expires_at, account_id,
         (SELECT username FROM accounts a WHERE a.id = account_id) AS account,
         (SELECT a.handle FROM accounts a WHERE a.did = subject) AS handle,
         CASE WHEN subject LIKE 'did:%' THEN subject END AS did,
         CASE WHEN subject LIKE '*%' THEN subject END AS pattern "
    };
}

pub(crate) use subject_columns;
