//! Bounds on the repositories that an actor might see, which let a list query skip all the others.
//! The bounds grant nothing: each repository that the query finds is still authorized.

use super::management::manage_repository;
use super::repository::unscoped;
use super::{
    Actor, Credential, HoldFacts, Namespace, RepositoryAction, RepositoryFacts, Scope, Visibility,
};
use crate::types::{NamePattern, RepositoryName, Timestamp};

pub struct ListingBounds {
    /// The actor may see any repository that has one of these visibilities.
    pub visibilities: Vec<Visibility>,
    /// The actor may also see these repositories and its own, whatever their visibility.
    pub granted: Vec<NamePattern>,
    /// The credential's scopes exclude every repository that matches none of these patterns.
    pub within: Vec<NamePattern>,
}

impl ListingBounds {
    pub fn of(actor: &Actor, HoldFacts { standing, listener }: &HoldFacts, now: Timestamp) -> Self {
        // Apply the real rules to a made-up repository that the actor neither owns nor has a grant on.
        let is_open = |&visibility: &Visibility| {
            let (name, standing) = (RepositoryName::example(), standing.clone());
            let facts =
                RepositoryFacts::hypothetical(name, Namespace::Reserved, visibility, standing);
            let facts = RepositoryFacts { listener: *listener, ..facts };
            unscoped(actor, RepositoryAction::Pull, &facts, now).allowed()
                || manage_repository(actor, &facts, now).allowed()
        };
        let granted =
            standing.grants_for(RepositoryAction::Pull, now).map(|it| it.repository.clone());
        let of_teams = standing.teams(now).flat_map(|it| NamePattern::of_namespace(&it.team));
        let within = match actor.principal().map(|principal| &principal.credential) {
            Some(Credential::Token { scopes, .. }) => scopes.iter().filter_map(visible).collect(),
            _ => vec![NamePattern::EVERYTHING],
        };
        Self {
            visibilities: Visibility::ALL.iter().copied().filter(is_open).collect(),
            granted: granted.chain(of_teams).collect(),
            within,
        }
    }
}

fn visible(scope: &Scope) -> Option<NamePattern> {
    match scope {
        Scope::Repository(names, actions) if actions.contains(&RepositoryAction::Pull) => {
            Some(names.clone())
        }
        Scope::AdminAccess => Some(NamePattern::EVERYTHING),
        _ => None,
    }
}
