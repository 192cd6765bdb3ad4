//! Parses and resolves subjects: the account, DID or handle pattern that a crew record, bar or
//! grant applies to.

use std::fmt;
use std::str::FromStr;

use serde::Serialize;
use utoipa::ToSchema;

use super::Hold;
use crate::error::{Error, Result};
use crate::types::{
    AccountId, AtIdentifier, Did, Handle, HandlePattern, Invalid, Username, text_type,
};

#[derive(Clone, Debug)]
pub enum Subject {
    Account(Username),
    Did(Did),
    /// Resolved to its current DID before use. The handle itself is never stored.
    Handle(Handle),
    Pattern(HandlePattern),
}

impl Subject {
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

/// A subject's database columns. An account is stored by its ID, never by its username.
pub(super) struct SubjectColumns {
    pub subject: String,
    pub account_id: Option<AccountId>,
    /// The same person's other identifier: an account's linked DID, or a DID's linked account ID.
    pub alias: Option<String>,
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
        Ok(match self.pin(subject.clone()).await? {
            Subject::Account(username) => {
                let account = self.identity.find(&username).await?;
                let alias = account.did.map(|did| did.to_string());
                SubjectColumns {
                    subject: account.id.to_string(),
                    account_id: Some(account.id),
                    alias,
                }
            }
            Subject::Did(did) => {
                let alias =
                    self.identity.find_by_did(&did).await?.map(|account| account.id.to_string());
                SubjectColumns { subject: did.to_string(), account_id: None, alias }
            }
            other => SubjectColumns { subject: other.to_string(), account_id: None, alias: None },
        })
    }
}

/// Who a record applies to. Exactly one of `account`, `did` and `pattern` is set.
#[derive(Debug, Serialize, ToSchema, sqlx_macros::FromRow)]
pub struct Named {
    pub account: Option<Username>,
    pub account_id: Option<AccountId>,
    pub did: Option<Did>,
    pub pattern: Option<HandlePattern>,
    /// The handle that the DID had when it last signed in.
    pub handle: Option<Handle>,
}

impl Named {
    /// Returns the value of the `subject` column: an account ID, a DID or a pattern.
    pub(super) fn subject(&self) -> &str {
        self.account_id
            .as_deref()
            .or(self.did.as_deref())
            .or(self.pattern.as_deref())
            .unwrap_or_default()
    }
}

impl fmt::Display for Named {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = self.account.as_deref().or(self.did.as_deref()).or(self.pattern.as_deref());
        f.write_str(name.unwrap_or_default())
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

pub(super) use subject_columns;
