//! Where the repositories that an actor may see can be, so that a list need look nowhere else.
//! It grants nothing: each repository that is found is still decided on its own.

use std::sync::Arc;

use super::repository::{manage, pull_unscoped};
use super::{
    Actor, Credential, Namespace, Repository, RepositoryAction, RepositoryFacts, Scope, Standing,
    Visibility,
};
use crate::types::{NamePattern, RepositoryId, RepositoryName, Timestamp};

pub struct Horizon {
    /// Anyone's repository with one of these may be seen.
    pub visibilities: Vec<Visibility>,
    /// So may these, and the actor's own, whatever their visibility.
    pub granted: Vec<NamePattern>,
    /// And nothing outside these.
    pub within: Vec<NamePattern>,
}

impl Horizon {
    pub fn of(actor: &Actor, standing: &Arc<Standing>, now: Timestamp) -> Self {
        // The rules themselves are asked, about a repository that is nothing to the actor.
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
