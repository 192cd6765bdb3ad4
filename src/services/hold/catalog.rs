//! Lists the repositories that a caller may see. The query reads only the index ranges that can
//! contain visible repositories, so its cost does not grow with the number of hidden ones.

use std::ops::Range;

use sqlx::AssertSqlSafe;

use super::repositories::select_repositories;
use super::{Hold, RepositoryRecord};
use crate::error::Result;
use crate::policy::{
    Ability, Actor, HoldFacts, Listener, ListingBounds, Permit, RepositoryFacts, Visibility, can,
};
use crate::types::{Cursor, NamePattern, Page, PageRequest, Prefix, RepositoryName};

const MAX_RANGES_PER_QUERY: usize = 32;

/// Filters a repository list by exact name or by name prefix.
pub enum Selection {
    Named(RepositoryName),
    Starting(Prefix),
}

impl Default for Selection {
    fn default() -> Self {
        Self::Starting(Prefix::default())
    }
}

type NameRange = Range<String>;

struct IndexRange {
    names: NameRange,
    /// `None` matches every visibility.
    visibility: Option<Visibility>,
}

impl Hold {
    /// Lists, in name order, the repositories on which the actor has ability `A`. Only visible
    /// repositories are read, so `A` must imply permission to view.
    pub async fn repositories<A: Ability<Facts = RepositoryFacts>>(
        &self,
        permit: &Permit<can::Browse>,
        listener: Listener,
        selection: &Selection,
        request: &PageRequest,
    ) -> Result<Page<RepositoryRecord>> {
        // Ignore a registry JWT's scopes, because a client cannot request scopes for repository
        // names that it does not know yet.
        let actor = permit.actor().behind_registry_token();
        let (hold, now) =
            (HoldFacts { standing: self.standing(&actor).await?, listener }, self.context.now());
        let ranges = visible_ranges(
            ListingBounds::of(&actor, &hold, now),
            &self.own_namespaces(&actor).await?,
        );
        let (mut from, until) = match selection {
            Selection::Named(name) => request.cursor.only(name),
            Selection::Starting(prefix) => prefix.range(&request.cursor),
        };
        let mut kept = Vec::new();
        while from < until && kept.len() <= request.limit {
            let found;
            (found, from) =
                self.read_batch(&ranges, from..until.clone(), selection, request).await?;
            let is_allowed =
                |it: &RepositoryRecord| A::decide(&actor, &it.facts(hold.clone()), now).allowed();
            kept.extend(found.into_iter().filter(is_allowed));
        }
        Ok(request.page(kept, |it| Cursor::named(&it.name)))
    }

    /// Returns the namespaces that the actor owns: their username, and each handle that they have
    /// pushed under.
    async fn own_namespaces(&self, actor: &Actor) -> Result<Vec<String>> {
        let own = sqlx::query_scalar("SELECT name FROM namespaces WHERE account_id = $1");
        Ok(own.bind(actor.account_id()).fetch_all(self.context.store.reader()).await?)
    }

    /// Returns the next batch of repositories within `ranges`, and the name to continue from.
    async fn read_batch(
        &self,
        ranges: &[IndexRange],
        mut window: NameRange,
        selection: &Selection,
        request: &PageRequest,
    ) -> Result<(Vec<RepositoryRecord>, String)> {
        let remaining = ranges.iter().filter(|it| overlap(&it.names, &window).is_some());
        if let Some(later) = remaining.clone().nth(MAX_RANGES_PER_QUERY) {
            window.end = later.names.start.clone();
        }
        let state = match selection {
            Selection::Named(_) => "deleted_at IS NULL",
            Selection::Starting(_) => "is_listed = 1",
        };
        let (mut parts, mut bounds) = (Vec::new(), Vec::new());
        for IndexRange { names, visibility } in ranges {
            let Some(Range { start, end }) = overlap(names, &window) else { continue };
            bounds.extend([start, end]);
            let (from, until) = (bounds.len(), bounds.len() + 1);
            let only = visibility.map(|it| format!("visibility = '{it}' AND")).unwrap_or_default();
            parts.push(format!(
                "SELECT name FROM (SELECT name FROM repositories
                     WHERE {only} name >= ${from} AND name < ${until} AND {state}
                     ORDER BY name LIMIT $1) index_range"
            ));
        }
        if parts.is_empty() {
            return Ok((Vec::new(), window.end));
        }
        let sql = format!(
            "{} WHERE r.name IN ({} ORDER BY name LIMIT $1) ORDER BY r.name",
            select_repositories!(""),
            parts.join(" UNION ")
        );
        let query = sqlx::query_as(AssertSqlSafe(sql)).bind(request.rows());
        let query = bounds.into_iter().fold(query, |query, bound| query.bind(bound));
        let found: Vec<RepositoryRecord> = query.fetch_all(self.context.store.reader()).await?;
        let is_full = found.len() > request.limit;
        let next = found.last().filter(|_| is_full).map_or(window.end, |it| after(&it.name));
        Ok((found, next))
    }
}

/// Returns the index ranges that can contain repositories visible to the actor, sorted by start. A
/// name is in at most four ranges: one for each visibility, and one for owned or granted names. That is
/// fewer than `MAX_RANGES_PER_QUERY`, so a query can always include every range that has the next name.
fn visible_ranges(
    ListingBounds { visibilities, granted, within }: ListingBounds,
    own: &[String],
) -> Vec<IndexRange> {
    let within = merged(within.iter().map(pattern_range));
    let mut ranges = Vec::new();
    if visibilities == Visibility::ALL {
        ranges.extend(within.into_iter().map(|names| IndexRange { names, visibility: None }));
        return ranges;
    }
    for visibility in visibilities.into_iter().map(Some) {
        ranges.extend(within.iter().map(|names| IndexRange { names: names.clone(), visibility }));
    }
    let own = own.iter().flat_map(|name| [exact_range(name), prefix_range(&format!("{name}/"))]);
    for names in merged(own.chain(granted.iter().map(pattern_range))) {
        let parts = within.iter().filter_map(|scope| overlap(&names, scope));
        ranges.extend(parts.map(|names| IndexRange { names, visibility: None }));
    }
    ranges.sort_by(|a, b| a.names.start.cmp(&b.names.start));
    ranges
}

fn pattern_range(pattern: &NamePattern) -> NameRange {
    match pattern {
        NamePattern::Exact(name) => exact_range(name),
        NamePattern::Prefix(prefix) => prefix_range(prefix),
    }
}

/// Returns a string that sorts after `name` and before any later name. This works because every
/// character of a repository name sorts between `!` and `~`.
fn after(name: &str) -> String {
    format!("{name}!")
}

fn exact_range(name: &str) -> NameRange {
    name.to_owned()..after(name)
}

fn prefix_range(prefix: &str) -> NameRange {
    prefix.to_owned()..format!("{prefix}~")
}

fn overlap(a: &NameRange, b: &NameRange) -> Option<NameRange> {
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
