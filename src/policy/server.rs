//! Rules about the server as a whole.

use super::{Actor, Credential, Decision, Founding, Role, Rule, Scope, Server};
use crate::types::Timestamp;

pub fn found(actor: &Actor, facts: &Founding, _: Timestamp) -> Decision {
    match actor {
        Actor::Host => Rule::Host,
        _ if facts.knows_bootstrap_secret => Rule::BootstrapSecret,
        _ => Rule::WrongBootstrapSecret,
    }
    .into()
}

pub fn manage_accounts<F>(actor: &Actor, _: &F, _: Timestamp) -> Decision {
    as_admin(actor, Some(&Scope::AdminUsers)).into()
}

pub fn manage_jobs(actor: &Actor, _: &Server, _: Timestamp) -> Decision {
    as_admin(actor, Some(&Scope::AdminDlq)).into()
}

pub fn read_metrics(actor: &Actor, _: &Server, _: Timestamp) -> Decision {
    as_admin(actor, Some(&Scope::AdminMetrics)).into()
}

/// It reaches everyone's evidence and every key, which no admin may.
pub fn maintain(actor: &Actor, _: &Server, _: Timestamp) -> Decision {
    if matches!(actor, Actor::Host) { Rule::Host } else { Rule::HostOnly }.into()
}

pub fn operate(actor: &Actor, _: &Server, _: Timestamp) -> Decision {
    as_admin(actor, None).into()
}

pub fn audit(actor: &Actor, _: &Server, _: Timestamp) -> Decision {
    match (as_admin(actor, None), actor.principal().map(|principal| principal.role)) {
        (Rule::NotAdmin, Some(Role::Auditor)) => Rule::Auditor,
        (Rule::NotAdmin, _) => Rule::NotAuditor,
        (rule, _) => rule,
    }
    .into()
}

pub fn browse(actor: &Actor, _: &Server, _: Timestamp) -> Decision {
    match actor.principal().map(|principal| &principal.credential) {
        Some(Credential::Session { pending_step: Some(pending_step), .. }) => pending_step.rule(),
        Some(Credential::Token { scopes, .. })
            if !scopes.iter().any(|scope| matches!(scope, Scope::Repository(..))) =>
        {
            Rule::OutsideScope
        }
        _ => Rule::Anyone,
    }
    .into()
}

/// Allows the host, an admin's verified session, and an admin's token that has `scope`.
pub(super) fn as_admin(actor: &Actor, scope: Option<&Scope>) -> Rule {
    match (actor, actor.verified(scope)) {
        (Actor::Host, _) => Rule::Host,
        (_, Err(rule)) => rule,
        (_, Ok(principal)) if principal.role == Role::Admin => Rule::Admin,
        (_, Ok(_)) => Rule::NotAdmin,
    }
}
