//! Who is asking, and with what.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::{Assurance, Rule, Scope, Scopes};
use crate::types::{
    AccountId, Did, Handle, IncidentId, LinkId, RoleName, SessionId, Set, Timestamp, TokenId,
    Username, text_enum,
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
    /// Someone with a JWT for the gate, whoever signed it. Guarded services see such tokens, so it
    /// has no [`Principal`] either.
    Guest(Arc<Guest>),
}

#[derive(Clone, Debug)]
pub struct Guest {
    pub did: Option<Did>,
    pub account: Option<(AccountId, Username)>,
    pub roles: Set<RoleName>,
    /// What its issuer claims for it; `None` if it signed for itself.
    pub scopes: Option<BTreeSet<String>>,
    pub assurance: Assurance,
    /// For a JWT of Purser's own: its family, which is a session.
    pub session: Option<Arc<Principal>>,
}

/// Whom a service token speaks for.
#[derive(Debug)]
pub struct Delegator {
    pub did: Did,
    /// The active account that the DID is linked to, if any.
    pub account: Option<(AccountId, Username)>,
    /// When the token runs out.
    pub until: Timestamp,
    pub assurance: Assurance,
}

#[derive(Debug)]
pub struct Link {
    pub id: LinkId,
    pub incident_id: IncidentId,
    pub live: bool,
}

/// An active account, and the live credential that it presented.
#[derive(Clone, Debug)]
pub struct Principal {
    pub account_id: AccountId,
    pub username: Username,
    pub role: Role,
    pub did: Option<Did>,
    /// As of its last sign-in with the DID. It never lets anyone in.
    pub handle: Option<Handle>,
    /// The gate's, as an admin assigned them.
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
        /// When it last proved a factor; `None` if its password is all that there is to prove.
        proved_at: Option<Timestamp>,
        /// A tag for the network that it is on.
        network: i64,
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
        /// Through its JWTs and refresh tokens, and never by itself.
        Jwt = "jwt",
    }
}

/// What a session must still do before it acts as its account.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PendingStep {
    Setup,
    Verification,
}

impl Actor {
    pub fn principal(&self) -> Option<&Principal> {
        match self {
            Self::Anonymous | Self::Host | Self::Viewer(_) | Self::Service(_) | Self::Guest(_) => {
                None
            }
            Self::Account(principal) | Self::RegistryClient(principal, _) => Some(principal),
        }
    }

    pub fn account_id(&self) -> Option<&AccountId> {
        self.principal().map(|principal| &principal.account_id)
    }

    /// Also the one behind a JWT of Purser's own.
    pub fn own_principal(&self) -> Option<&Principal> {
        match self {
            Self::Guest(guest) => guest.session.as_deref(),
            other => other.principal(),
        }
    }

    /// Also the account that a service token or a JWT speaks for.
    pub fn named_account(&self) -> Option<(&AccountId, &Username)> {
        match self {
            Self::Service(delegator) => delegator.account.as_ref().map(|(id, name)| (id, name)),
            Self::Guest(guest) => guest.account.as_ref().map(|(id, name)| (id, name)),
            other => other.principal().map(|it| (&it.account_id, &it.username)),
        }
    }

    pub fn account_behind(&self) -> Option<&AccountId> {
        self.named_account().map(|(id, _)| id)
    }

    pub fn assurance(&self) -> Option<Assurance> {
        match self {
            Self::Service(delegator) => Some(delegator.assurance),
            Self::Guest(guest) => Some(guest.assurance),
            other => other.principal().map(|principal| principal.assurance),
        }
    }

    /// The gate's roles that its account was assigned.
    pub fn roles(&self) -> impl Iterator<Item = &RoleName> {
        let assigned = match self {
            Self::Guest(guest) => Some(&guest.roles),
            other => other.principal().map(|principal| &principal.roles),
        };
        assigned.into_iter().flat_map(|roles| roles.iter())
    }

    pub fn did(&self) -> Option<&Did> {
        match self {
            Self::Service(delegator) => Some(&delegator.did),
            Self::Guest(guest) => guest.did.as_ref(),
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
    pub fn pending_step(&self) -> Option<PendingStep> {
        match self.principal()?.credential {
            Credential::Session { pending_step, .. } => pending_step,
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

    /// The session that a JWT belongs to, for the few rules that let a JWT stand in for one.
    pub fn behind_jwt(&self) -> Self {
        match self {
            Self::Guest(guest) if let Some(session) = &guest.session => {
                Self::Account(session.clone())
            }
            other => other.clone(),
        }
    }

    /// The account, if it came with a fully verified session or with a token that has `scope`.
    pub(super) fn verified(&self, scope: Option<&Scope>) -> Result<&Principal, Rule> {
        let principal = match self {
            Self::Account(principal) => principal,
            Self::Anonymous | Self::Host | Self::Viewer(_) => return Err(Rule::NotSignedIn),
            Self::RegistryClient(..) | Self::Service(_) | Self::Guest(_) => {
                return Err(Rule::SessionRequired);
            }
        };
        match (&principal.credential, scope) {
            (Credential::Session { pending_step: None, .. }, _) => Ok(principal),
            (Credential::Session { pending_step: Some(pending_step), .. }, _) => {
                Err(pending_step.rule())
            }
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

impl PendingStep {
    pub(super) fn rule(self) -> Rule {
        match self {
            Self::Setup => Rule::SetupRequired,
            Self::Verification => Rule::VerificationRequired,
        }
    }
}
