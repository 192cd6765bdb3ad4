//! Rules about the gate, which guards other services.
//!
//! A *demand* is one requirement that a request must meet, such as the rules of a matching route. A
//! rule's [`Verdict`] can be `Unknown` while a fact is missing. That lets the gate look up a handle
//! only when the outcome depends on it, and a failed lookup matters only then.

mod evaluate;
mod readings;
mod routes;
mod rules;

use std::sync::Arc;

use self::evaluate::{Case, Verdict};
pub use self::routes::{Demand, Demands, GateRoute, Target};
pub use self::rules::{AuthRules, team_and_role};
use super::roles::RolePolicy;
use super::{AccountFacts, Actor, Decision, Facts, Hidden, Permit, Rule, Scope, Standing, can};
use crate::types::{AccountId, Did, Handle, HandleStatus, ResourceId, RoleName, Set, Timestamp};

#[derive(Clone)]
pub struct GateFacts {
    pub demands: Demands,
    pub roles: Arc<RolePolicy>,
    /// The roles granted to the actor on the resource that the request names.
    pub local_roles: Option<Arc<[LocalRole]>>,
    /// `standing` and `handle` are loaded only if the outcome depends on them.
    pub standing: Option<Arc<Standing>>,
    pub handle: Option<HandleStatus>,
}

#[derive(sqlx_macros::FromRow)]
pub struct LocalRole {
    pub role: RoleName,
    pub expires_at: Option<Timestamp>,
    pub owner_roles: Set<RoleName>,
    pub owner_did: Option<Did>,
}

impl LocalRole {
    /// A granted role counts only while the resource's owner still has that role. Otherwise the grant
    /// would survive the owner's demotion.
    fn is_in_force(&self, policy: &RolePolicy, now: Timestamp) -> bool {
        let mut owners = (self.owner_roles.iter().chain(&policy.default_role))
            .chain(self.owner_did.iter().flat_map(|did| policy.given_to(did)))
            .filter_map(|name| policy.get(name));
        now.is_before(self.expires_at)
            && policy.get(&self.role).is_some_and(|given| owners.any(|held| held.includes(given)))
    }
}

impl Facts for GateFacts {
    fn resource_id(&self) -> Option<String> {
        self.all_demands().first().map(|demand| demand.name.clone())
    }
}

impl GateFacts {
    pub fn new(demands: Demands, roles: Arc<RolePolicy>) -> Self {
        Self { demands, roles, local_roles: None, standing: None, handle: None }
    }

    pub fn all_demands(&self) -> &[Arc<Demand>] {
        self.demands.as_deref().unwrap_or_default()
    }

    pub fn rules(&self) -> impl Iterator<Item = &AuthRules> {
        self.all_demands().iter().filter_map(|demand| demand.rules.as_ref())
    }

    /// Returns the leaf rules that the actor fails.
    pub fn unmet(&self, actor: &Actor, now: Timestamp) -> Vec<&AuthRules> {
        let case = Case::new(actor, self, now);
        self.rules()
            .flat_map(AuthRules::leaves)
            .filter(|it| case.verdict(it) == Verdict::Unmet)
            .collect()
    }
}

pub struct ResourceFacts {
    pub resource_id: ResourceId,
    /// `None` if the resource does not exist.
    pub owner_id: Option<AccountId>,
}

impl Facts for ResourceFacts {
    const HIDDEN: Option<Hidden> = Some(Hidden::Resource);

    fn resource_id(&self) -> Option<String> {
        Some(self.resource_id.to_string())
    }
}

impl Permit<can::PassGate> {
    /// Returns the actor to name to the guarded service. Returns `None` if the route is open and the
    /// actor has no credential that the gate accepts.
    pub fn identified_actor(&self) -> Option<&Actor> {
        Some(self.actor()).filter(|actor| refuse_credential(actor).is_none())
    }

    /// Returns the handle that was verified for this request, or else the handle from the account's
    /// last ATProto sign-in.
    pub fn handle(&self) -> Option<&Handle> {
        match &self.handle {
            Some(status) => status.verified(),
            None => self.actor().own_principal()?.handle.as_ref(),
        }
    }
}

pub fn pass(actor: &Actor, facts: &GateFacts, now: Timestamp) -> Decision {
    if facts.demands.is_ok() && facts.rules().next().is_none() {
        return Rule::OpenRoute.into();
    }
    if let Some(rule) = refuse_credential(actor).or(facts.demands.as_ref().err().copied()) {
        return rule.into();
    }
    let case = Case::new(actor, facts, now);

    let worst = (facts.all_demands().iter())
        .filter_map(|demand| Some((demand, demand.rules.as_ref()?)))
        .map(|(demand, rules)| (demand, rules, case.verdict(rules)))
        .min_by_key(|(.., verdict)| *verdict);
    let Some((demand, rules, verdict)) = worst else { return Rule::NoRoute.into() };
    let with_a_factor = case.with_second_factor();
    let rule = match verdict {
        Verdict::Met => Rule::RulesMet,
        Verdict::Unknown => Rule::ResolutionFailed,
        Verdict::Unmet if with_a_factor.verdict(rules) == Verdict::Met => Rule::RoleNeedsFactor,
        Verdict::Unmet => Rule::RulesUnmet,
    };
    Decision { record_id: demand.place.clone(), ..rule.into() }
}

/// Returns the application scopes that the actor's roles grant.
pub fn scopes_by_role<'a>(actor: &Actor, facts: &'a GateFacts, now: Timestamp) -> Vec<&'a str> {
    let held = Case::new(actor, facts, now).roles();
    let declared = facts.roles.scopes().map(|(scope, _)| scope);
    declared.filter(|scope| facts.roles.gives_scope(&held, scope) == Some(true)).collect()
}

/// A guarded application can do this for a user, by presenting the user's gate JWT.
pub fn own_resources(actor: &Actor, facts: &AccountFacts, _: Timestamp) -> Decision {
    match actor.behind_jwt().verified(None) {
        Ok(principal) if principal.account_id == facts.account_id => Rule::OwnAccount,
        Ok(_) => Rule::OtherAccount,
        Err(rule) => rule,
    }
    .into()
}

pub fn manage_resource(actor: &Actor, facts: &ResourceFacts, _: Timestamp) -> Decision {
    match actor.behind_jwt().verified(None) {
        Ok(it) if Some(&it.account_id) == facts.owner_id.as_ref() => Rule::OwnAccount.into(),
        Ok(_) => Decision { concealed: true, ..Rule::OtherAccount.into() },
        Err(rule) => rule.into(),
    }
}

fn refuse_credential(actor: &Actor) -> Option<Rule> {
    match actor {
        Actor::Account(_) | Actor::Guest(_) if actor.is_contact_only() => Some(Rule::ContactOnly),
        Actor::Account(principal) => principal.credential.check(Some(&Scope::GateAccess)).err(),
        Actor::Guest(guest) => guest.session.as_ref()?.credential.check(None).err(),
        Actor::Anonymous
        | Actor::Host(_)
        | Actor::System(_)
        | Actor::RegistryClient(..)
        | Actor::Viewer(_)
        | Actor::Service(_) => Some(actor.wrong_kind()),
    }
}
