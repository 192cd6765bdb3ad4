//! Explains why an account can or cannot perform an action, by running the real access policy.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::Reports;
use crate::error::{Error, Result};
use crate::platform::audit::{Action, Entry};
use crate::policy::{
    Ability, Actor, Assurance, AuthMethod, Carrier, Credential, Decision, Permit, Principal,
    Repository, RepositoryAction, Role, Trust, Visibility, can,
};
use crate::services::hold::Subject;
use crate::services::identity::{Account, AccountState};
use crate::services::seal;
use crate::types::{
    AccountId, Did, Handle, IncidentId, RepositoryId, RepositoryName, RoleName, SessionId, Set,
    Term, Timestamp, Username, text_enum,
};

text_enum! {
    Verb {
        Pull = "pull",
        Push = "push",
        /// Read an incident's state and its list of recordings.
        Read = "read",
        /// Download an incident's ciphertext.
        Download = "download",
        Record = "record",
        Share = "share",
        Delete = "delete",
    }
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Question {
    /// A username, a DID or a handle. If omitted, the question is about an anonymous caller.
    pub account: Option<Subject>,
    /// The action to explain. For a `gate:` resource, this is an HTTP method.
    pub action: Term,
    /// `repository:<name>`, `incident:<ID>`, `gate:<path or URL>` or `object:<object>`.
    #[schema(example = "repository:alice/app")]
    pub resource: String,
    /// For an `object:` question: a resource whose role assignments also count.
    pub on: Option<Term>,
    /// For gate questions: evaluate a trusted issuer's token with these scopes instead of a
    /// session.
    pub scope: Option<String>,
}

#[derive(Serialize, ToSchema)]
pub struct Explanation {
    pub allowed: bool,
    pub rule: &'static str,
    pub reason: &'static str,
    /// The ID of the grant, crew record or barred-list record that determined the result.
    pub grant_id: Option<String>,
    /// The trust of the account's most recently authenticated session. If the account has no
    /// session, the trust that it would have just after entering its password.
    pub trust: Option<Trust>,
    /// For gate questions: the matching routes, each with its rule.
    pub demands: Vec<String>,
    /// For gate questions: the individual conditions in those routes' rules that the account fails.
    pub unmet: Vec<String>,
}

const INACTIVE: Explanation = Explanation {
    allowed: false,
    rule: "inactive_account",
    reason: "the account is not active, so none of its credentials works",
    grant_id: None,
    trust: None,
    demands: Vec::new(),
    unmet: Vec::new(),
};

impl From<Decision> for Explanation {
    fn from(Decision { rule, record_id, .. }: Decision) -> Self {
        Self {
            allowed: rule.allows(),
            rule: rule.name(),
            reason: rule.reason(),
            grant_id: record_id,
            ..INACTIVE
        }
    }
}

/// A real or hypothetical account to evaluate the access policy for.
#[derive(sqlx_macros::FromRow)]
pub(super) struct Candidate {
    id: AccountId,
    pub username: Username,
    role: Role,
    did: Option<Did>,
    handle: Option<Handle>,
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

    /// Returns an actor for this account with no scope limits and no pending second factor. Use the
    /// actor only to evaluate the policy, never to obtain a permit.
    pub fn into_unrestricted_actor(self) -> Actor {
        self.signed_in(Set::default(), Assurance::new(AuthMethod::Password, Timestamp::LONG_AGO))
    }

    fn signed_in(self, roles: Set<RoleName>, assurance: Assurance) -> Actor {
        let Self { id: account_id, username, role, did, handle } = self;
        let (id, carrier) = (SessionId::generate(), Carrier::Bearer);
        let credential =
            Credential::Session { id, carrier, pending_step: None, proved_at: None, network: 0 };
        Actor::Account(seal(Principal {
            account_id,
            username,
            role,
            did,
            handle,
            roles,
            credential,
            assurance,
        }))
    }
}

impl Reports {
    /// Builds the actor that a question is about. Also returns whether the actor's account is
    /// active, which is `true` for a DID without an account.
    async fn actor_for(&self, permit: &Permit<can::Audit>, who: Subject) -> Result<(Actor, bool)> {
        let account = match self.hold.pin(who).await? {
            Subject::Account(username) => self.identity.find(&username).await?,
            Subject::Did(did) => match self.identity.find_by_did(&did).await? {
                Some(account) => account,
                None => {
                    let assurance = Assurance::for_did(AuthMethod::Pds, self.context.now());
                    return Ok((
                        Candidate::new(Some(did))?.signed_in(Set::default(), assurance),
                        true,
                    ));
                }
            },
            _ => return Err(Error::invalid("account: must be a username, a DID or a handle")),
        };
        let Account { id, username, role, did, handle, roles, account_state, .. } = account;
        let assurance = self.identity.assurance_of(permit, &id).await?;
        let actor = Candidate { id, username, role, did, handle }.signed_in(roles, assurance);
        Ok((actor, account_state == AccountState::Active))
    }

    pub async fn explain(
        &self,
        permit: &Permit<can::Audit>,
        question: Question,
    ) -> Result<Explanation> {
        let (actor, is_active) = match question.account.clone() {
            Some(who) => self.actor_for(permit, who).await?,
            None => (Actor::Anonymous, true),
        };
        let verb =
            || question.action.parse().map_err(|why| Error::invalid(format!("action: {why}")));
        let trust = actor.assurance().map(|it| it.trust(self.context.now()));
        let (name, explanation) = match question.resource.trim().split_once(':') {
            Some(("repository", name)) => (
                name.to_owned(),
                Explanation {
                    trust,
                    ..self.decide_on_repository(&actor, verb()?, name.parse()?).await?.into()
                },
            ),
            Some(("incident", id)) => (
                id.to_owned(),
                Explanation {
                    trust,
                    ..self.decide_on_incident(&actor, verb()?, id.parse()?).await?.into()
                },
            ),
            Some(("gate", url)) => self.explain_route(actor, url, &question).await?,
            Some(("object", object)) => {
                self.explain_object(actor, object.trim().parse()?, &question).await?
            }
            _ => {
                let kinds =
                    "repository:<name>, incident:<ID>, gate:<path or URL> or object:<object>";
                return Err(Error::invalid(format!("resource: must be {kinds}")));
            }
        };
        let who = question.account.map_or("anonymous".to_owned(), |who| who.to_string());
        let entry = Entry::allowed(permit, Action::PolicyExplain);
        self.context
            .audit
            .record_batched(entry.detail(format!("{who} {} {name}", question.action)));
        Ok(if is_active { explanation } else { INACTIVE })
    }

    pub(super) async fn decide_on_repository(
        &self,
        actor: &Actor,
        verb: Verb,
        name: RepositoryName,
    ) -> Result<Decision> {
        let action = match verb {
            Verb::Pull => RepositoryAction::Pull,
            Verb::Push => RepositoryAction::Push,
            Verb::Delete => RepositoryAction::Delete,
            _ => return Err(Error::invalid("action: for a repository, pull, push or delete")),
        };
        let mut facts = self.hold.repository_facts(actor, name).await?;
        // Evaluate a nonexistent repository as it would be after its first push.
        let future_repository =
            Repository { id: RepositoryId::generate(), visibility: Visibility::Hold };
        facts.repository.get_or_insert(future_repository);
        Ok(action.decide(actor, &facts, self.context.now()))
    }

    /// Evaluates an action on an incident: as the owner if the actor owns the incident, otherwise
    /// as a trusted contact.
    pub(super) async fn decide_on_incident(
        &self,
        actor: &Actor,
        verb: Verb,
        id: IncidentId,
    ) -> Result<Decision> {
        let decide = match verb {
            Verb::Read => can::ReadMetadata::decide,
            Verb::Download => can::ReadCiphertext::decide,
            Verb::Record => can::AddEvidence::decide,
            Verb::Share => can::ShareIncident::decide,
            Verb::Delete => can::DeleteIncident::decide,
            Verb::Pull | Verb::Push => {
                let message = "action: for an incident, read, download, record, share or delete";
                return Err(Error::invalid(message));
            }
        };
        let mut facts = self.evidence.facts(id).await?;
        if facts.owner_id.as_ref() != actor.account_id() {
            facts = self.sharing.contact_facts(actor, facts.incident_id).await?;
        }
        Ok(decide(actor, &facts, self.context.now()))
    }
}
