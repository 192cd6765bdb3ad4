//! Rules about the hold itself. It is the captain's on the public listener, and an admin's on the
//! private one.

use super::server::as_admin;
use super::{Actor, Decision, HoldFacts, Listener, Rule};
use crate::types::Timestamp;

pub fn manage(actor: &Actor, facts: &HoldFacts, _: Timestamp) -> Decision {
    match (facts.listener, actor.verified(None)) {
        (Listener::Private, _) => as_admin(actor, None),
        (Listener::Public, Err(rule)) => rule,
        (Listener::Public, Ok(_)) if facts.standing.is_captain => Rule::Captain,
        (Listener::Public, Ok(_)) => Rule::NotCaptain,
    }
    .into()
}

pub fn view_crew(actor: &Actor, facts: &HoldFacts, now: Timestamp) -> Decision {
    let as_manager = manage(actor, facts, now);
    let crew_admin = facts.standing.crew_admin(now).filter(|_| facts.standing.bar(now).is_none());
    match (as_manager.rule, crew_admin) {
        (Rule::NotCaptain, Some(record)) => Rule::CrewAdmin.through(&record.id),
        _ => as_manager,
    }
}

/// Everyone signed in may learn who the captain is, since that is whom they must ask.
pub fn view(actor: &Actor, facts: &HoldFacts, now: Timestamp) -> Decision {
    match manage(actor, facts, now) {
        Decision { rule: Rule::NotCaptain, .. } => Rule::SignedIn.into(),
        as_manager => as_manager,
    }
}
