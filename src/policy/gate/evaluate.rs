//! Evaluates a tree of gate rules for one actor.

use super::rules::{ends_with_labels, team_and_role};
use super::{AuthRules, GateFacts};
use crate::policy::{Actor, AuthMethod, GateRole, Rule};
use crate::types::{HandleStatus, Timestamp};

/// Ordered from worst to best, so that "all of" is the minimum and "any of" is the maximum.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Verdict {
    Unmet,
    /// The rule depends on a fact that has not been loaded, or could not be.
    Unknown,
    Met,
}

impl From<bool> for Verdict {
    fn from(is_met: bool) -> Self {
        if is_met { Self::Met } else { Self::Unmet }
    }
}

/// One actor's request to the gate.
#[derive(Clone, Copy)]
pub struct Case<'a, 'f> {
    actor: &'a Actor,
    facts: &'f GateFacts,
    now: Timestamp,
    has_second_factor: bool,
}

impl<'a, 'f> Case<'a, 'f> {
    pub fn new(actor: &'a Actor, facts: &'f GateFacts, now: Timestamp) -> Self {
        let has_second_factor = actor.assurance().is_some_and(|it| it.has_second_factor);
        Self { actor, facts, now, has_second_factor }
    }

    pub fn verdict(&self, rule: &AuthRules) -> Verdict {
        let is_own_did = |did: &String| self.actor.did().is_some_and(|own| **own == **did);
        let has_scope = |scope: &String| self.has_scope(scope);
        let is_met = match rule {
            // An empty list is unmet, so that a mistake in the settings fails closed.
            AuthRules::All(rules) => return self.verdicts(rules).min().unwrap_or(Verdict::Unmet),
            AuthRules::Any(rules) => return self.verdicts(rules).max().unwrap_or(Verdict::Unmet),
            AuthRules::HandleEndsWith(suffix) => {
                return self.handle_ends_with(std::slice::from_ref(suffix));
            }
            AuthRules::HandleEndsWithAny(suffixes) => return self.handle_ends_with(suffixes),
            AuthRules::Crew => return self.is_crew(),
            AuthRules::Team(team) => return self.is_in_team(team),
            AuthRules::DidEquals(did) => is_own_did(did),
            AuthRules::DidEqualsAny(dids) => dids.iter().any(is_own_did),
            AuthRules::ScopeEquals(scope) => has_scope(scope),
            AuthRules::ScopeEqualsAny(scopes) => scopes.iter().any(has_scope),
            AuthRules::ScopeEqualsAll(scopes) => !scopes.is_empty() && scopes.iter().all(has_scope),
            AuthRules::SignedIn => self.is_signed_in(),
            AuthRules::Role(name) => self.has_role(&name.to_ascii_lowercase()),
            AuthRules::Permits(object, action) => {
                self.facts.roles.permit(&self.roles(), object, action)
            }
            AuthRules::TrustAtLeast(minimum) => {
                self.actor.assurance().is_some_and(|it| it.trust(self.now).score >= *minimum)
            }
        };
        is_met.into()
    }

    /// Returns the same request as if the actor had verified a second factor.
    pub fn with_second_factor(self) -> Self {
        Self { has_second_factor: true, ..self }
    }

    fn verdicts(&self, rules: &[AuthRules]) -> impl Iterator<Item = Verdict> {
        rules.iter().map(|rule| self.verdict(rule))
    }

    fn handle_ends_with(&self, suffixes: &[String]) -> Verdict {
        if suffixes.is_empty() || self.actor.did().is_none() {
            return Verdict::Unmet;
        }
        match &self.facts.handle {
            Some(HandleStatus::Verified(handle)) => {
                suffixes.iter().any(|suffix| ends_with_labels(handle, suffix)).into()
            }
            Some(HandleStatus::None | HandleStatus::Claimed(_)) => Verdict::Unmet,
            Some(HandleStatus::Unknown) | None => Verdict::Unknown,
        }
    }

    /// A JWT has the scopes that its issuer granted, except that a scope declared in the role policy
    /// also requires a role that grants it. Other credentials have only their roles' scopes.
    fn has_scope(&self, scope: &str) -> bool {
        let by_role = || self.facts.roles.gives_scope(&self.roles(), scope);
        match self.actor {
            Actor::Guest(guest) if let Some(claimed) = &guest.scopes => {
                claimed.contains(scope) && by_role() != Some(false)
            }
            Actor::Guest(_) | Actor::Account(_) => by_role() == Some(true),
            Actor::Anonymous
            | Actor::Host(_)
            | Actor::System(_)
            | Actor::RegistryClient(..)
            | Actor::Viewer(_)
            | Actor::Service(_) => false,
        }
    }

    /// Anyone can create a DID and sign a token with it, so such a token counts as signed in only if
    /// the DID has an account here.
    fn is_signed_in(&self) -> bool {
        self.actor.named_account_id().is_some()
            || self.actor.assurance().is_some_and(|it| it.method == AuthMethod::Issuer)
    }

    fn is_crew(&self) -> Verdict {
        let Some(standing) = &self.facts.standing else { return Verdict::Unknown };
        let decided = standing.captain_or_barred(self.now).map(|decision| decision.rule);
        match decided.or(standing.non_crew_rule(self.now)) {
            Some(Rule::HandleUnresolved) => Verdict::Unknown,
            rule => rule.is_none_or(Rule::allows).into(),
        }
    }

    fn is_in_team(&self, wanted: &str) -> Verdict {
        let Ok((team, role)) = team_and_role(wanted) else { return Verdict::Unmet };
        let Some(standing) = &self.facts.standing else { return Verdict::Unknown };
        let has_role = standing.in_team(&team, self.now).is_some_and(|it| it.role >= role);
        match standing.captain_or_barred(self.now).map(|decision| decision.rule) {
            Some(Rule::HandleUnresolved) if has_role => Verdict::Unknown,
            rule => (has_role && rule.is_none_or(Rule::allows)).into(),
        }
    }

    fn has_role(&self, name: &str) -> bool {
        match self.facts.roles.get(name) {
            Some(wanted) => self.roles().iter().any(|held| held.includes(wanted)),
            None => self.actor.behind_jwt().verified(None).is_ok_and(|it| it.role.name() == name),
        }
    }

    pub fn roles(&self) -> Vec<&'f GateRole> {
        let policy = &*self.facts.roles;
        let local = self.facts.local_roles.iter().flat_map(|roles| roles.iter());
        let local = local.filter(|it| it.is_in_force(policy, self.now)).map(|it| &it.role);
        (self.actor.roles().chain(local))
            .chain(self.actor.did().into_iter().flat_map(|did| policy.given_to(did)))
            .chain(policy.default_role.iter().filter(|_| self.is_signed_in()))
            .filter_map(|name| policy.get(name))
            .filter(|role| self.has_second_factor || !role.needs_factor)
            .collect()
    }
}
