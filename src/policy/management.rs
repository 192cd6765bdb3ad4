//! Rules about the settings and grants of namespaces and repositories. Whoever manages a namespace
//! manages every repository in it.

use super::repository::{self, owns};
use super::server::as_admin;
use super::{
    Actor, Credential, Decision, GrantFacts, Listener, Namespace, NamespaceFacts, RecipientFacts,
    RepositoryAction, RepositoryFacts, Rule, Scope, Standing, TeamRole, Visibility,
};
use crate::types::{NamePattern, Timestamp};

/// Decides the cases that do not depend on the namespace: the kind of credential, the private
/// listener, the captain and bars. Returns `None` for any other account.
pub(super) fn by_office(
    actor: &Actor,
    standing: &Standing,
    listener: Listener,
    now: Timestamp,
) -> Option<Decision> {
    let scope = Some(&Scope::AdminAccess);
    // On the private listener, admins manage everything. They gain no right to pull or push.
    if listener == Listener::Private || matches!(actor, Actor::Host(_)) {
        return Some(as_admin(actor, scope).into());
    }
    actor.verified(scope).err().map(Decision::from).or_else(|| standing.captain_or_barred(now))
}

pub(super) fn manage(
    actor: &Actor,
    namespace: &Namespace,
    standing: &Standing,
    listener: Listener,
    now: Timestamp,
) -> Decision {
    if let Some(decision) = by_office(actor, standing, listener, now) {
        return decision;
    }
    if let Some(record) = standing.crew_admin(now) {
        return Rule::CrewAdmin.through(&record.id);
    }
    if let Namespace::Team(team) = namespace {
        return match standing.in_team(team, now) {
            Some(it) if it.role == TeamRole::Admin => Rule::TeamAdmin.through(&it.id),
            _ => Rule::NotTeamAdmin.into(),
        };
    }
    match standing.crew(now).next() {
        Some(record) if owns(actor, namespace, standing) => Rule::Owner.through(&record.id),
        Some(_) => Rule::NotManager.into(),
        None => standing.non_crew_rule(now).unwrap_or(Rule::NotCrew).into(),
    }
}

pub fn manage_repository(actor: &Actor, facts: &RepositoryFacts, now: Timestamp) -> Decision {
    manage(actor, &facts.namespace, &facts.standing, facts.listener, now)
}

pub fn manage_namespace(actor: &Actor, facts: &NamespaceFacts, now: Timestamp) -> Decision {
    manage(actor, &facts.namespace, &facts.standing, facts.listener, now)
}

pub fn manage_grants(actor: &Actor, facts: &GrantFacts, now: Timestamp) -> Decision {
    if facts.repository == NamePattern::EVERYTHING {
        return by_office(actor, &facts.standing, facts.listener, now)
            .unwrap_or(Rule::NotCaptain.into());
    }
    manage(actor, &facts.namespace, &facts.standing, facts.listener, now)
}

/// A team's members may create a repository. Only its managers may choose the visibility.
pub fn create_repository(actor: &Actor, facts: &RepositoryFacts, now: Timestamp) -> Decision {
    let as_manager = manage_repository(actor, facts, now);
    match facts.standing.in_team(facts.name.namespace(), now) {
        Some(it) if as_manager.rule == Rule::NotTeamAdmin && it.role >= TeamRole::Member => {
            Rule::TeamMember.through(&it.id)
        }
        _ => as_manager,
    }
}

/// Deleting a repository removes its settings and its images, so it requires the right to manage
/// the repository and the right to delete from it. A token needs the scopes for both.
pub fn delete_whole(actor: &Actor, facts: &RepositoryFacts, now: Timestamp) -> Decision {
    let as_manager = manage_repository(actor, facts, now);
    match repository::delete(actor, facts, now) {
        _ if !as_manager.allowed() => as_manager,
        deletion if as_manager.rule == Rule::Admin && deletion.rule != Rule::OutsideScope => {
            as_manager
        }
        deletion => deletion,
    }
}

/// Retention rules delete images, so the account must be allowed to delete.
pub fn set_retention(actor: &Actor, facts: &RepositoryFacts, now: Timestamp) -> Decision {
    match manage_repository(actor, facts, now) {
        as_manager if as_manager.allowed() && as_manager.rule != Rule::Admin => {
            repository::unscoped(actor, RepositoryAction::Delete, facts, now)
        }
        decided => decided,
    }
}

pub fn make_public(actor: &Actor, facts: &RepositoryFacts, now: Timestamp) -> Decision {
    match manage_repository(actor, facts, now) {
        Decision { rule: Rule::Owner | Rule::TeamAdmin, .. } if !facts.standing.hold_is_public => {
            Rule::PrivateHold.into()
        }
        as_manager => as_manager,
    }
}

impl NamespaceFacts {
    /// Returns the facts of the namespace's least accessible kind of repository. A setting for the
    /// whole namespace needs the permit that the same setting needs on that repository.
    pub fn of_any_repository(&self) -> RepositoryFacts {
        let [_, contents] = NamePattern::of_namespace(&self.name);
        let (namespace, standing) = (self.namespace.clone(), self.standing.clone());
        let facts = RepositoryFacts::hypothetical(
            contents.example(),
            namespace,
            Visibility::Private,
            standing,
        );
        RepositoryFacts { listener: self.listener, ..facts }
    }
}

/// Stops a token from widening its own reach, or from making its account's temporary access
/// permanent. The captain already has all access. The change itself is authorized separately.
pub fn give_access(actor: &Actor, facts: &RecipientFacts, now: Timestamp) -> Decision {
    let principal = match actor {
        Actor::Host(_) | Actor::Service(_) => return Rule::OthersAccess.into(),
        Actor::Account(principal) => principal,
        Actor::Anonymous
        | Actor::System(_)
        | Actor::RegistryClient(..)
        | Actor::Viewer(_)
        | Actor::Guest(_) => return actor.wrong_kind().into(),
    };
    let Credential::Token { scopes, .. } = &principal.credential else {
        return Rule::OthersAccess.into();
    };
    let recipient = facts.recipient.as_str();
    let is_named =
        *principal.account_id == *recipient || principal.did.as_deref() == Some(recipient);
    let may_match = match recipient.strip_prefix("team:") {
        Some(team) => facts.standing.in_team(team, now).is_some(),
        None => recipient == "*" || recipient.starts_with('*') && principal.did.is_some(),
    };
    let can_use_access = scopes.name_a_repository() || scopes.contains(&Scope::GateAccess);
    match is_named || may_match && can_use_access {
        true if facts.standing.is_captain => Rule::Captain,
        true => Rule::OwnAccess,
        false => Rule::OthersAccess,
    }
    .into()
}
