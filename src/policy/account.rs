//! Rules about one account.

use std::time::Duration;

use super::server::as_admin;
use super::trust::act_sensitively;
use super::{
    AccountFacts, Actor, Credential, Decision, PendingStep, RobotFacts, Rule, Scope, Server,
};
use crate::types::Timestamp;

const FRESH: Duration = Duration::from_mins(10);

pub fn identify(actor: &Actor, facts: &AccountFacts, now: Timestamp) -> Decision {
    use_session(&actor.behind_jwt(), facts, now)
}

pub fn use_session(actor: &Actor, facts: &AccountFacts, _: Timestamp) -> Decision {
    own_session(actor, facts, &[PendingStep::Setup, PendingStep::Verification])
}

/// A session that has only a password can add a factor only if the account has none. A new factor
/// is itself a proof, so adding one takes as much as removing one.
pub fn enrol_factor(actor: &Actor, facts: &AccountFacts, now: Timestamp) -> Decision {
    if_fresh(own_session(actor, facts, &[PendingStep::Setup]), actor, now)
}

pub fn act_on_fresh_proof(actor: &Actor, facts: &AccountFacts, now: Timestamp) -> Decision {
    if_fresh(own_session(actor, facts, &[]), actor, now)
}

/// A robot may own incidents, and no admin may arrange to read one.
pub fn equip_robot(actor: &Actor, facts: &RobotFacts, _: Timestamp) -> Decision {
    match as_admin(actor, None) {
        Rule::Admin if !facts.is_robot => Rule::NotRobot,
        Rule::Admin if facts.scopes.contains(&Scope::IncidentsRead) => Rule::EvidenceScope,
        rule => rule,
    }
    .into()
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

fn own_session(actor: &Actor, facts: &AccountFacts, allowed_steps: &[PendingStep]) -> Decision {
    match actor.verified(None) {
        Err(rule) if !allowed_steps.iter().any(|pending_step| pending_step.rule() == rule) => rule,
        _ if actor.account_id() == Some(&facts.account_id) => Rule::OwnAccount,
        _ => Rule::OtherAccount,
    }
    .into()
}

/// A browser that was left open must not be enough to take the account over.
pub(super) fn if_fresh(decision: Decision, actor: &Actor, now: Timestamp) -> Decision {
    match actor.principal().map(|principal| &principal.credential) {
        Some(Credential::Session { proved_at: Some(at), .. })
            if decision.allowed() && *at + FRESH <= now =>
        {
            Rule::StepUpRequired.into()
        }
        _ if decision.allowed() && !act_sensitively(actor, &Server, now).allowed() => {
            Rule::StepUpRequired.into()
        }
        _ => decision,
    }
}

/// A stolen admin session must not be able to make itself permanent.
fn reset(actor: &Actor, facts: &AccountFacts, scope: Option<&Scope>) -> Decision {
    match as_admin(actor, scope) {
        Rule::Admin if actor.account_id() == Some(&facts.account_id) => Rule::OwnReset,
        rule => rule,
    }
    .into()
}
