//! Who may pass the gate, to a service that Purser guards.
//!
//! A rule holds, fails, or cannot be told from the facts so far. So a handle is looked up only when
//! the outcome depends on it, and one that cannot be looked up matters only then.

mod readings;
mod routes;
mod rules;

use std::sync::Arc;

pub use self::routes::{Demand, Demands, GateRoute, Target};
pub use self::rules::AuthRules;
use super::roles::{GateRole, RolePolicy};
use super::{
    AccountFacts, Actor, AuthMethod, Decision, Facts, Hidden, Permit, Rule, Scope, Standing, can,
};
use crate::types::{AccountId, Did, Handle, HandleStatus, ResourceId, RoleName, Set, Timestamp};

#[derive(Clone)]
pub struct GateFacts {
    pub demands: Demands,
    pub roles: Arc<RolePolicy>,
    /// The actor's roles on the one resource that is asked about.
    pub local_roles: Option<Arc<[LocalRole]>>,
    /// These two are `None` until the outcome is found to depend on them.
    pub standing: Option<Arc<Standing>>,
    pub handle: Option<HandleStatus>,
}

#[derive(sqlx::FromRow)]
pub struct LocalRole {
    pub role: RoleName,
    pub expires_at: Option<Timestamp>,
    pub owner_roles: Set<RoleName>,
    pub owner_did: Option<Did>,
}

impl LocalRole {
    /// It lapses with its giver's own role, or a demotion could be outlived.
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

    /// The simple rules in it that the actor fails.
    pub fn unmet(&self, actor: &Actor, now: Timestamp) -> Vec<&AuthRules> {
        let case = Case::new(actor, self, now);
        self.rules()
            .flat_map(AuthRules::leaves)
            .filter(|it| case.meets(it) == Some(false))
            .collect()
    }
}

pub struct ResourceFacts {
    pub resource_id: ResourceId,
    /// `None` for one that does not exist.
    pub owner_id: Option<AccountId>,
}

impl Facts for ResourceFacts {
    const HIDDEN: Option<Hidden> = Some(Hidden::Resource);

    fn resource_id(&self) -> Option<String> {
        Some(self.resource_id.to_string())
    }
}

impl Permit<can::PassGate> {
    /// `None` on an open route, for someone whose credential would not have done on any other.
    pub fn entrant(&self) -> Option<&Actor> {
        Some(self.actor()).filter(|actor| refuse_credential(actor).is_none())
    }

    /// As a rule had it verified; or else, for an account, as its last sign-in did.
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
    // A refusal that is certain comes before one that is not.
    let worst = (facts.all_demands().iter())
        .filter_map(|demand| Some((demand, demand.rules.as_ref()?)))
        .map(|(demand, rules)| (demand, rules, case.meets(rules)))
        .min_by_key(|(.., verdict)| verdict.map_or(1, |holds| 2 * u8::from(holds)));
    let Some((demand, rules, verdict)) = worst else { return Rule::NoRoute.into() };
    let with_a_factor = Case { has_second_factor: true, ..case };
    let rule = match verdict {
        Some(true) => Rule::RulesMet,
        None => Rule::ResolutionFailed,
        Some(false) if with_a_factor.meets(rules) == Some(true) => Rule::RoleNeedsFactor,
        Some(false) => Rule::RulesUnmet,
    };
    Decision { record_id: demand.place.clone(), ..rule.into() }
}

/// The application scopes that the actor's roles give it.
pub fn scopes_by_role<'a>(actor: &Actor, facts: &'a GateFacts, now: Timestamp) -> Vec<&'a str> {
    let held = Case::new(actor, facts, now).roles();
    let declared = facts.roles.scopes().map(|(scope, _)| scope);
    declared.filter(|scope| facts.roles.gives_scope(&held, scope) == Some(true)).collect()
}

/// An application may do this for its user, with their JWT.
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
        Actor::Guest(guest) if guest.session.is_none() => None,
        _ => actor.behind_jwt().verified(Some(&Scope::GateAccess)).err(),
    }
}

#[derive(Clone, Copy)]
struct Case<'a, 'f> {
    actor: &'a Actor,
    facts: &'f GateFacts,
    now: Timestamp,
    has_second_factor: bool,
}

impl<'a, 'f> Case<'a, 'f> {
    fn new(actor: &'a Actor, facts: &'f GateFacts, now: Timestamp) -> Self {
        let has_second_factor = actor.assurance().is_some_and(|it| it.has_second_factor);
        Self { actor, facts, now, has_second_factor }
    }

    /// `None` if it cannot be told.
    fn meets(&self, rule: &AuthRules) -> Option<bool> {
        let is_own_did = |did: &String| self.actor.did().is_some_and(|own| **own == **did);
        let has_scope = |scope: &String| self.has_scope(scope);
        Some(match rule {
            AuthRules::All(rules) => !rules.is_empty() && !self.any_is(false, rules)?,
            AuthRules::Any(rules) => self.any_is(true, rules)?,
            AuthRules::DidEquals(did) => is_own_did(did),
            AuthRules::DidEqualsAny(dids) => dids.iter().any(is_own_did),
            AuthRules::HandleEndsWith(suffix) => {
                self.handle_ends_with(std::slice::from_ref(suffix))?
            }
            AuthRules::HandleEndsWithAny(suffixes) => self.handle_ends_with(suffixes)?,
            AuthRules::ScopeEquals(scope) => has_scope(scope),
            AuthRules::ScopeEqualsAny(scopes) => scopes.iter().any(has_scope),
            AuthRules::ScopeEqualsAll(scopes) => !scopes.is_empty() && scopes.iter().all(has_scope),
            AuthRules::SignedIn => self.is_vouched_for(),
            AuthRules::Crew => self.is_crew()?,
            AuthRules::Role(name) => self.has_role(&name.to_ascii_lowercase()),
            AuthRules::Permits(object, action) => {
                self.facts.roles.permit(&self.roles(), object, action)
            }
            AuthRules::TrustAtLeast(least) => {
                self.actor.assurance().is_some_and(|it| it.trust(self.now).score >= *least)
            }
        })
    }

    fn any_is(&self, wanted: bool, rules: &[AuthRules]) -> Option<bool> {
        let mut otherwise = Some(false);
        for rule in rules {
            match self.meets(rule) {
                Some(found) if found == wanted => return Some(true),
                Some(_) => {}
                None => otherwise = None,
            }
        }
        otherwise
    }

    fn handle_ends_with(&self, suffixes: &[String]) -> Option<bool> {
        if suffixes.is_empty() || self.actor.did().is_none() {
            return Some(false);
        }
        match self.facts.handle.as_ref()? {
            HandleStatus::Verified(handle) => {
                Some(suffixes.iter().any(|suffix| rules::ends_with_labels(handle, suffix)))
            }
            HandleStatus::None | HandleStatus::Claimed(_) => Some(false),
            HandleStatus::Unknown => None,
        }
    }

    /// A JWT has what it claims, and a declared scope counts only while a role gives it.
    fn has_scope(&self, scope: &str) -> bool {
        let by_role = || self.facts.roles.gives_scope(&self.roles(), scope);
        match self.actor {
            Actor::Guest(guest) if let Some(claimed) = &guest.scopes => {
                claimed.contains(scope) && by_role() != Some(false)
            }
            _ => by_role() == Some(true),
        }
    }

    fn is_vouched_for(&self) -> bool {
        self.actor.account_behind().is_some()
            || self.actor.assurance().is_some_and(|it| it.way == AuthMethod::Issuer)
    }

    fn is_crew(&self) -> Option<bool> {
        let standing = self.facts.standing.as_ref()?;
        let decided = standing.captain_or_barred(self.now).map(|decision| decision.rule);
        match decided.or(standing.outsider(self.now)) {
            Some(Rule::HandleUnresolved) => None,
            rule => Some(rule.is_none_or(Rule::allows)),
        }
    }

    fn has_role(&self, name: &str) -> bool {
        match self.facts.roles.get(name) {
            Some(wanted) => self.roles().iter().any(|held| held.includes(wanted)),
            None => self.actor.behind_jwt().verified(None).is_ok_and(|it| it.role.name() == name),
        }
    }

    fn roles(&self) -> Vec<&'f GateRole> {
        let policy = &*self.facts.roles;
        let local = self.facts.local_roles.iter().flat_map(|roles| roles.iter());
        let local = local.filter(|it| it.is_in_force(policy, self.now)).map(|it| &it.role);
        (self.actor.roles().chain(local))
            .chain(self.actor.did().into_iter().flat_map(|did| policy.given_to(did)))
            .chain(policy.default_role.iter().filter(|_| self.is_vouched_for()))
            .filter_map(|name| policy.get(name))
            .filter(|role| self.has_second_factor || !role.needs_factor)
            .collect()
    }
}
