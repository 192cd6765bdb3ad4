//! Guarding other services: the facts for a decision, roles on single resources, and a PDS's passwords.

mod pds;
mod resources;

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

pub use self::pds::{Passage, PdsProxy};
pub use self::resources::{NewResource, NewRoleGrant, Resource, RoleGrant};
use crate::error::{Error, Result};
use crate::platform::audit::{Action, Entry};
use crate::platform::context::Context;
use crate::platform::store::Cache;
use crate::policy::{
    Ability, Actor, AuthRules, Demand, Demands, GateFacts, LocalRole, Permit, Rule, Standing,
    authorize, can,
};
use crate::protocol::atproto::Resolver;
use crate::services::hold::Hold;
use crate::services::identity::Identity;
use crate::types::{AccountId, Did, HandleStatus, Term, Timestamp};

type Whose = (Term, Option<AccountId>, Option<Did>);

pub struct Gate {
    context: Arc<Context>,
    identity: Arc<Identity>,
    hold: Arc<Hold>,
    local_roles: Cache<Whose, Arc<[LocalRole]>>,
    /// `None` without `gate.pds_url`.
    pub pds: Option<PdsProxy>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Enforce {
    pub object: Term,
    pub action: Term,
    /// Also counts the caller's roles on this one alone.
    pub resource: Option<Term>,
}

#[derive(Serialize, ToSchema)]
pub struct Enforced {
    allowed: bool,
    rule: &'static str,
}

/// Where the facts that cost something come from. A gate with no store has no hold.
#[derive(Clone, Copy)]
pub struct Sources<'a> {
    pub hold: Option<&'a Hold>,
    pub resolver: Option<&'a Resolver>,
}

impl Sources<'_> {
    /// Adds to the facts only while the outcome depends on what they lack.
    pub async fn complete(
        self,
        actor: &Actor,
        mut facts: GateFacts,
        now: Timestamp,
    ) -> Result<GateFacts> {
        let is_open =
            |facts: &_| can::PassGate::decide(actor, facts, now).rule == Rule::ResolutionFailed;
        if !is_open(&facts) {
            return Ok(facts);
        }
        if facts.rules().flat_map(AuthRules::leaves).any(|rule| *rule == AuthRules::Crew) {
            facts.standing = Some(match self.hold {
                Some(hold) => Box::pin(hold.standing(actor)).await?,
                None => Arc::new(Standing::default()),
            });
        }
        if is_open(&facts) && facts.rules().any(AuthRules::asks_for_a_handle) {
            facts.handle = Some(match self.resolver.zip(actor.did()) {
                Some((resolver, did)) => Box::pin(resolver.handle_of(did)).await,
                None => HandleStatus::Unknown,
            });
        }
        Ok(facts)
    }
}

impl Enforce {
    fn demands(&self) -> Demands {
        let rule = AuthRules::Permits(self.object.to_string(), self.action.to_string());
        Ok(vec![Demand::of(format!("object:{}", self.object), rule)])
    }
}

impl Gate {
    pub fn new(
        context: Arc<Context>,
        identity: Arc<Identity>,
        hold: Arc<Hold>,
    ) -> Result<Arc<Self>> {
        let pds =
            context.settings.gate.pds_url.clone().map(|url| PdsProxy::new(url, identity.clone()));
        let local_roles = context.store.cache(8 << 20, |roles: &Arc<[_]>| 512 + roles.len() * 100);
        Ok(Arc::new(Self { pds: pds.transpose()?, local_roles, context, identity, hold }))
    }

    /// The guard audits a refusal, as it does any other.
    pub async fn admit(&self, actor: &Actor, demands: Demands) -> Result<Permit<can::PassGate>> {
        let permit = authorize::<can::PassGate>(
            actor,
            self.facts(actor, demands).await?,
            self.context.now(),
        )?;
        let entry = Entry::allowed(&permit, Action::GateCheck);
        // Anyone can have as many DIDs as they like, and an open route takes them all.
        let is_anyone =
            permit.decision().rule == Rule::OpenRoute && actor.account_behind().is_none();
        self.context.audit.record_batched(if is_anyone { entry.by_anyone() } else { entry });
        Ok(permit)
    }

    /// A no is an answer. Only a credential that will not do is an error.
    pub async fn enforce(&self, actor: &Actor, ask: &Enforce) -> Result<Enforced> {
        let facts = self.facts_to_enforce(actor, ask).await?;
        let (entry, rule) = match authorize::<can::PassGate>(actor, facts, self.context.now()) {
            Ok(permit) => (Entry::allowed(&permit, Action::GateEnforce), permit.decision().rule),
            Err(denial) if matches!(denial.rule, Rule::RulesUnmet | Rule::RoleNeedsFactor) => {
                (Entry::denied(actor, Action::GateEnforce, &denial), denial.rule)
            }
            Err(denial) => return Err(Error::from(denial)),
        };
        let on =
            ask.resource.as_ref().map(|resource| format!(" on {resource}")).unwrap_or_default();
        self.context.audit.record_batched(entry.detail(format!("{}{on}", ask.action)));
        Ok(Enforced { allowed: rule.allows(), rule: rule.name() })
    }

    pub async fn facts(&self, actor: &Actor, demands: Demands) -> Result<GateFacts> {
        let sources = Sources { hold: Some(&self.hold), resolver: self.identity.resolver_if_on() };
        let facts = GateFacts::new(demands, self.context.settings.gate.roles.clone());
        sources.complete(actor, facts, self.context.now()).await
    }

    pub async fn facts_to_enforce(&self, actor: &Actor, ask: &Enforce) -> Result<GateFacts> {
        let mut facts = GateFacts::new(ask.demands(), self.context.settings.gate.roles.clone());
        if let Some(resource) = &ask.resource {
            facts.local_roles = Some(self.roles_on(resource, actor).await?);
        }
        Ok(facts)
    }
}
