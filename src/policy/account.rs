//! Rules about one account.

use std::time::Duration;

use super::server::as_admin;
use super::trust::act_sensitively;
use super::{
    AccountFacts, Actor, Credential, Decision, PendingStep, RobotFacts, Rule, Scope, Server,
};
use crate::types::Timestamp;

const MAX_PROOF_AGE: Duration = Duration::from_mins(10);

pub fn identify(actor: &Actor, facts: &AccountFacts, now: Timestamp) -> Decision {
    use_session(&actor.behind_jwt(), facts, now)
}

pub fn use_session(actor: &Actor, facts: &AccountFacts, _: Timestamp) -> Decision {
    own_session(actor, facts, &[PendingStep::Setup, PendingStep::Verification])
}

/// A session that has not verified a factor can add one only if the account has none. A new factor
/// lets its holder sign in, so adding a factor requires as recent a proof as removing one.
pub fn enrol_factor(actor: &Actor, facts: &AccountFacts, now: Timestamp) -> Decision {
    require_recent_proof(own_session(actor, facts, &[PendingStep::Setup]), actor, now)
}

pub fn act_on_fresh_proof(actor: &Actor, facts: &AccountFacts, now: Timestamp) -> Decision {
    require_recent_proof(own_session(actor, facts, &[]), actor, now)
}

/// A robot can own incidents, and admins must not be able to read those. So an admin cannot create a
/// robot token that reads evidence.
pub fn create_robot_token(actor: &Actor, facts: &RobotFacts, _: Timestamp) -> Decision {
    match as_admin(actor, None) {
        Rule::Admin if !facts.is_robot => Rule::NotRobot,
        Rule::Admin if facts.scopes.contains(&Scope::IncidentsRead) => Rule::EvidenceScope,
        rule => rule,
    }
    .into()
}

pub fn manage_credentials(actor: &Actor, facts: &AccountFacts, _: Timestamp) -> Decision {
    match actor {
        Actor::Host(_) => Rule::Host.into(),
        Actor::Account(_) => own_session(actor, facts, &[]),
        Actor::Anonymous
        | Actor::System(_)
        | Actor::RegistryClient(..)
        | Actor::Viewer(_)
        | Actor::Service(_)
        | Actor::Guest(_) => actor.wrong_kind().into(),
    }
}

pub fn reset_password(actor: &Actor, facts: &AccountFacts, _: Timestamp) -> Decision {
    reset(actor, facts, Some(&Scope::AdminUsers))
}

pub fn reset_factors(actor: &Actor, facts: &AccountFacts, _: Timestamp) -> Decision {
    reset(actor, facts, None)
}

/// An incident's owner can read it, so an admin cannot assign an incident to themselves.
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

/// Turns an allow into a step-up denial unless the session authenticated recently, so that an
/// unattended browser is not enough to take over the account.
pub(super) fn require_recent_proof(decision: Decision, actor: &Actor, now: Timestamp) -> Decision {
    match actor.principal().map(|principal| &principal.credential) {
        Some(Credential::Session { proved_at: Some(at), .. })
            if decision.allowed() && *at + MAX_PROOF_AGE <= now =>
        {
            Rule::StepUpRequired.into()
        }
        _ if decision.allowed() && !act_sensitively(actor, &Server, now).allowed() => {
            Rule::StepUpRequired.into()
        }
        _ => decision,
    }
}

/// An admin cannot reset their own credentials. Otherwise whoever stole an admin's session could
/// keep the account.
fn reset(actor: &Actor, facts: &AccountFacts, scope: Option<&Scope>) -> Decision {
    match as_admin(actor, scope) {
        Rule::Admin if actor.account_id() == Some(&facts.account_id) => Rule::OwnReset,
        rule => rule,
    }
    .into()
}
