//! Who is asking, and with what.

use std::sync::Arc;

use super::{Rule, Scope, Scopes};
use crate::types::{
    AccountId, Did, Handle, IncidentId, LinkId, SessionId, Timestamp, TokenId, Username, text_enum,
};

text_enum! {
    Role {
        User = "user",
        Auditor = "auditor",
        Admin = "admin",
    }
}

#[derive(Clone, Debug)]
pub enum Actor {
    Anonymous,
    /// The server itself, or a command run by someone who can read its data folder.
    Host,
    Account(Arc<Principal>),
    /// An account behind a registry JWT, which reaches only the repositories that it lists.
    RegistryClient(Arc<Principal>, Arc<Scopes>),
    /// Whoever holds a live viewer link.
    Viewer(Arc<Link>),
    /// Another front end, acting for someone by a service token. It has no [`Principal`], so only
    /// the rules that name it let it in.
    Service(Arc<Delegator>),
}

/// Whom a service token speaks for.
#[derive(Debug)]
pub struct Delegator {
    pub did: Did,
    /// The active account that the DID is linked to, if any.
    pub account: Option<(AccountId, Username)>,
    /// When the token runs out.
    pub until: Timestamp,
}

#[derive(Debug)]
pub struct Link {
    pub id: LinkId,
    pub incident_id: IncidentId,
    pub live: bool,
}

/// An active account, and the live credential that it presented.
#[derive(Debug)]
pub struct Principal {
    pub account_id: AccountId,
    pub username: Username,
    pub role: Role,
    pub did: Option<Did>,
    /// As of its last sign-in with the DID. It never lets anyone in.
    pub handle: Option<Handle>,
    pub credential: Credential,
}

#[derive(Debug)]
pub enum Credential {
    Session {
        id: SessionId,
        carrier: Carrier,
        gate: Option<Gate>,
        /// When it last proved a factor; `None` if its password is all that there is to prove.
        proved_at: Option<Timestamp>,
    },
    Token {
        id: TokenId,
        scopes: Scopes,
    },
    /// Given to `docker login` by an account that needs no second factor.
    Password {
        epoch: i64,
    },
}

text_enum! {
    /// How a session is presented. Each is accepted only where it belongs.
    Carrier {
        Bearer = "bearer",
        PortalCookie = "portal_cookie",
        DashboardCookie = "dashboard_cookie",
    }
}

/// What a session must still do before it acts as its account.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Gate {
    Setup,
    Verification,
}

impl Actor {
    pub fn principal(&self) -> Option<&Principal> {
        match self {
            Self::Anonymous | Self::Host | Self::Viewer(_) | Self::Service(_) => None,
            Self::Account(principal) | Self::RegistryClient(principal, _) => Some(principal),
        }
    }

    pub fn account_id(&self) -> Option<&AccountId> {
        self.principal().map(|principal| &principal.account_id)
    }

    /// Also the account that a service token speaks for.
    pub fn account_behind(&self) -> Option<&AccountId> {
        match self {
            Self::Service(delegator) => delegator.account.as_ref().map(|(id, _)| id),
            other => other.account_id(),
        }
    }

    pub fn did(&self) -> Option<&Did> {
        match self {
            Self::Service(delegator) => Some(&delegator.did),
            other => other.principal()?.did.as_ref(),
        }
    }

    pub fn session_id(&self) -> Option<&SessionId> {
        match &self.principal()?.credential {
            Credential::Session { id, .. } => Some(id),
            Credential::Token { .. } | Credential::Password { .. } => None,
        }
    }

    pub fn token_id(&self) -> Option<&TokenId> {
        match &self.principal()?.credential {
            Credential::Token { id, .. } => Some(id),
            Credential::Session { .. } | Credential::Password { .. } => None,
        }
    }

    pub fn carrier(&self) -> Option<Carrier> {
        match self.principal()?.credential {
            Credential::Session { carrier, .. } => Some(carrier),
            Credential::Token { .. } | Credential::Password { .. } => None,
        }
    }

    /// What the session must still do, if it is one.
    pub fn gate(&self) -> Option<Gate> {
        match self.principal()?.credential {
            Credential::Session { gate, .. } => gate,
            Credential::Token { .. } | Credential::Password { .. } => None,
        }
    }

    /// The token, unless it may read evidence as its account does.
    pub fn capture_device(&self) -> Option<&TokenId> {
        self.token_id().filter(|_| self.verified(Some(&Scope::IncidentsRead)).is_err())
    }

    /// The actor as it is without a registry JWT's narrowing.
    pub fn behind_registry_token(&self) -> Self {
        match self {
            Self::RegistryClient(principal, _) => Self::Account(principal.clone()),
            other => other.clone(),
        }
    }

    /// The account, if it came with a fully verified session or with a token that has `scope`.
    pub(super) fn verified(&self, scope: Option<&Scope>) -> Result<&Principal, Rule> {
        let principal = match self {
            Self::Account(principal) => principal,
            Self::Anonymous | Self::Host | Self::Viewer(_) => return Err(Rule::NotSignedIn),
            Self::RegistryClient(..) | Self::Service(_) => return Err(Rule::SessionRequired),
        };
        match (&principal.credential, scope) {
            (Credential::Session { gate: None, .. }, _) => Ok(principal),
            (Credential::Session { gate: Some(gate), .. }, _) => Err(gate.rule()),
            (Credential::Token { scopes, .. }, Some(scope)) if scopes.contains(scope) => {
                Ok(principal)
            }
            (Credential::Token { .. }, Some(_)) => Err(Rule::OutsideScope),
            (Credential::Token { .. } | Credential::Password { .. }, _) => {
                Err(Rule::SessionRequired)
            }
        }
    }
}

impl Gate {
    pub(super) fn rule(self) -> Rule {
        match self {
            Self::Setup => Rule::SetupRequired,
            Self::Verification => Rule::VerificationRequired,
        }
    }
}
