//! Compares an access file with the server.

use std::collections::BTreeSet;

use super::file::Declared;
use super::item::{Item, Key, Setting};
use super::snapshot::Snapshot;
use crate::platform::config::Node;
use crate::types::NamespaceName;

pub struct Plan<'a> {
    /// The items to create or change, each after the items that it depends on.
    pub writes: Vec<(&'a Item, &'a Node)>,
    /// The applied items that the file no longer has, each before the items that it depends on.
    pub dropped: Vec<&'a Item>,
    /// The dropped settings that are never pruned, because retention rules could then delete images.
    pub protective: BTreeSet<Key>,
    /// The members of the file's teams that were added by hand.
    pub undeclared_members: Vec<&'a Key>,
}

impl<'a> Plan<'a> {
    pub fn new(Declared(declared): &'a Declared, snapshot: &'a Snapshot) -> Self {
        let is_changed =
            |key: &Key| declared.get(key).map(|(item, _)| item) != snapshot.items.get(key);
        // An adopted repository needs a visibility of its own before its namespace's changes.
        let needs_pinning = |key: &Key| match key {
            Key::RepositorySetting(name, _) if snapshot.unpinned.contains(key) => {
                let inherited = Key::NamespaceSetting(NamespaceName::of(name), Setting::VISIBILITY);
                is_changed(&inherited)
                    && (declared.contains_key(&inherited) || snapshot.is_applied(&inherited))
            }
            _ => false,
        };
        let writes = declared.iter().filter(|(key, _)| is_changed(key) || needs_pinning(key));

        // An account or a team stays for as long as the file refers to it.
        let needed: BTreeSet<Key> =
            declared.values().flat_map(|(item, _)| item.dependencies()).collect();
        let absent = || snapshot.items.iter().filter(|(key, _)| !declared.contains_key(key));
        let is_dropped = |key: &Key| {
            snapshot.is_applied(key) && !declared.contains_key(key) && !needed.contains(key)
        };
        // A team's retention rules go with it, even if they were set by hand.
        let is_removed = |key: &Key| match key {
            Key::NamespaceSetting(name, Setting::RETENTION) if !declared.contains_key(key) => {
                is_dropped(key) || name.parse().is_ok_and(|team| is_dropped(&Key::Team(team)))
            }
            _ => is_dropped(key),
        };
        let dropped: Vec<_> = absent().rev().filter(|(key, _)| is_removed(key)).collect();
        let remains = |key: Key| {
            declared.contains_key(&key) || snapshot.items.contains_key(&key) && !is_removed(&key)
        };
        let is_protective = |key: &&Key| match key {
            Key::RepositorySetting(name, Setting::RETENTION | Setting::IMMUTABLE_TAGS) => {
                let rules = [
                    Key::NamespaceSetting(NamespaceName::of(name), Setting::RETENTION),
                    Key::RepositorySetting(name.clone(), Setting::RETENTION),
                ];
                snapshot.with_images.contains(name)
                    && !declared.contains_key(&Key::Repository(name.clone()))
                    && rules.into_iter().any(remains)
            }
            _ => false,
        };
        let is_undeclared_member = |key: &&Key| {
            matches!(key, Key::Member(team, _) if declared.contains_key(&Key::Team(team.clone())))
                && !snapshot.is_applied(key)
        };
        Self {
            writes: writes.map(|(_, (item, node))| (item, *node)).collect(),
            protective: dropped
                .iter()
                .map(|(key, _)| *key)
                .filter(is_protective)
                .cloned()
                .collect(),
            dropped: dropped.into_iter().map(|(_, item)| item).collect(),
            undeclared_members: absent().map(|(key, _)| key).filter(is_undeclared_member).collect(),
        }
    }

    /// Whether the plan changes the hold's settings, or may delete an account.
    pub fn needs_officers_lock(&self, prune: bool) -> bool {
        let removal_does = |item: &&Item| {
            matches!(item, Item::HoldIsPublic(_) | Item::Team { .. } | Item::Account { .. })
        };
        self.writes.iter().any(|(item, _)| matches!(item, Item::HoldIsPublic(_)))
            || prune && self.dropped.iter().any(removal_does)
    }
}
