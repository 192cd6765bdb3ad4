//! Lists the repositories that a caller may see. The query reads only the index ranges that can
//! contain visible repositories, so its cost does not grow with the number of hidden ones.

use std::ops::Range;

use sqlx::AssertSqlSafe;

use super::repositories::select_repositories;
use super::visible::{IndexRange, NameRange, after, overlap};
use super::{Hold, RepositoryRecord};
use crate::error::Result;
use crate::policy::{Ability, Listener, Permit, RepositoryFacts, Visibility, can};
use crate::types::{Cursor, Page, PageRequest, Prefix, RepositoryName};

/// A name is in at most three ranges, so a query can always include every range that has the next name.
const MAX_RANGES_PER_QUERY: usize = 32;

impl Hold {
    /// Lists, in name order, the repositories on which the actor has ability `A`. Only visible
    /// repositories are read, so `A` must imply permission to view. `only` selects one name.
    pub async fn repositories<A: Ability<Facts = RepositoryFacts>>(
        &self,
        permit: &Permit<can::Browse>,
        listener: Listener,
        only: Option<&RepositoryName>,
        request: &PageRequest,
    ) -> Result<Page<RepositoryRecord>> {
        let visible = self.visible(permit, listener).await?;
        let (state, (mut from, until)) = match only {
            Some(name) => ("deleted_at IS NULL", request.cursor.only(name)),
            None => ("is_listed = 1", Prefix::default().range(&request.cursor)),
        };
        let mut kept = Vec::new();
        while from < until && kept.len() <= request.limit {
            let found;
            (found, from) =
                self.read_batch(&visible.ranges, from..until.clone(), state, request).await?;
            kept.extend(found.into_iter().filter(|it| visible.allows::<A>(it)));
        }
        Ok(request.page(kept, |it| Cursor::named(&it.name)))
    }

    /// Returns the next batch of repositories within `ranges`, and the name to continue from.
    async fn read_batch(
        &self,
        ranges: &[IndexRange],
        mut window: NameRange,
        state: &str,
        request: &PageRequest,
    ) -> Result<(Vec<RepositoryRecord>, String)> {
        let remaining = ranges.iter().filter(|it| overlap(&it.names, &window).is_some());
        if let Some(later) = remaining.clone().nth(MAX_RANGES_PER_QUERY) {
            window.end = later.names.start.clone();
        }
        let (mut parts, mut bounds) = (Vec::new(), Vec::new());
        for IndexRange { names, visibilities } in ranges {
            let Some(Range { start, end }) = overlap(names, &window) else { continue };
            bounds.extend([start, end]);
            let (from, until) = (bounds.len(), bounds.len() + 1);
            let only = match visibilities == Visibility::ALL {
                true => vec![String::new()],
                false => visibilities.iter().map(|it| format!("visibility = '{it}' AND")).collect(),
            };
            parts.extend(only.iter().map(|only| {
                format!(
                    "SELECT name FROM (SELECT name FROM repositories
                         WHERE {only} name >= ${from} AND name < ${until} AND {state}
                         ORDER BY name LIMIT $1) index_range"
                )
            }));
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
