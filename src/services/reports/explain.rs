//! Explains why an account can or cannot perform an action, by running the real access policy.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::Reports;
use super::explain_image::{CredentialVerdict, Judged};
use crate::error::{Error, Result};
use crate::platform::audit::{Action, Entry, Filter, Outcome, Recorded};
use crate::policy::{
    Ability, Actor, Assurance, AuthMethod, Decision, Permit, Principal, Rule, Trust, can,
};
use crate::services::hold::{Candidate, Subject};
use crate::services::identity::{Account, AccountState};
use crate::services::seal;
use crate::types::{Cursor, IncidentId, PageRequest, Term, TokenId, text_enum};

const RECENT_REFUSALS: usize = 10;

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
    /// `repository:<image>`, `incident:<ID>`, `gate:<path or URL>` or `object:<object>`. An image is named as
    /// for `docker pull`, and may have a host, a tag and a digest. The first two prefixes are optional.
    #[schema(example = "repository:alice/app")]
    pub resource: String,
    /// For an `object:` question: a resource whose role assignments also count.
    pub on: Option<Term>,
    /// For gate questions: evaluate a trusted issuer's token with these scopes instead of a
    /// session.
    pub scope: Option<String>,
    /// For an image: judge only this access token of the account.
    pub token_id: Option<TokenId>,
    /// For a push: the bytes that it would add. Defaults to 1000, about the smallest possible image.
    pub size: Option<u64>,
}

#[derive(Serialize, ToSchema)]
#[schema(as = ExplainedDecision)]
pub struct Answer {
    #[serde(flatten)]
    pub explanation: Explanation,
    /// The resource as it was understood, with its prefix.
    pub resource: String,
    /// For an image: what was judged, and whether it exists.
    pub image: Option<Judged>,
    /// For an image: how each of the account's registry credentials would fare.
    pub credentials: Vec<CredentialVerdict>,
    pub notes: Vec<String>,
    /// The account's latest denials in the audit log, newest first.
    pub recent_refusals: Vec<Recorded>,
}

impl Answer {
    pub(super) fn new(resource: String, explanation: Explanation) -> Self {
        let (credentials, notes, recent_refusals) = Default::default();
        Self { explanation, resource, image: None, credentials, notes, recent_refusals }
    }
}

#[derive(Serialize, ToSchema)]
pub struct Explanation {
    pub allowed: bool,
    pub rule: &'static str,
    pub reason: &'static str,
    /// The ID of the grant, membership, crew record or barred-list record that determined the result.
    pub grant_id: Option<String>,
    /// The trust of the account's most recently authenticated session. If the account has no
    /// session, the trust that it would have just after entering its password.
    pub trust: Option<Trust>,
    /// For gate questions: the matching routes, each with its rule.
    pub demands: Vec<String>,
    /// For gate questions: the individual conditions in those routes' rules that the account fails.
    pub unmet: Vec<String>,
}

impl From<Decision> for Explanation {
    fn from(Decision { rule, record_id, .. }: Decision) -> Self {
        Self {
            allowed: rule.allows(),
            rule: rule.name(),
            reason: rule.reason(),
            grant_id: record_id,
            trust: None,
            demands: Vec::new(),
            unmet: Vec::new(),
        }
    }
}

impl Reports {
    /// Builds the actor that a question is about, with the trust that its latest session has.
    async fn actor_for(
        &self,
        permit: &Permit<can::Audit>,
        who: Subject,
    ) -> Result<(Actor, Option<Account>)> {
        let account = match self.hold.pin(who).await? {
            Subject::Account(username) => self.identity.find(&username).await?,
            Subject::Did(did) => match self.identity.find_by_did(&did).await? {
                Some(account) => account,
                None => {
                    let assurance = Assurance::for_did(AuthMethod::Pds, self.context.now());
                    let principal =
                        Principal { assurance, ..Candidate::new(Some(did))?.into_principal() };
                    return Ok((Actor::Account(seal(principal)), None));
                }
            },
            _ => return Err(Error::invalid("account: must be a username, a DID or a handle")),
        };
        let (roles, assurance) =
            (account.roles.clone(), self.identity.assurance_of(permit, &account.id).await?);
        let principal = Principal { roles, assurance, ..Candidate::of(&account).into_principal() };
        Ok((Actor::Account(seal(principal)), Some(account)))
    }

    pub async fn explain(&self, permit: &Permit<can::Audit>, question: Question) -> Result<Answer> {
        let (actor, account) = match question.account.clone() {
            Some(who) => self.actor_for(permit, who).await?,
            None => (Actor::Anonymous, None),
        };
        let verb =
            || question.action.parse().map_err(|why| Error::invalid(format!("action: {why}")));
        let trust = actor.assurance().map(|it| it.trust(self.context.now()));
        let mut answer = match kind_and_name(&question.resource) {
            ("gate", url) => self.explain_route(actor, url, &question).await?,
            ("object", object) => {
                self.explain_object(actor, object.trim().parse()?, &question).await?
            }
            ("incident", id) => {
                let decision = self.decide_on_incident(&actor, verb()?, id.parse()?).await?;
                Answer::new(format!("incident:{id}"), Explanation { trust, ..decision.into() })
            }
            (_, image) => {
                let mut answer = self
                    .explain_image(permit, &actor, account.as_ref(), verb()?, image, &question)
                    .await?;
                answer.explanation.trust = trust;
                answer
            }
        };
        if let Some(account) = account {
            if account.account_state != AccountState::Active {
                answer.explanation = Decision::from(Rule::InactiveAccount).into();
            }
            let filter = Filter {
                actor: Some(account.id.parse()?),
                outcome: Some(Outcome::Denied),
                ..Filter::default()
            };
            let latest = PageRequest { limit: RECENT_REFUSALS, cursor: Cursor::default() };
            answer.recent_refusals = self.context.audit.list(permit, &filter, &latest).await?.items;
        }
        let who = question.account.map_or("anonymous".to_owned(), |who| who.to_string());
        let name =
            ["repository:", "incident:"].iter().find_map(|it| answer.resource.strip_prefix(it));
        let detail = format!("{who} {} {}", question.action, name.unwrap_or(&answer.resource));
        self.context
            .audit
            .record_batched(Entry::allowed(permit, Action::PolicyExplain).detail(detail));
        Ok(answer)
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

fn kind_and_name(resource: &str) -> (&str, &str) {
    let resource = resource.trim();
    match resource.split_once(':') {
        Some(split @ ("repository" | "incident" | "gate" | "object", _)) => split,
        _ if resource.parse::<IncidentId>().is_ok() => ("incident", resource),
        _ => ("repository", resource),
    }
}
