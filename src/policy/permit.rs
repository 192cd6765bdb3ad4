//! Turns a decision into a [`Permit`] or a [`Denial`].

use std::ops::Deref;

use super::{Ability, Actor, Decision, Facts, Hidden, Role, Rule};
use crate::types::{AccountId, RepositoryName, Tag, Timestamp, TokenId, Username};

/// Proof that the policy allowed ability `A`. Dereferences to the facts that the decision used.
pub struct Permit<A: Ability> {
    actor: Actor,
    decision: Decision,
    facts: A::Facts,
}

impl<A: Ability> Permit<A> {
    pub fn actor(&self) -> &Actor {
        &self.actor
    }

    pub fn decision(&self) -> &Decision {
        &self.decision
    }

    /// Authorizes a second ability for the same actor and facts.
    pub fn also<B: Ability<Facts = A::Facts>>(&self, now: Timestamp) -> Result<Permit<B>, Denial>
    where
        A::Facts: Clone,
    {
        authorize(&self.actor, self.facts.clone(), now)
    }
}

impl<A: Ability<Facts: Clone>> Clone for Permit<A> {
    fn clone(&self) -> Self {
        Self {
            actor: self.actor.clone(),
            decision: self.decision.clone(),
            facts: self.facts.clone(),
        }
    }
}

impl<A: Ability> Deref for Permit<A> {
    type Target = A::Facts;

    fn deref(&self) -> &A::Facts {
        &self.facts
    }
}

#[derive(Clone, Debug)]
pub struct Denial {
    pub rule: Rule,
    /// Set if the response must be the same as for a resource that does not exist.
    pub hidden: Option<Hidden>,
    pub resource_id: Option<String>,
    pub resource_name: Option<String>,
    pub record_id: Option<String>,
    pub repository: Option<RepositoryName>,
    pub tag: Option<Tag>,
    /// Set if the request was refused for presenting this token, and so has no actor.
    pub token: Option<Box<RefusedToken>>,
}

/// An access token that is known, but does not work any more.
#[derive(Clone, Debug)]
pub struct RefusedToken {
    pub id: TokenId,
    pub account_id: AccountId,
    pub username: Username,
    pub role: Role,
}

impl From<Rule> for Denial {
    fn from(rule: Rule) -> Self {
        Self {
            rule,
            hidden: None,
            resource_id: None,
            resource_name: None,
            record_id: None,
            repository: None,
            tag: None,
            token: None,
        }
    }
}

impl Denial {
    /// Describes a refusal by `rule` of an action on the resource that `facts` are about.
    pub fn of(rule: Rule, facts: &impl Facts) -> Self {
        Self {
            resource_id: facts.resource_id(),
            resource_name: facts.resource_name(),
            repository: facts.repository().cloned(),
            ..rule.into()
        }
    }
}

pub fn authorize<A: Ability>(
    actor: &Actor,
    facts: A::Facts,
    now: Timestamp,
) -> Result<Permit<A>, Denial> {
    let decision = A::decide(actor, &facts, now);
    if decision.allowed() {
        return Ok(Permit { actor: actor.clone(), decision, facts });
    }
    let Decision { rule, concealed, record_id } = decision;
    let hidden = A::Facts::HIDDEN.filter(|_| concealed);
    Err(Denial { hidden, record_id, ..Denial::of(rule, &facts) })
}
