//! An authenticated account, and the credential that it presented.

use super::{Assurance, Rule, Scope, Scopes};
use crate::types::{
    AccountId, Did, Handle, RoleName, SessionId, Set, Timestamp, TokenId, Username, text_enum,
};

text_enum! {
    Role {
        User = "user",
        Auditor = "auditor",
        Admin = "admin",
        /// An account that a contact invitation created. It can see only what is shared with it.
        Contact = "contact",
    }
}

/// An active account, and the valid credential that it presented.
#[derive(Clone, Debug)]
pub struct Principal {
    pub account_id: AccountId,
    pub username: Username,
    pub role: Role,
    pub did: Option<Did>,
    /// The handle at the account's last ATProto sign-in. It may be out of date, so no rule grants
    /// access because of it.
    pub handle: Option<Handle>,
    /// The gate roles that an admin assigned to the account.
    pub roles: Set<RoleName>,
    pub credential: Credential,
    pub assurance: Assurance,
}

#[derive(Clone, Debug)]
pub enum Credential {
    Session {
        id: SessionId,
        carrier: Carrier,
        pending_step: Option<PendingStep>,
        /// When the session last verified a second factor. `None` if the account has no factor.
        proved_at: Option<Timestamp>,
        /// A short keyed hash of the network that the request came from.
        network: i64,
    },
    Token {
        id: TokenId,
        scopes: Scopes,
    },
    /// A password given to `docker login`, which works only for an account with no second factor.
    Password {
        epoch: i64,
    },
}

text_enum! {
    /// How the client presents a session. A session works only through its own carrier.
    Carrier {
        Bearer = "bearer",
        PortalCookie = "portal_cookie",
        DashboardCookie = "dashboard_cookie",
        /// The client never sees the session itself, only its gate JWTs and refresh tokens.
        Jwt = "jwt",
    }
}

/// What a session must do about its second factor before it can act as its account.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PendingStep {
    Setup,
    Verification,
}

impl Credential {
    /// Accepts a session with no pending step, or an access token that has `scope`.
    pub(super) fn check(&self, scope: Option<&Scope>) -> Result<(), Rule> {
        match (self, scope) {
            (Self::Session { pending_step: None, .. }, _) => Ok(()),
            (Self::Session { pending_step: Some(step), .. }, _) => Err(step.rule()),
            (Self::Token { scopes, .. }, Some(scope)) if scopes.contains(scope) => Ok(()),
            (Self::Token { .. }, Some(_)) => Err(Rule::OutsideScope),
            (Self::Token { .. } | Self::Password { .. }, _) => Err(Rule::SessionRequired),
        }
    }
}

impl PendingStep {
    pub(super) fn rule(self) -> Rule {
        match self {
            Self::Setup => Rule::SetupRequired,
            Self::Verification => Rule::VerificationRequired,
        }
    }
}
