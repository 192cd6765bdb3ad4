//! Describes the repositories that an actor may see as ranges of names, which lets a query skip all the
//! others and count the rest. The bounds grant nothing: each repository that is listed is still authorized.

use super::management::manage_repository;
use super::repository::unscoped;
use super::{
    Actor, Credential, HoldFacts, Namespace, RepositoryAction, RepositoryFacts, Scope, Visibility,
};
use crate::types::{NamePattern, RepositoryName, Timestamp};

/// The repositories that an actor sees for one reason: as someone who may pull, or as a manager.
pub struct ListingBounds {
    /// The actor sees every repository that has one of these visibilities.
    pub visibilities: Vec<Visibility>,
    /// The actor also sees these repositories, whatever their visibility.
    pub granted: Vec<NamePattern>,
    /// The credential's scopes exclude every repository that matches none of these patterns.
    pub within: Vec<NamePattern>,
}

impl ListingBounds {
    /// Applies the real rules to a made-up repository of each kind. `owned` are the account's namespaces.
    pub fn of(actor: &Actor, hold: &HoldFacts, owned: &[String], now: Timestamp) -> [Self; 2] {
        let standing = &hold.standing;
        let made_up = |name, namespace, visibility| RepositoryFacts {
            listener: hold.listener,
            ..RepositoryFacts::hypothetical(name, namespace, visibility, standing.clone())
        };
        let grants =
            || standing.grants_for(RepositoryAction::Pull, now).map(|it| it.repository.clone());
        let teams = standing.teams(now).map(|it| (&*it.team, Namespace::Team(it.team.clone())));
        let owner = actor.account_id().cloned().map_or(Namespace::Reserved, Namespace::Owned);
        let namespaces = teams.chain(owned.iter().map(|name| (name.as_str(), owner.clone())));
        let namespaces: Vec<_> =
            namespaces.map(|(name, owner)| (NamePattern::of_namespace(name), owner)).collect();

        let bounds = |within, is_allowed: &dyn Fn(&RepositoryFacts) -> bool| {
            let is_open = |it: &Visibility| {
                is_allowed(&made_up(RepositoryName::example(), Namespace::Reserved, *it))
            };
            let sees = |names: &NamePattern, owner: &Namespace| {
                is_allowed(&made_up(names.example(), owner.clone(), Visibility::Private))
            };
            // Whatever voids one grant, such as a bar, voids them all.
            let grants_count = grants().next().is_some_and(|it| sees(&it, &Namespace::Reserved));
            let seen = namespaces.iter().filter(|([_, contents], owner)| sees(contents, owner));
            let seen = seen.flat_map(|(names, _)| names.clone());
            Self {
                visibilities: Visibility::ALL.iter().copied().filter(is_open).collect(),
                granted: grants().filter(|_| grants_count).chain(seen).collect(),
                within,
            }
        };
        let pull_scopes = match actor.principal().map(|principal| &principal.credential) {
            Some(Credential::Token { scopes, .. }) => scopes.iter().filter_map(pulled_by).collect(),
            _ => vec![NamePattern::EVERYTHING],
        };
        [
            bounds(pull_scopes, &|it| unscoped(actor, RepositoryAction::Pull, it, now).allowed()),
            bounds(vec![NamePattern::EVERYTHING], &|it| {
                manage_repository(actor, it, now).allowed()
            }),
        ]
    }
}

fn pulled_by(scope: &Scope) -> Option<NamePattern> {
    match scope {
        Scope::Repository(names, actions) if actions.contains(&RepositoryAction::Pull) => {
            Some(names.clone())
        }
        _ => None,
    }
}
