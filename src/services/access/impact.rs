//! Works out who gains and who loses access between two sets of items, by running the real policy on
//! both.
//!
//! Repositories are compared in three levels: `*`, each namespace, and the names or prefixes in a
//! namespace that have a setting or a grant of their own. A level is reported only where it differs from
//! the level above.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::Serialize;
use utoipa::ToSchema;

use super::item::{Item, Items, Key, Setting};
use super::model::{Model, Persona};
use super::snapshot::Snapshot;
use crate::error::Result;
use crate::platform::config;
use crate::policy::{Ability, RepositoryAction, RepositoryFacts, Standing, can};
use crate::types::{NamePattern, NamespaceName, Timestamp, text_enum};

pub const MAX_ACCESS_CHANGES: usize = 20_000;

/// The server's settings that affect access.
#[derive(Clone, Copy)]
pub struct Settings {
    pub allow_all_crew: bool,
    pub shared_namespaces: bool,
}

impl Settings {
    pub fn of(settings: &config::Settings) -> Self {
        Self {
            allow_all_crew: settings.allow_all_crew,
            shared_namespaces: settings.shared_namespaces,
        }
    }
}

text_enum! {
    Right {
        Pull = "pull",
        Push = "push",
        Delete = "delete",
        Manage = "manage",
    }
}

type Rights = BTreeSet<Right>;

#[derive(PartialEq, Serialize, ToSchema)]
pub struct AccessChange {
    /// A username, a DID, a handle pattern, `any account`, or `anyone`, which needs no account.
    pub who: String,
    pub repositories: NamePattern,
    #[schema(value_type = Vec<Right>)]
    pub gains: Rights,
    #[schema(value_type = Vec<Right>)]
    pub loses: Rights,
    /// What is lost on a wider pattern, but not here.
    #[schema(value_type = Vec<Right>)]
    pub keeps: Rights,
    /// What is gained on a wider pattern, but not here.
    #[schema(value_type = Vec<Right>)]
    pub lacks: Rights,
}

/// One person's rights on one pattern.
#[derive(Default, PartialEq)]
struct Shift {
    before: Rights,
    after: Rights,
}

impl Shift {
    fn gains(&self) -> Rights {
        &self.after - &self.before
    }

    fn loses(&self) -> Rights {
        &self.before - &self.after
    }

    /// Returns what the shift on the `wider` pattern does not already say.
    fn beyond(&self, wider: &Self, who: &str, repositories: &NamePattern) -> Option<AccessChange> {
        let (gains, loses) = (&self.gains() - &wider.gains(), &self.loses() - &wider.loses());
        let (keeps, lacks) = (&wider.loses() & &self.after, &wider.gains() - &self.after);
        let is_news = [&gains, &loses, &keeps, &lacks].iter().any(|rights| !rights.is_empty());
        is_news.then(|| AccessChange {
            who: who.to_owned(),
            repositories: repositories.clone(),
            gains,
            loses,
            keeps,
            lacks,
        })
    }
}

struct Comparison<'a> {
    models: [Model<'a>; 2],
    /// For each namespace, the patterns in it that have a setting or a grant.
    exceptions: BTreeMap<NamespaceName, BTreeSet<NamePattern>>,
    /// The namespaces whose owner changes, or in which a visibility does.
    reshaped: BTreeSet<NamespaceName>,
    now: Timestamp,
}

pub fn compare(
    snapshot: &Snapshot,
    after: &Items,
    settings: Settings,
    now: Timestamp,
) -> Result<Vec<AccessChange>> {
    let before = &snapshot.items;
    let mut exceptions: BTreeMap<_, BTreeSet<_>> =
        snapshot.namespaces.keys().map(|name| (name.clone(), BTreeSet::new())).collect();
    let mut reshaped = BTreeSet::new();
    for (key, item) in before.iter().chain(after) {
        let Some(namespace) = item.namespace() else { continue };
        let is_shape = matches!(
            key,
            Key::Team(_)
                | Key::NamespaceSetting(_, Setting::VISIBILITY)
                | Key::RepositorySetting(_, Setting::VISIBILITY)
        );
        if is_shape && before.get(key) != after.get(key) {
            reshaped.insert(namespace.clone());
        }
        exceptions.entry(namespace).or_default().extend(match item {
            Item::RepositorySetting(name, Setting::Visibility(_)) => {
                Some(NamePattern::Exact(name.clone()))
            }
            Item::Grants { repository, .. } => Some(repository.clone()),
            _ => None,
        });
    }
    let personas = Persona::all(snapshot, before.values().chain(after.values()))?;
    let models = [before, after].map(|items| Model::new(snapshot, items, &personas, settings));
    let comparison = Comparison { models, exceptions, reshaped, now };
    Ok(personas
        .iter()
        .flat_map(|persona| comparison.changes_for(persona))
        .take(MAX_ACCESS_CHANGES)
        .collect())
}

impl Comparison<'_> {
    fn changes_for(&self, persona: &Persona) -> Vec<AccessChange> {
        let standings = self.models.each_ref().map(|model| model.standing(persona));
        let shift = |pattern: &NamePattern| {
            let rights = |model: &Model, standing: &Option<Arc<Standing>>| {
                standing
                    .clone()
                    .map(|it| self.rights(persona, &model.facts(pattern, it)))
                    .unwrap_or_default()
            };
            Shift {
                before: rights(&self.models[0], &standings[0]),
                after: rights(&self.models[1], &standings[1]),
            }
        };
        let everywhere = shift(&NamePattern::EVERYTHING);
        let mut changes = Vec::from_iter(everywhere.beyond(
            &Shift::default(),
            &persona.name,
            &NamePattern::EVERYTHING,
        ));
        for namespace in self.namespaces_for(persona, &standings) {
            let [_, whole] = NamePattern::of_namespace(&namespace);
            let in_namespace = shift(&whole);
            changes.extend(in_namespace.beyond(&everywhere, &persona.name, &whole));
            for pattern in self.exceptions.get(&namespace).into_iter().flatten() {
                changes.extend(shift(pattern).beyond(&in_namespace, &persona.name, pattern));
            }
        }
        changes
    }

    /// Returns the namespaces in which the person's access can differ from that of `anyone`. Comparing
    /// every person in every namespace would take minutes for a large company.
    fn namespaces_for(
        &self,
        persona: &Persona,
        standings: &[Option<Arc<Standing>>; 2],
    ) -> BTreeSet<NamespaceName> {
        let [before, after] = standings
            .each_ref()
            .map(|it| it.as_deref().map(|it| self.hold_wide(it)).unwrap_or_default());
        let mut namespaces = BTreeSet::from_iter(
            persona.name.parse().ok().filter(|_| persona.is_account() && before != after),
        );
        for standing in standings.iter().flatten() {
            namespaces.extend(standing.teams.iter().map(|it| it.team.namespace()));
            namespaces.extend(
                standing.grants.iter().filter_map(|it| it.repository.namespace()?.parse().ok()),
            );
        }
        if before != after || persona.is_anonymous() {
            namespaces.extend(self.exceptions.keys().cloned());
        } else if !before.is_empty() {
            namespaces.extend(self.reshaped.iter().cloned());
        }
        namespaces
    }

    /// Describes the records that count in every namespace, so that two standings can be compared.
    fn hold_wide(&self, standing: &Standing) -> Vec<String> {
        let crew =
            standing.crew(self.now).map(|it| format!("{} {}", it.role, it.permissions.join(" ")));
        let is_granted_everywhere = |action: &&RepositoryAction| {
            standing
                .grants_for(**action, self.now)
                .any(|it| it.repository == NamePattern::EVERYTHING)
        };
        let granted =
            RepositoryAction::ALL.iter().filter(is_granted_everywhere).map(ToString::to_string);
        crew.chain(granted)
            .chain(standing.captain_or_barred(self.now).map(|it| it.rule.name().into()))
            .collect()
    }

    fn rights(&self, Persona { actor, .. }: &Persona, facts: &RepositoryFacts) -> Rights {
        let decide = |right: &Right| match right {
            Right::Pull => can::Pull::decide(actor, facts, self.now),
            Right::Push => can::Push::decide(actor, facts, self.now),
            Right::Delete => can::Delete::decide(actor, facts, self.now),
            Right::Manage => can::ManageRepository::decide(actor, facts, self.now),
        };
        Right::ALL.iter().copied().filter(|right| decide(right).allowed()).collect()
    }
}
