//! Rules about the hold itself. It is the captain's on the public listener, and an admin's on the
//! private one.

use super::server::as_admin;
use super::{Actor, Decision, HoldFacts, Listener, Newcomer, Permission, Rule};
use crate::types::Timestamp;

pub fn manage(actor: &Actor, facts: &HoldFacts, _: Timestamp) -> Decision {
    match (actor, facts.listener) {
        (Actor::Service(_), Listener::Public) if facts.standing.is_captain => Rule::Captain.into(),
        (Actor::Service(_), Listener::Public) => Rule::NotCaptain.into(),
        _ => manage_by_session(actor, facts),
    }
}

fn manage_by_session(actor: &Actor, facts: &HoldFacts) -> Decision {
    match (facts.listener, actor.verified(None)) {
        (Listener::Private, _) => as_admin(actor, None),
        (Listener::Public, Err(rule)) => rule,
        (Listener::Public, Ok(_)) if facts.standing.is_captain => Rule::Captain,
        (Listener::Public, Ok(_)) => Rule::NotCaptain,
    }
    .into()
}

pub fn view_crew(actor: &Actor, facts: &HoldFacts, now: Timestamp) -> Decision {
    let as_manager = manage_by_session(actor, facts);
    let crew_admin = facts.standing.crew_admin(now).filter(|_| facts.standing.bar(now).is_none());
    match (as_manager.rule, crew_admin) {
        (Rule::NotCaptain, Some(record)) => Rule::CrewAdmin.through(&record.id),
        _ => as_manager,
    }
}

/// Everyone signed in may learn who the captain is, since that is whom they must ask.
pub fn view(actor: &Actor, facts: &HoldFacts, _: Timestamp) -> Decision {
    match manage_by_session(actor, facts) {
        Decision { rule: Rule::NotCaptain, .. } => Rule::SignedIn.into(),
        as_manager => as_manager,
    }
}

pub fn join(
    _: &Actor,
    Newcomer { standing, registration_is_open }: &Newcomer,
    now: Timestamp,
) -> Decision {
    (standing.captain_or_barred(now))
        .or_else(|| Some(Rule::Crew.through(&standing.crew(now).next()?.id)))
        .or_else(|| registration_is_open.then(|| Rule::OpenRegistration.into()))
        .unwrap_or_else(|| standing.outsider(now).unwrap_or(Rule::NotCrew).into())
}

/// A bar on either half of a link holds for both, so nobody who is barred may part the two.
pub fn change_did(actor: &Actor, facts: &HoldFacts, now: Timestamp) -> Decision {
    match actor.verified(None) {
        Ok(_) => facts.standing.captain_or_barred(now).unwrap_or(Rule::OwnAccount.into()),
        Err(rule) => rule.into(),
    }
}

pub fn fetch_deposit(actor: &Actor, facts: &HoldFacts, now: Timestamp) -> Decision {
    let as_crew = by_permission(actor, facts, Permission::Read, now);
    let is_barred = facts.standing.bar(now).is_some() && !facts.standing.is_captain;
    match facts.standing.hold_is_public && !is_barred && actor.pending_step().is_none() {
        true => Rule::PublicHold.into(),
        false => as_crew,
    }
}

pub fn deposit(actor: &Actor, facts: &HoldFacts, now: Timestamp) -> Decision {
    by_permission(actor, facts, Permission::Write, now)
}

pub fn discard_deposit(actor: &Actor, facts: &HoldFacts, now: Timestamp) -> Decision {
    by_permission(actor, facts, Permission::Delete, now)
}

/// Deposits are in no repository, so nobody owns them and no grant reaches them.
fn by_permission(
    actor: &Actor,
    facts: &HoldFacts,
    permission: Permission,
    now: Timestamp,
) -> Decision {
    if let (Err(rule), false) = (actor.verified(None), matches!(actor, Actor::Service(_))) {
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
        .unwrap_or_else(|| standing.outsider(now).unwrap_or(lacking).into())
}
