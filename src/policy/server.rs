//! Rules about the server as a whole.

use super::{Actor, BootstrapFacts, Credential, Decision, PendingStep, Role, Rule, Scope, Server};
use crate::types::Timestamp;

pub fn bootstrap(actor: &Actor, facts: &BootstrapFacts, _: Timestamp) -> Decision {
    match actor {
        Actor::Host(_) => Rule::Host,
        Actor::Anonymous if facts.knows_bootstrap_secret => Rule::BootstrapSecret,
        Actor::Anonymous => Rule::WrongBootstrapSecret,
        Actor::System(_)
        | Actor::Account(_)
        | Actor::RegistryClient(..)
        | Actor::Viewer(_)
        | Actor::Service(_)
        | Actor::Guest(_) => actor.wrong_kind(),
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
    as_auditor(actor, &Scope::AdminMetrics)
}

/// For work that touches every account's evidence or the server's keys, which no admin may do.
pub fn host_only(actor: &Actor, _: &Server, _: Timestamp) -> Decision {
    match actor {
        Actor::Host(_) => Rule::Host,
        Actor::Anonymous
        | Actor::System(_)
        | Actor::Account(_)
        | Actor::RegistryClient(..)
        | Actor::Viewer(_)
        | Actor::Service(_)
        | Actor::Guest(_) => Rule::HostOnly,
    }
    .into()
}

pub fn admin_only(actor: &Actor, _: &Server, _: Timestamp) -> Decision {
    as_admin(actor, None).into()
}

pub fn audit(actor: &Actor, _: &Server, _: Timestamp) -> Decision {
    as_auditor(actor, &Scope::AdminAudit)
}

fn as_auditor(actor: &Actor, scope: &Scope) -> Decision {
    match (as_admin(actor, Some(scope)), actor.principal().map(|principal| principal.role)) {
        (Rule::NotAdmin, Some(Role::Auditor)) => Rule::Auditor,
        (Rule::NotAdmin, _) => Rule::NotAuditor,
        (rule, _) => rule,
    }
    .into()
}

pub fn browse(actor: &Actor, _: &Server, _: Timestamp) -> Decision {
    match actor {
        Actor::Anonymous | Actor::Host(_) => Rule::Anyone,
        Actor::Account(principal) | Actor::RegistryClient(principal, _) => {
            match &principal.credential {
                Credential::Session { pending_step: Some(step), .. } => step.rule(),
                Credential::Token { scopes, .. }
                    if !scopes.name_a_repository() && !scopes.contains(&Scope::AdminAccess) =>
                {
                    Rule::OutsideScope
                }
                Credential::Session { .. }
                | Credential::Token { .. }
                | Credential::Password { .. } => Rule::Anyone,
            }
        }
        Actor::System(_) | Actor::Viewer(_) | Actor::Service(_) | Actor::Guest(_) => {
            actor.wrong_kind()
        }
    }
    .into()
}

/// Any credential of an account may learn whose it is. A pending session is told what it lacks.
pub fn describe_credential(actor: &Actor, _: &Server, _: Timestamp) -> Decision {
    match actor {
        Actor::Host(_) => Rule::Host,
        Actor::Account(_) => actor.pending_step().map_or(Rule::OwnAccount, PendingStep::rule),
        Actor::Anonymous
        | Actor::System(_)
        | Actor::RegistryClient(..)
        | Actor::Viewer(_)
        | Actor::Service(_)
        | Actor::Guest(_) => actor.wrong_kind(),
    }
    .into()
}

/// Allows the host, an admin's verified session, and an admin's access token that has `scope`.
pub(super) fn as_admin(actor: &Actor, scope: Option<&Scope>) -> Rule {
    match actor {
        Actor::Host(_) => Rule::Host,
        Actor::Account(principal) => match principal.credential.check(scope) {
            Ok(()) if principal.role == Role::Admin => Rule::Admin,
            Ok(()) => Rule::NotAdmin,
            Err(rule) => rule,
        },
        Actor::Anonymous
        | Actor::System(_)
        | Actor::RegistryClient(..)
        | Actor::Viewer(_)
        | Actor::Service(_)
        | Actor::Guest(_) => actor.wrong_kind(),
    }
}
