//! The kinds of caller that the policy can decide about.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::{
    Assurance, Carrier, Credential, PendingStep, Principal, Role, Rule, Scope, Scopes, Sealed,
};
use crate::types::{
    AccountId, Did, IncidentId, LinkId, RoleName, SessionId, Set, Timestamp, TokenId, Username,
};

#[derive(Clone, Debug)]
pub enum Actor {
    Anonymous,
    /// An operator running a command on the server's machine. Only `cli` can construct this actor.
    Host(#[expect(dead_code, reason = "it only restricts construction")] Sealed<HostAccess>),
    /// The server doing one kind of background work. Only `app` can construct this actor.
    System(Sealed<Task>),
    /// An account, with a session, an access token or a registry password.
    Account(Sealed<Principal>),
    /// An account with a registry token, which is limited to the repositories in its scopes.
    RegistryClient(Sealed<Principal>, Arc<Scopes>),
    /// Anyone who has a valid viewer link.
    Viewer(Sealed<Link>),
    /// Another ATProto service, acting for a user with a service token.
    Service(Sealed<Delegator>),
    /// The bearer of a JWT at the gate. Every service behind the gate sees these JWTs, so a guest
    /// must not get the powers of the account that it names.
    Guest(Sealed<Guest>),
}

/// Evidence that the process can read the data folder, and so could change the database directly.
#[derive(Clone, Debug)]
pub struct HostAccess;

/// A kind of background work. The table in `abilities.rs` lists what each task may do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Task {
    Alerting,
    AuditCheck,
    Cleanup,
    Collection,
    EvidenceDeletion,
    KeyRotation,
    Publishing,
    Startup,
}

#[derive(Clone, Debug)]
pub struct Guest {
    pub did: Option<Did>,
    pub account: Option<(AccountId, Username)>,
    pub roles: Set<RoleName>,
    /// The scopes that the JWT's issuer granted. `None` if the user signed the JWT with their own
    /// key, in which case its claimed scopes are ignored.
    pub scopes: Option<BTreeSet<String>>,
    pub assurance: Assurance,
    /// The session that the JWT belongs to, if Purser issued the JWT.
    pub session: Option<Sealed<Principal>>,
}

/// The user on whose behalf a service token was issued.
#[derive(Clone, Debug)]
pub struct Delegator {
    pub did: Did,
    /// The active account that the DID is linked to, if any.
    pub account: Option<(AccountId, Username)>,
    pub expires_at: Timestamp,
    pub assurance: Assurance,
}

#[derive(Clone, Debug)]
pub struct Link {
    pub id: LinkId,
    pub incident_id: IncidentId,
    /// Whether the link also gives access to streams that are still being recorded.
    pub live: bool,
}

impl Actor {
    /// Returns the account that presented its own credential.
    pub fn principal(&self) -> Option<&Principal> {
        match self {
            Self::Account(principal) | Self::RegistryClient(principal, _) => Some(principal),
            Self::Anonymous
            | Self::Host(_)
            | Self::System(_)
            | Self::Viewer(_)
            | Self::Service(_)
            | Self::Guest(_) => None,
        }
    }

    pub fn account_id(&self) -> Option<&AccountId> {
        self.principal().map(|principal| &principal.account_id)
    }

    /// Like [`Self::principal`], but also returns the session of a gate JWT that Purser issued.
    pub fn own_principal(&self) -> Option<&Principal> {
        match self {
            Self::Account(principal) | Self::RegistryClient(principal, _) => Some(principal),
            Self::Guest(guest) => guest.session.as_deref(),
            Self::Anonymous
            | Self::Host(_)
            | Self::System(_)
            | Self::Viewer(_)
            | Self::Service(_) => None,
        }
    }

    pub fn is_contact_only(&self) -> bool {
        self.own_principal().is_some_and(|principal| principal.role == Role::Contact)
    }

    /// Returns the actor's account, including an account that a service token or a JWT only names.
    pub fn named_account(&self) -> Option<(&AccountId, &Username)> {
        match self {
            Self::Account(principal) | Self::RegistryClient(principal, _) => {
                Some((&principal.account_id, &principal.username))
            }
            Self::Service(delegator) => delegator.account.as_ref().map(|(id, name)| (id, name)),
            Self::Guest(guest) => guest.account.as_ref().map(|(id, name)| (id, name)),
            Self::Anonymous | Self::Host(_) | Self::System(_) | Self::Viewer(_) => None,
        }
    }

    pub fn named_account_id(&self) -> Option<&AccountId> {
        self.named_account().map(|(id, _)| id)
    }

    pub fn assurance(&self) -> Option<Assurance> {
        match self {
            Self::Account(principal) | Self::RegistryClient(principal, _) => {
                Some(principal.assurance)
            }
            Self::Service(delegator) => Some(delegator.assurance),
            Self::Guest(guest) => Some(guest.assurance),
            Self::Anonymous | Self::Host(_) | Self::System(_) | Self::Viewer(_) => None,
        }
    }

    /// Returns the gate roles that an admin assigned to the actor's account.
    pub fn roles(&self) -> impl Iterator<Item = &RoleName> {
        let assigned = match self {
            Self::Account(principal) | Self::RegistryClient(principal, _) => Some(&principal.roles),
            Self::Guest(guest) => Some(&guest.roles),
            Self::Anonymous
            | Self::Host(_)
            | Self::System(_)
            | Self::Viewer(_)
            | Self::Service(_) => None,
        };
        assigned.into_iter().flat_map(|roles| roles.iter())
    }

    pub fn did(&self) -> Option<&Did> {
        match self {
            Self::Account(principal) | Self::RegistryClient(principal, _) => principal.did.as_ref(),
            Self::Service(delegator) => Some(&delegator.did),
            Self::Guest(guest) => guest.did.as_ref(),
            Self::Anonymous | Self::Host(_) | Self::System(_) | Self::Viewer(_) => None,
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

    pub fn pending_step(&self) -> Option<PendingStep> {
        match self.principal()?.credential {
            Credential::Session { pending_step, .. } => pending_step,
            Credential::Token { .. } | Credential::Password { .. } => None,
        }
    }

    /// Returns the access token's ID if the token may see only the incidents that it opened, that
    /// is, if it lacks the `incidents:read` scope.
    pub fn capture_device(&self) -> Option<&TokenId> {
        self.token_id().filter(|_| self.verified(Some(&Scope::IncidentsRead)).is_err())
    }

    /// Replaces a registry token with the credential that the token was issued for.
    pub fn behind_registry_token(&self) -> Self {
        match self {
            Self::RegistryClient(principal, _) => Self::Account(principal.clone()),
            Self::Anonymous
            | Self::Host(_)
            | Self::System(_)
            | Self::Viewer(_)
            | Self::Account(_)
            | Self::Service(_)
            | Self::Guest(_) => self.clone(),
        }
    }

    /// Replaces a gate JWT that Purser issued with the JWT's session. This is for the few actions that
    /// accept a JWT in place of a session, such as signing out.
    pub fn behind_jwt(&self) -> Self {
        match self {
            Self::Guest(guest) => guest.session.clone().map_or_else(|| self.clone(), Self::Account),
            Self::Anonymous
            | Self::Host(_)
            | Self::System(_)
            | Self::Viewer(_)
            | Self::Account(_)
            | Self::RegistryClient(..)
            | Self::Service(_) => self.clone(),
        }
    }

    /// Returns the account if it presented a session with no pending step, or an access token that
    /// has `scope`. Most rules start here, and so deny every other kind of actor.
    pub(super) fn verified(&self, scope: Option<&Scope>) -> Result<&Principal, Rule> {
        match self {
            Self::Account(principal) => principal.credential.check(scope).map(|()| &**principal),
            Self::Anonymous
            | Self::Host(_)
            | Self::System(_)
            | Self::Viewer(_)
            | Self::RegistryClient(..)
            | Self::Service(_)
            | Self::Guest(_) => Err(self.wrong_kind()),
        }
    }

    /// Returns the rule that denies an ability which is not meant for this kind of actor.
    pub(super) fn wrong_kind(&self) -> Rule {
        match self {
            Self::Anonymous | Self::Host(_) | Self::Viewer(_) => Rule::NotSignedIn,
            Self::System(_) => Rule::OutsideTask,
            Self::Account(_) | Self::RegistryClient(..) | Self::Service(_) | Self::Guest(_) => {
                Rule::SessionRequired
            }
        }
    }
}
