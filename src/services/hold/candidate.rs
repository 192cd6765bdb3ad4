//! Stand-ins for people who are not making the request, so that the real policy can say what they may do.

use super::{Hold, Person, Subject};
use crate::error::Result;
use crate::policy::{Actor, Assurance, AuthMethod, Carrier, Credential, Principal, Role, Standing};
use crate::services::identity::{Account, AccountState};
use crate::services::seal;
use crate::types::{AccountId, Did, Handle, HandleStatus, SessionId, Set, Timestamp, Username};

/// A real or hypothetical account. Use its actor only to evaluate the policy, never to obtain a permit.
#[derive(Clone, sqlx_macros::FromRow)]
pub struct Candidate {
    pub id: AccountId,
    pub username: Username,
    pub role: Role,
    pub did: Option<Did>,
    pub handle: Option<Handle>,
}

/// The person that a subject names, with the standing that a request of theirs would have.
pub struct Appraisal {
    pub actor: Actor,
    pub standing: std::sync::Arc<Standing>,
    /// `None` for a pattern, and for a DID that has no account.
    pub account: Option<Account>,
}

impl Appraisal {
    pub fn is_inactive(&self) -> bool {
        self.account.as_ref().is_some_and(|it| it.account_state != AccountState::Active)
    }
}

impl Candidate {
    /// Returns a hypothetical account that no grant or crew record names by ID, like the account
    /// that a DID gets at its first sign-in.
    pub fn new(did: Option<Did>) -> Result<Self> {
        Ok(Self {
            id: AccountId::generate(),
            username: "anybody".parse()?,
            role: Role::User,
            did,
            handle: None,
        })
    }

    pub fn of(Account { id, username, role, did, handle, .. }: &Account) -> Self {
        Self {
            id: id.clone(),
            username: username.clone(),
            role: *role,
            did: did.clone(),
            handle: handle.clone(),
        }
    }

    /// Returns an actor for this account with no scope limits and no pending second factor.
    pub fn into_unrestricted_actor(self) -> Actor {
        Actor::Account(seal(self.into_principal()))
    }

    pub fn into_principal(self) -> Principal {
        let Self { id: account_id, username, role, did, handle } = self;
        let (id, carrier) = (SessionId::generate(), Carrier::Bearer);
        let credential =
            Credential::Session { id, carrier, pending_step: None, proved_at: None, network: 0 };
        let assurance = Assurance::new(AuthMethod::Password, Timestamp::LONG_AGO);
        Principal {
            account_id,
            username,
            role,
            did,
            handle,
            roles: Set::default(),
            credential,
            assurance,
        }
    }
}

impl Hold {
    /// Checks no permit, so the caller must already have authorized the request.
    pub async fn appraise(&self, subject: &Subject) -> Result<Appraisal> {
        let (account, did) = match self.pin(subject.clone()).await? {
            Subject::Account(name) => (Some(self.identity.find(&name).await?), None),
            Subject::Did(did) => (self.identity.find_by_did(&did).await?, Some(did)),
            Subject::Handle(_) | Subject::Pattern(_) => (None, None),
        };
        let candidate =
            account.as_ref().map_or_else(|| Candidate::new(did), |it| Ok(Candidate::of(it)))?;
        let actor = candidate.into_unrestricted_actor();
        let standing = match subject {
            Subject::Pattern(pattern) => {
                let handle = pattern.example().map_or(HandleStatus::None, HandleStatus::Verified);
                self.standing_of(Person {
                    account_id: actor.account_id().cloned(),
                    did: None,
                    handle,
                })
                .await?
            }
            _ => self.standing(&actor).await?,
        };
        Ok(Appraisal { actor, standing, account })
    }
}
