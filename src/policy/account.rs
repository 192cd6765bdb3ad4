//! Rules about one account.

use super::server::as_admin;
use super::{AccountFacts, Actor, Decision, Gate, Rule, Scope};
use crate::types::Timestamp;

pub fn use_session(actor: &Actor, facts: &AccountFacts, _: Timestamp) -> Decision {
    own_session(actor, facts, &[Gate::Setup, Gate::Verification])
}

/// A session that has only a password can add a factor only if the account has none.
pub fn enrol_factor(actor: &Actor, facts: &AccountFacts, _: Timestamp) -> Decision {
    own_session(actor, facts, &[Gate::Setup])
}

pub fn manage_credentials(actor: &Actor, facts: &AccountFacts, _: Timestamp) -> Decision {
    match actor {
        Actor::Host => Rule::Host.into(),
        _ => own_session(actor, facts, &[]),
    }
}

pub fn reset_password(actor: &Actor, facts: &AccountFacts, _: Timestamp) -> Decision {
    reset(actor, facts, Some(&Scope::AdminUsers))
}

pub fn reset_factors(actor: &Actor, facts: &AccountFacts, _: Timestamp) -> Decision {
    reset(actor, facts, None)
}

/// Owning an incident means reading it, which no admin may arrange for themselves.
pub fn assign_evidence(actor: &Actor, facts: &AccountFacts, _: Timestamp) -> Decision {
    match reset(actor, facts, None).rule {
        Rule::OwnReset => Rule::OwnAssignment,
        rule => rule,
    }
    .into()
}

fn own_session(actor: &Actor, facts: &AccountFacts, open_gates: &[Gate]) -> Decision {
    match actor.verified(None) {
        Err(rule) if !open_gates.iter().any(|gate| gate.rule() == rule) => rule,
        _ if actor.account_id() == Some(&facts.account_id) => Rule::OwnAccount,
        _ => Rule::OtherAccount,
    }
    .into()
}

/// A stolen admin session must not be able to make itself permanent.
fn reset(actor: &Actor, facts: &AccountFacts, scope: Option<&Scope>) -> Decision {
    match as_admin(actor, scope) {
        Rule::Admin if actor.account_id() == Some(&facts.account_id) => Rule::OwnReset,
        rule => rule,
    }
    .into()
}
