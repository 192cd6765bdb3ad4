//! Bounds on the repositories that an actor might see, which let a list query skip all the others.
//! The bounds grant nothing: each repository that the query finds is still authorized.

use std::sync::Arc;

use super::repository::{manage, pull_unscoped};
use super::{
    Actor, Credential, Namespace, Repository, RepositoryAction, RepositoryFacts, Scope, Standing,
    Visibility,
};
use crate::types::{NamePattern, RepositoryId, RepositoryName, Timestamp};

pub struct ListingBounds {
    /// The actor may see any repository that has one of these visibilities.
    pub visibilities: Vec<Visibility>,
    /// The actor may also see these repositories and its own, whatever their visibility.
    pub granted: Vec<NamePattern>,
    /// The credential's scopes exclude every repository that matches none of these patterns.
    pub within: Vec<NamePattern>,
}

impl ListingBounds {
    pub fn of(actor: &Actor, standing: &Arc<Standing>, now: Timestamp) -> Self {
        // Apply the real rules to a made-up repository that the actor neither owns nor has a grant on.
        let is_open = |&visibility: &Visibility| {
            let facts = RepositoryFacts {
                name: RepositoryName::example(),
                namespace: Namespace::Reserved,
                repository: Some(Repository { id: RepositoryId::generate(), visibility }),
                standing: standing.clone(),
            };
            pull_unscoped(actor, &facts, now).allowed() || manage(actor, &facts, now).allowed()
        };
        let pulls =
            standing.grants.iter().filter(|it| it.actions.contains(&RepositoryAction::Pull));
        let within = match actor.principal().map(|principal| &principal.credential) {
            Some(Credential::Token { scopes, .. }) => scopes.iter().filter_map(pulled).collect(),
            _ => vec![NamePattern::Prefix(String::new())],
        };
        Self {
            visibilities: Visibility::ALL.iter().copied().filter(is_open).collect(),
            granted: pulls.map(|grant| grant.repository.clone()).collect(),
            within,
        }
    }
}

fn pulled(scope: &Scope) -> Option<NamePattern> {
    match scope {
        Scope::Repository(names, actions) if actions.contains(&RepositoryAction::Pull) => {
            Some(names.clone())
        }
        _ => None,
    }
}
