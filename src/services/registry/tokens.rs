//! Issues registry tokens. A token carries only the requested scopes that the policy allows.

use std::collections::{BTreeMap, BTreeSet};

use super::Registry;
use crate::error::{Error, Result};
use crate::policy::{Actor, RepositoryAction, Scope};
use crate::services::identity::RegistryToken;
use crate::types::{NamePattern, RepositoryName, Set};

const MAX_REPOSITORIES: usize = 100;

impl Registry {
    pub async fn issue_token(&self, actor: &Actor, scopes: &[String]) -> Result<RegistryToken> {
        let requested = requested_scopes(scopes);
        if requested.len() > MAX_REPOSITORIES {
            return Err(Error::invalid("a token can be for at most 100 repositories"));
        }
        let mut granted = Vec::new();
        for (name, actions) in requested {
            let (facts, now) = (self.hold.repository_facts(actor, name).await?, self.context.now());
            let allowed: Set<_> =
                actions.into_iter().filter(|it| it.decide(actor, &facts, now).allowed()).collect();
            if !allowed.is_empty() {
                granted.push(Scope::Repository(NamePattern::Exact(facts.name), allowed));
            }
        }
        self.identity.issue_registry_token(actor, &granted.into_iter().collect())
    }
}

/// Parses and merges the `scope` parameters of a token request. Clients either repeat the parameter
/// or join scopes with spaces. Unrecognized scopes and actions are ignored.
pub fn requested_scopes(scopes: &[String]) -> BTreeMap<RepositoryName, BTreeSet<RepositoryAction>> {
    let mut merged = BTreeMap::<_, BTreeSet<_>>::new();
    for scope in scopes.iter().flat_map(|joined| joined.split_whitespace()) {
        if let ["repository" | "repository(plugin)", name, actions] =
            scope.split(':').collect::<Vec<_>>()[..]
            && let Ok(name) = name.parse()
        {
            let is_asked = |action: &&RepositoryAction| {
                actions.split(',').any(|asked| asked == "*" || asked == action.name())
            };
            merged.entry(name).or_default().extend(RepositoryAction::ALL.iter().filter(is_asked));
        }
    }
    merged
}
