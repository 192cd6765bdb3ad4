//! Remembers which items an apply declared, so that a later one can prune them. A *marker* is a row of
//! `applied_items`: an item's key, and the ID of the record behind it.

use std::collections::{BTreeMap, BTreeSet};

use sqlx::AssertSqlSafe;

use super::file::Declared;
use super::item::{Item, Items, Key};
use super::snapshot::Snapshot;
use crate::error::Result;
use crate::platform::store::{BULK_ROWS, Tx, placeholders};

/// Returns what `applied_items` must now hold. The file takes over every item that it declares, except
/// an account or a repository that it did not create. The hold's visibility matters only while it is on.
pub fn after_apply(
    Declared(declared): &Declared,
    snapshot: &Snapshot,
    items: &Items,
    written: &BTreeMap<Key, String>,
    prune: bool,
) -> BTreeMap<String, String> {
    let needed: BTreeSet<Key> =
        declared.values().flat_map(|(item, _)| item.dependencies()).collect();
    let marker = |(key, item): (&Key, &Item)| {
        let is_marked = match item {
            Item::HoldIsPublic(false) => false,
            _ if written.contains_key(key) => true,
            Item::Account { .. } | Item::Repository(_) if !snapshot.is_applied(key) => false,
            _ => {
                declared.contains_key(key)
                    || snapshot.is_applied(key) && (!prune || needed.contains(key))
            }
        };
        let text = key.to_string();
        let unchanged = || snapshot.markers.get(&text).filter(|_| snapshot.is_applied(key));
        let adopted = || snapshot.record_ids.get(key).and_then(|ids| ids.first());
        let record_id = written.get(key).or_else(unchanged).or_else(adopted);
        is_marked.then(|| (text.clone(), record_id.cloned().unwrap_or_default()))
    };
    items.iter().filter_map(marker).collect()
}

/// Returns whether `applied_items` changed.
pub async fn save(
    tx: &mut Tx,
    snapshot: &Snapshot,
    markers: &BTreeMap<String, String>,
) -> Result<bool> {
    let stale: Vec<_> =
        snapshot.markers.keys().filter(|item| !markers.contains_key(*item)).collect();
    for batch in stale.chunks(BULK_ROWS) {
        let sql =
            format!("DELETE FROM applied_items WHERE item IN {}", placeholders(0, 1, batch.len()));
        let delete = sqlx::query(AssertSqlSafe(sql)).persistent(false);
        batch.iter().fold(delete, |delete, item| delete.bind(*item)).execute(tx.db()).await?;
    }
    let fresh: Vec<_> =
        markers.iter().filter(|(item, id)| snapshot.markers.get(*item) != Some(id)).collect();
    for batch in fresh.chunks(BULK_ROWS) {
        let sql = format!(
            "INSERT INTO applied_items (item, record_id) VALUES {}
             ON CONFLICT (item) DO UPDATE SET record_id = excluded.record_id",
            placeholders(0, batch.len(), 2)
        );
        let insert = sqlx::query(AssertSqlSafe(sql)).persistent(false);
        batch
            .iter()
            .fold(insert, |insert, (item, id)| insert.bind(*item).bind(*id))
            .execute(tx.db())
            .await?;
    }
    Ok(!stale.is_empty() || !fresh.is_empty())
}
