//! Rules about teams. The rules for a team's images are in `repository.rs`.

use super::management::{self, by_office};
use super::{Actor, Decision, HoldFacts, Namespace, Rule, TeamFacts, TeamRobotFacts};
use crate::types::Timestamp;

/// Allows the captain, crew admins, and admins on the private listener.
pub fn manage_all(actor: &Actor, facts: &HoldFacts, now: Timestamp) -> Decision {
    by_office(actor, &facts.standing, facts.listener, now)
        .or_else(|| Some(Rule::CrewAdmin.through(&facts.standing.crew_admin(now)?.id)))
        .unwrap_or(Rule::NotCrewAdmin.into())
}

pub fn view(actor: &Actor, facts: &TeamFacts, now: Timestamp) -> Decision {
    let as_manager = manage(actor, facts, now);
    match facts.standing.in_team(&facts.name, now) {
        Some(it) if as_manager.rule == Rule::NotTeamAdmin => Rule::TeamMember.through(&it.id),
        _ => as_manager,
    }
}

/// Hides the team from anyone who is not in it.
pub fn manage(actor: &Actor, facts: &TeamFacts, now: Timestamp) -> Decision {
    let namespace = Namespace::Team(facts.name.clone());
    let decision = management::manage(actor, &namespace, &facts.standing, facts.listener, now);
    if decision.rule == Rule::NotTeamAdmin && facts.standing.in_team(&facts.name, now).is_none() {
        return Decision { concealed: true, ..Rule::NotTeamMember.into() };
    }
    decision
}

pub fn delete(actor: &Actor, facts: &TeamFacts, now: Timestamp) -> Decision {
    match manage(actor, facts, now) {
        Decision { rule: Rule::TeamAdmin | Rule::NotTeamAdmin, .. } => Rule::NotCrewAdmin.into(),
        decision => decision,
    }
}

pub fn manage_robot(actor: &Actor, facts: &TeamRobotFacts, now: Timestamp) -> Decision {
    manage(actor, &facts.team, now)
}

/// A token cannot create another token, which could have wider scopes or a longer life.
pub fn create_robot_token(actor: &Actor, facts: &TeamFacts, now: Timestamp) -> Decision {
    match manage(actor, facts, now) {
        decision if decision.allowed() && actor.token_id().is_some() => {
            Rule::SessionRequired.into()
        }
        decision => decision,
    }
}
