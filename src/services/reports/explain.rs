//! "Why can, or can't, this account do that?", answered by the real decision.

use std::sync::Arc;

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
use crate::types::{
    AccountId, Did, Handle, IncidentId, RepositoryId, RepositoryName, RoleName, SessionId, Set,
    Term, Timestamp, Username, text_enum,
};

text_enum! {
    Verb {
        Pull = "pull",
        Push = "push",
        /// An incident's state and list of recordings.
        Read = "read",
        /// An incident's ciphertext.
        Download = "download",
        Record = "record",
        Share = "share",
        Delete = "delete",
    }
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Question {
    /// A username, a DID or a handle. Left out, the question is about someone who is not signed in.
    pub account: Option<Subject>,
    /// For a route of the gate, an HTTP method.
    pub action: Term,
    /// `repository:<name>`, `incident:<ID>`, `gate:<path or URL>` or `object:<object>`.
    #[schema(example = "repository:alice/app")]
    pub resource: String,
    /// For an object: the one resource whose roles count too.
    pub on: Option<Term>,
    /// For the gate: asks about a trusted issuer's token with these scopes, and not about a session.
    pub scope: Option<String>,
}

#[derive(Serialize, ToSchema)]
pub struct Explanation {
    pub allowed: bool,
    pub rule: &'static str,
    pub reason: &'static str,
    /// The grant, crew record or barred record that decided.
    pub grant_id: Option<String>,
    /// Of the account's last-proved session. With none, as if it had just given its password.
    pub trust: Option<Trust>,
    /// For the gate: the routes that apply, each with its rule.
    pub demands: Vec<String>,
    /// For the gate: the simple rules among those that the account fails.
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

#[derive(sqlx::FromRow)]
pub(super) struct Someone {
    id: AccountId,
    pub username: Username,
    role: Role,
    did: Option<Did>,
    handle: Option<Handle>,
}

impl Someone {
    /// With an account that no record names, as a DID gets at its first sign-in.
    pub fn new(did: Option<Did>) -> Result<Self> {
        Ok(Self {
            id: AccountId::generate(),
            username: "anybody".parse()?,
            role: Role::User,
            did,
            handle: None,
        })
    }

    /// With no scope and no gate in their way. It is only ever decided on, never permitted.
    pub fn at_their_fullest(self) -> Actor {
        self.signed_in(Set::default(), Assurance::new(AuthMethod::Password, Timestamp::LONG_AGO))
    }

    fn signed_in(self, roles: Set<RoleName>, assurance: Assurance) -> Actor {
        let Self { id: account_id, username, role, did, handle } = self;
        let (id, carrier) = (SessionId::generate(), Carrier::Bearer);
        let credential =
            Credential::Session { id, carrier, pending_step: None, proved_at: None, network: 0 };
        Actor::Account(Arc::new(Principal {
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
    /// Also gives whether their account, if they have one, is active.
    async fn actor_for(&self, permit: &Permit<can::Audit>, who: Subject) -> Result<(Actor, bool)> {
        let account = match self.hold.pin(who).await? {
            Subject::Account(username) => self.identity.find(&username).await?,
            Subject::Did(did) => match self.identity.find_by_did(&did).await? {
                Some(account) => account,
                None => {
                    let assurance = Assurance::for_did(AuthMethod::Pds, self.context.now());
                    return Ok((
                        Someone::new(Some(did))?.signed_in(Set::default(), assurance),
                        true,
                    ));
                }
            },
            _ => return Err(Error::invalid("account: must be a username, a DID or a handle")),
        };
        let Account { id, username, role, did, handle, roles, account_state, .. } = account;
        let assurance = self.identity.assurance_of(permit, &id).await?;
        let actor = Someone { id, username, role, did, handle }.signed_in(roles, assurance);
        Ok((actor, account_state == AccountState::Active))
    }

    pub async fn explain(&self, permit: &Permit<can::Audit>, ask: Question) -> Result<Explanation> {
        let (actor, is_active) = match ask.account.clone() {
            Some(who) => self.actor_for(permit, who).await?,
            None => (Actor::Anonymous, true),
        };
        let verb = || ask.action.parse().map_err(|why| Error::invalid(format!("action: {why}")));
        let trust = actor.assurance().map(|it| it.trust(self.context.now()));
        let (name, explanation) = match ask.resource.trim().split_once(':') {
            Some(("repository", name)) => (
                name.to_owned(),
                Explanation {
                    trust,
                    ..self.on_repository(&actor, verb()?, name.parse()?).await?.into()
                },
            ),
            Some(("incident", id)) => (
                id.to_owned(),
                Explanation {
                    trust,
                    ..self.on_incident(&actor, verb()?, id.parse()?).await?.into()
                },
            ),
            Some(("gate", url)) => self.at_route(actor, url, &ask).await?,
            Some(("object", object)) => self.on_object(actor, object.trim().parse()?, &ask).await?,
            _ => {
                let kinds =
                    "repository:<name>, incident:<ID>, gate:<path or URL> or object:<object>";
                return Err(Error::invalid(format!("resource: must be {kinds}")));
            }
        };
        let who = ask.account.map_or("anonymous".to_owned(), |who| who.to_string());
        let entry = Entry::allowed(permit, Action::PolicyExplain);
        self.context.audit.record_batched(entry.detail(format!("{who} {} {name}", ask.action)));
        Ok(if is_active { explanation } else { INACTIVE })
    }

    pub(super) async fn on_repository(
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
        // A name with nothing at it is explained as it will be after its first push.
        let unborn = Repository { id: RepositoryId::generate(), visibility: Visibility::Hold };
        facts.repository.get_or_insert(unborn);
        Ok(action.decide(actor, &facts, self.context.now()))
    }

    /// As its owner if the account is that, and otherwise as a trusted contact.
    pub(super) async fn on_incident(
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
