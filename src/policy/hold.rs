//! Rules about the hold: the registry's settings and membership. The captain manages the hold on the
//! public listener, and admins manage it on the private listener.

use super::server::as_admin;
use super::{
    Actor, Decision, HoldFacts, JoinFacts, Listener, Permission, RepositoryAction, Rule, Scope,
};
use crate::types::Timestamp;

pub fn manage(actor: &Actor, facts: &HoldFacts, _: Timestamp) -> Decision {
    match actor {
        Actor::Service(_) => match facts.listener {
            Listener::Public if facts.standing.is_captain => Rule::Captain.into(),
            Listener::Public => Rule::NotCaptain.into(),
            Listener::Private => actor.wrong_kind().into(),
        },
        Actor::Host(_) | Actor::Account(_) => manage_as_account(actor, facts),
        Actor::Anonymous
        | Actor::System(_)
        | Actor::RegistryClient(..)
        | Actor::Viewer(_)
        | Actor::Guest(_) => actor.wrong_kind().into(),
    }
}

fn manage_as_account(actor: &Actor, facts: &HoldFacts) -> Decision {
    let scope = Some(&Scope::AdminAccess);
    match (facts.listener, actor.verified(scope)) {
        (Listener::Private, _) => as_admin(actor, scope),
        (Listener::Public, Err(rule)) => rule,
        (Listener::Public, Ok(_)) if facts.standing.is_captain => Rule::Captain,
        (Listener::Public, Ok(_)) => Rule::NotCaptain,
    }
    .into()
}

pub fn view_crew(actor: &Actor, facts: &HoldFacts, now: Timestamp) -> Decision {
    let as_manager = manage_as_account(actor, facts);
    let crew_admin = facts.standing.crew_admin(now).filter(|_| facts.standing.bar(now).is_none());
    match (as_manager.rule, crew_admin) {
        (Rule::NotCaptain, Some(record)) => Rule::CrewAdmin.through(&record.id),
        _ => as_manager,
    }
}

/// Every signed-in user may see the hold's settings, because they name the captain to ask for access.
pub fn view(actor: &Actor, facts: &HoldFacts, _: Timestamp) -> Decision {
    match manage_as_account(actor, facts) {
        Decision { rule: Rule::NotCaptain, .. } => Rule::SignedIn.into(),
        as_manager => as_manager,
    }
}

/// Allows the captain, the crew, members of a team, and anyone who has a repository grant.
pub fn use_registry(
    actor: &Actor,
    HoldFacts { standing, .. }: &HoldFacts,
    now: Timestamp,
) -> Decision {
    if let Err(rule) = actor.verified(None) {
        return rule.into();
    }
    let grant = || RepositoryAction::ALL.iter().find_map(|it| standing.grants_for(*it, now).next());
    (standing.captain_or_barred(now))
        .or_else(|| Some(Rule::Crew.through(&standing.crew(now).next()?.id)))
        .or_else(|| Some(Rule::TeamMember.through(&standing.teams(now).next()?.id)))
        .or_else(|| Some(Rule::Grant.through(&grant()?.id)))
        .unwrap_or_else(|| standing.non_crew_rule(now).unwrap_or(Rule::NotCrew).into())
}

/// The token of a registry client must not reach the routes that list and change access.
pub fn browse_access(actor: &Actor, facts: &HoldFacts, _: Timestamp) -> Decision {
    let scope = Some(&Scope::AdminAccess);
    match actor {
        Actor::Host(_) => Rule::Host,
        Actor::Account(_) if facts.listener == Listener::Private => as_admin(actor, scope),
        Actor::Account(_) => actor.verified(scope).map_or_else(|rule| rule, |_| Rule::Anyone),
        Actor::Anonymous
        | Actor::System(_)
        | Actor::RegistryClient(..)
        | Actor::Viewer(_)
        | Actor::Service(_)
        | Actor::Guest(_) => actor.wrong_kind(),
    }
    .into()
}

pub fn join(actor: &Actor, facts: &JoinFacts, now: Timestamp) -> Decision {
    match actor {
        Actor::Anonymous => join_by_standing(facts, now),
        Actor::Host(_)
        | Actor::System(_)
        | Actor::Account(_)
        | Actor::RegistryClient(..)
        | Actor::Viewer(_)
        | Actor::Service(_)
        | Actor::Guest(_) => actor.wrong_kind().into(),
    }
}

fn join_by_standing(
    JoinFacts { standing, registration_is_open }: &JoinFacts,
    now: Timestamp,
) -> Decision {
    (standing.captain_or_barred(now))
        .or_else(|| Some(Rule::Crew.through(&standing.crew(now).next()?.id)))
        .or_else(|| registration_is_open.then(|| Rule::OpenRegistration.into()))
        .unwrap_or_else(|| standing.non_crew_rule(now).unwrap_or(Rule::NotCrew).into())
}

/// A ban on an account also applies to its linked DID, and the reverse. So a banned user cannot link or
/// unlink a DID.
pub fn change_did(actor: &Actor, facts: &HoldFacts, now: Timestamp) -> Decision {
    match actor.verified(None) {
        Ok(_) => facts.standing.captain_or_barred(now).unwrap_or(Rule::OwnAccount.into()),
        Err(rule) => rule.into(),
    }
}

pub fn fetch_deposit(actor: &Actor, facts: &HoldFacts, now: Timestamp) -> Decision {
    let may_use_public_hold = match actor {
        Actor::Anonymous | Actor::Service(_) => true,
        Actor::Account(_) => actor.pending_step().is_none(),
        Actor::Host(_)
        | Actor::System(_)
        | Actor::RegistryClient(..)
        | Actor::Viewer(_)
        | Actor::Guest(_) => false,
    };
    let is_barred = facts.standing.bar(now).is_some() && !facts.standing.is_captain;
    if facts.standing.hold_is_public && may_use_public_hold && !is_barred {
        return Rule::PublicHold.into();
    }
    by_permission(actor, facts, Permission::Read, now)
}

pub fn deposit(actor: &Actor, facts: &HoldFacts, now: Timestamp) -> Decision {
    by_permission(actor, facts, Permission::Write, now)
}

pub fn discard_deposit(actor: &Actor, facts: &HoldFacts, now: Timestamp) -> Decision {
    by_permission(actor, facts, Permission::Delete, now)
}

/// A deposit is a layer stored for another registry front end. It belongs to no repository, so only
/// crew permissions apply to it, and repository grants do not.
fn by_permission(
    actor: &Actor,
    facts: &HoldFacts,
    permission: Permission,
    now: Timestamp,
) -> Decision {
    let refusal = match actor {
        Actor::Service(_) => None,
        Actor::Account(principal) => principal.credential.check(None).err(),
        Actor::Anonymous
        | Actor::Host(_)
        | Actor::System(_)
        | Actor::RegistryClient(..)
        | Actor::Viewer(_)
        | Actor::Guest(_) => Some(actor.wrong_kind()),
    };
    if let Some(rule) = refusal {
        return rule.into();
    }
    let standing = &facts.standing;
    let lacking = match permission {
        Permission::Read => Rule::NeedsRead,
        Permission::Write => Rule::NeedsWrite,
        Permission::Delete => Rule::NoDeleteRight,
    };
    (standing.captain_or_barred(now))
        .or_else(|| Some(Rule::CrewPermission.through(&standing.record_with(permission, now)?.id)))
        .unwrap_or_else(|| standing.non_crew_rule(now).unwrap_or(lacking).into())
}
