//! Whom a crew record, a barred record or a grant is about.

use std::fmt;
use std::str::FromStr;

use serde::Serialize;
use utoipa::ToSchema;

use super::Hold;
use crate::error::{Error, Result};
use crate::types::{AccountId, Did, HandlePattern, Invalid, Username, text_type};

#[derive(Clone, Debug)]
pub enum Subject {
    Account(Username),
    Did(Did),
    Pattern(HandlePattern),
}

impl Subject {
    pub(super) fn one_of(
        account: Option<Username>,
        did: Option<Did>,
        pattern: Option<HandlePattern>,
    ) -> Result<Self> {
        match (account, did, pattern) {
            (Some(username), None, None) => Ok(Self::Account(username)),
            (None, Some(did), None) => Ok(Self::Did(did)),
            (None, None, Some(pattern)) => Ok(Self::Pattern(pattern)),
            _ => Err(Error::invalid("give exactly one of account, did and pattern")),
        }
    }
}

/// On a command line, the first characters tell the three apart.
impl FromStr for Subject {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        match text.trim() {
            did if did.starts_with("did:") => did.parse().map(Self::Did),
            pattern if pattern.starts_with('*') => pattern.parse().map(Self::Pattern),
            username => username.parse().map(Self::Account),
        }
    }
}

impl fmt::Display for Subject {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Account(username) => username.fmt(f),
            Self::Did(did) => did.fmt(f),
            Self::Pattern(pattern) => pattern.fmt(f),
        }
    }
}

text_type!(Subject);

/// A subject as it is stored. An account is bound by its ID, never by its name.
pub(super) struct SubjectColumns {
    pub subject: String,
    pub account_id: Option<AccountId>,
}

impl Hold {
    pub(super) async fn resolve(&self, subject: &Subject) -> Result<SubjectColumns> {
        Ok(match subject {
            Subject::Account(username) => {
                let id = self.identity.find(username).await?.id;
                SubjectColumns { subject: id.to_string(), account_id: Some(id) }
            }
            other => SubjectColumns { subject: other.to_string(), account_id: None },
        })
    }
}

/// A subject as it is shown: one of `account`, `did` and `pattern` is set.
#[derive(Debug, Serialize, ToSchema, sqlx::FromRow)]
pub struct Named {
    pub account: Option<Username>,
    pub account_id: Option<AccountId>,
    pub did: Option<Did>,
    pub pattern: Option<HandlePattern>,
}

impl fmt::Display for Named {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = self.account.as_deref().or(self.did.as_deref()).or(self.pattern.as_deref());
        f.write_str(name.unwrap_or_default())
    }
}

/// The columns that every record about a subject has, then those of [`Named`].
macro_rules! subject_columns {
    () => {
        "id, created_at, expires_at, account_id,
         (SELECT username FROM accounts a WHERE a.id = account_id) AS account,
         CASE WHEN subject LIKE 'did:%' THEN subject END AS did,
         CASE WHEN subject LIKE '*%' THEN subject END AS pattern "
    };
}

pub(super) use subject_columns;
