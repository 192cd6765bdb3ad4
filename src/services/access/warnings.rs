//! Finds the changes of an apply that probably do not do what their author meant.

use std::collections::BTreeMap;

use super::impact::Settings;
use super::item::{Item, Items, Key, Setting};
use super::model::{Model, Persona};
use super::snapshot::Snapshot;
use crate::error::Result;
use crate::services::hold::Grantee;
use crate::types::{NamespaceName, Timestamp, likely_meant};

const MAX_WARNINGS: usize = 100;

/// `items` are the server's after the apply, and `written` are the keys of those that it wrote.
pub fn about<'a>(
    snapshot: &Snapshot,
    items: &Items,
    written: impl Iterator<Item = &'a Key>,
    settings: Settings,
    now: Timestamp,
) -> Result<Vec<String>> {
    let written: Vec<_> = written.filter_map(|key| items.get(key)).collect();
    let personas = Persona::all(snapshot, items.values())?;
    let by_name: BTreeMap<_, _> = personas.iter().map(|it| (it.name.as_str(), it)).collect();
    let model = Model::new(snapshot, items, &personas, settings);

    let without_effect = |item: &&Item| {
        let Grantee::Person(who) = item.holder()? else { return None };
        let persona = by_name.get(who.to_string().as_str())?;
        let standing = model.standing(persona)?;
        let why = match item {
            Item::Bar { .. } if standing.is_captain => {
                "a bar has no effect on the captain".to_owned()
            }
            Item::Grants { repository, terms, .. } => {
                let facts = model.facts(repository, standing);
                let current = terms.iter().filter(|(_, expiry)| now.is_before(*expiry));
                let mut decisions = (current.flat_map(|(actions, _)| actions.iter()))
                    .map(|action| (action, action.decide(&persona.actor, &facts, now)));
                let (action, denial) = decisions.find(|(_, it)| !it.allowed())?;
                format!("{who} cannot {action} with it, because {}", denial.rule.reason())
            }
            _ => return None,
        };
        Some(format!("{}: {why}", item.key()))
    };

    let teams =
        || items.keys().filter_map(|key| if let Key::Team(it) = key { Some(&**it) } else { None });
    let is_owned = |name: &NamespaceName| {
        by_name.contains_key(&**name)
            || name.parse().is_ok_and(|it| items.contains_key(&Key::Team(it)))
    };
    let mistyped = |item: &&Item| {
        let name =
            item.namespace().filter(|it| !is_owned(it) && !snapshot.namespaces.contains_key(it))?;
        let team = likely_meant(&name, teams())?;
        Some(format!("{}: no team or account is named {name}; did you mean {team}?", item.key()))
    };
    let warnings =
        written.iter().filter_map(without_effect).chain(written.iter().filter_map(mistyped));
    let warnings = warnings.chain(written.iter().filter_map(|item| about_signatures(item, items)));
    Ok(warnings.take(MAX_WARNINGS).collect())
}

/// A plan's lists of access do not show that a required signature can refuse pulls.
fn about_signatures(item: &Item, items: &Items) -> Option<String> {
    let own = match item {
        Item::RepositorySetting(name, Setting::RequireSignature(true)) => {
            items.get(&Key::RepositorySetting(name.clone(), Setting::SIGNING_KEYS))
        }
        Item::NamespaceSetting(_, Setting::RequireSignature(true)) => None,
        _ => return None,
    };
    match own.or(items.get(&Key::NamespaceSetting(item.namespace()?, Setting::SIGNING_KEYS))) {
        Some(
            Item::RepositorySetting(_, Setting::SigningKeys(keys))
            | Item::NamespaceSetting(_, Setting::SigningKeys(keys)),
        ) if !keys.is_empty() => {
            Some(format!("{}: those who may only pull are refused any unsigned image", item.key()))
        }
        _ => {
            Some(format!("{}: without signing_keys, only those who may push can pull", item.key()))
        }
    }
}
