//! Works out which ranges of the index on visibility and name hold the repositories that a caller may see.

use std::collections::BTreeMap;
use std::ops::Range;

use super::{Hold, RepositoryRecord};
use crate::error::Result;
use crate::policy::{
    Ability, Actor, HoldFacts, Listener, ListingBounds, Permit, RepositoryFacts, Visibility, can,
};
use crate::types::{NamePattern, Timestamp};

pub type NameRange = Range<String>;

pub struct Visible {
    actor: Actor,
    hold: HoldFacts,
    now: Timestamp,
    /// Sorted by start. Two ranges that share a visibility never overlap.
    pub ranges: Vec<IndexRange>,
}

pub struct IndexRange {
    pub names: NameRange,
    pub visibilities: Vec<Visibility>,
}

impl Visible {
    pub fn allows<A: Ability<Facts = RepositoryFacts>>(&self, record: &RepositoryRecord) -> bool {
        A::decide(&self.actor, &record.facts(self.hold.clone()), self.now).allowed()
    }
}

impl Hold {
    pub(super) async fn visible(
        &self,
        permit: &Permit<can::Browse>,
        listener: Listener,
    ) -> Result<Visible> {
        // Ignore a registry JWT's scopes, because a client cannot request scopes for repository
        // names that it does not know yet.
        let (actor, now) = (permit.actor().behind_registry_token(), self.context.now());
        let hold = HoldFacts { standing: self.standing(&actor).await?, listener };
        let owned = sqlx::query_scalar("SELECT name FROM namespaces WHERE account_id = $1");
        let owned = owned.bind(actor.account_id()).fetch_all(self.context.store.reader()).await?;
        let ranges = index_ranges(&ListingBounds::of(&actor, &hold, &owned, now));
        Ok(Visible { actor, hold, now, ranges })
    }
}

fn index_ranges(bounds: &[ListingBounds]) -> Vec<IndexRange> {
    let mut by_names = BTreeMap::<_, Vec<_>>::new();
    for &visibility in Visibility::ALL {
        for Range { start, end } in merged(bounds.iter().flat_map(|it| names_in(it, visibility))) {
            by_names.entry((start, end)).or_default().push(visibility);
        }
    }
    let range = |((start, end), visibilities)| IndexRange { names: start..end, visibilities };
    by_names.into_iter().map(range).collect()
}

fn names_in(bounds: &ListingBounds, visibility: Visibility) -> Vec<NameRange> {
    let within = merged(bounds.within.iter().map(pattern_range));
    if bounds.visibilities.contains(&visibility) {
        return within;
    }
    let in_scope = |names: NameRange| within.iter().filter_map(move |scope| overlap(&names, scope));
    bounds.granted.iter().map(pattern_range).flat_map(in_scope).collect()
}

fn pattern_range(pattern: &NamePattern) -> NameRange {
    match pattern {
        NamePattern::Exact(name) => exact_range(name),
        NamePattern::Prefix(prefix) => prefix_range(prefix),
    }
}

/// Returns a string that sorts after `name` and before any later name. This works because every
/// character of a repository name sorts between `!` and `~`.
pub fn after(name: &str) -> String {
    format!("{name}!")
}

fn exact_range(name: &str) -> NameRange {
    name.to_owned()..after(name)
}

pub fn prefix_range(prefix: &str) -> NameRange {
    prefix.to_owned()..format!("{prefix}~")
}

pub fn overlap(a: &NameRange, b: &NameRange) -> Option<NameRange> {
    let (start, end) = ((&a.start).max(&b.start), (&a.end).min(&b.end));
    (start < end).then(|| start.clone()..end.clone())
}

fn merged(ranges: impl Iterator<Item = NameRange>) -> Vec<NameRange> {
    let mut ranges: Vec<_> = ranges.collect();
    ranges.sort_by(|a, b| a.start.cmp(&b.start));
    ranges.dedup_by(|next, last| {
        let is_joined = next.start <= last.end;
        if is_joined && next.end > last.end {
            last.end = next.end.clone();
        }
        is_joined
    });
    ranges
}
