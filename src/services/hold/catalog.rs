//! Lists of repositories. A page reads only the stretches of an index where the caller may see
//! something, so it costs the same however many repositories are hidden from them.

use std::ops::Range;

use sqlx::AssertSqlSafe;

use super::repositories::select_repositories;
use super::{Hold, RepositoryRecord};
use crate::error::Result;
use crate::policy::{Ability, Actor, Horizon, Permit, RepositoryFacts, Visibility, can};
use crate::types::{Cursor, NamePattern, Page, PageRequest, Prefix, RepositoryName};

const STRETCHES_AT_ONCE: usize = 32;

/// Which repositories a list is of.
pub enum Selection {
    Named(RepositoryName),
    Starting(Prefix),
}

impl Default for Selection {
    fn default() -> Self {
        Self::Starting(Prefix::default())
    }
}

type Names = Range<String>;

struct Stretch {
    names: Names,
    /// `None` for any.
    visibility: Option<Visibility>,
}

impl Hold {
    /// By name, those on which the policy allows `A`, which must take the right to see them.
    pub async fn repositories<A: Ability<Facts = RepositoryFacts>>(
        &self,
        permit: &Permit<can::Browse>,
        selection: &Selection,
        request: &PageRequest,
    ) -> Result<Page<RepositoryRecord>> {
        // Clients cannot ask for a JWT that covers names they have yet to learn.
        let actor = permit.actor().behind_registry_token();
        let (standing, now) = (self.standing(&actor).await?, self.context.now());
        let stretches =
            stretches(Horizon::of(&actor, &standing, now), &self.own_namespaces(&actor).await?);
        let (mut from, until) = match selection {
            Selection::Named(name) => request.cursor.only(name),
            Selection::Starting(prefix) => prefix.range(&request.cursor),
        };
        let mut kept = Vec::new();
        while from < until && kept.len() <= request.limit {
            let found;
            (found, from) = self.read_on(&stretches, from..until.clone(), request).await?;
            let is_allowed = |it: &RepositoryRecord| {
                A::decide(&actor, &it.facts(standing.clone()), now).allowed()
            };
            kept.extend(found.into_iter().filter(is_allowed));
        }
        Ok(request.page(kept, |it| Cursor::named(&it.name)))
    }

    /// Its username, and each handle that it has pushed under.
    async fn own_namespaces(&self, actor: &Actor) -> Result<Vec<String>> {
        let own = sqlx::query_scalar("SELECT name FROM namespaces WHERE account_id = $1");
        Ok(own.bind(actor.account_id()).fetch_all(self.context.store.reader()).await?)
    }

    /// The next repositories in the stretches, and the name to go on from.
    async fn read_on(
        &self,
        stretches: &[Stretch],
        mut window: Names,
        request: &PageRequest,
    ) -> Result<(Vec<RepositoryRecord>, String)> {
        let ahead = stretches.iter().filter(|it| overlap(&it.names, &window).is_some());
        if let Some(later) = ahead.clone().nth(STRETCHES_AT_ONCE) {
            window.end = later.names.start.clone();
        }
        let (mut parts, mut bounds) = (Vec::new(), Vec::new());
        for Stretch { names, visibility } in stretches {
            let Some(Range { start, end }) = overlap(names, &window) else { continue };
            bounds.extend([start, end]);
            let (from, until) = (bounds.len(), bounds.len() + 1);
            let only = visibility.map(|it| format!("visibility = '{it}' AND")).unwrap_or_default();
            parts.push(format!(
                "SELECT name FROM (SELECT name FROM repositories
                     WHERE {only} name >= ${from} AND name < ${until} ORDER BY name LIMIT $1) stretch"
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

/// In the order of their first names. At most four overlap anywhere.
fn stretches(Horizon { visibilities, granted, within }: Horizon, own: &[String]) -> Vec<Stretch> {
    let within = merged(within.iter().map(names_of));
    let mut stretches = Vec::new();
    if visibilities == Visibility::ALL {
        stretches.extend(within.into_iter().map(|names| Stretch { names, visibility: None }));
        return stretches;
    }
    for visibility in visibilities.into_iter().map(Some) {
        stretches.extend(within.iter().map(|names| Stretch { names: names.clone(), visibility }));
    }
    let own = own.iter().flat_map(|name| [exactly(name), starting(&format!("{name}/"))]);
    for names in merged(own.chain(granted.iter().map(names_of))) {
        let parts = within.iter().filter_map(|scope| overlap(&names, scope));
        stretches.extend(parts.map(|names| Stretch { names, visibility: None }));
    }
    stretches.sort_by(|a, b| a.names.start.cmp(&b.names.start));
    stretches
}

fn names_of(pattern: &NamePattern) -> Names {
    match pattern {
        NamePattern::Exact(name) => exactly(name),
        NamePattern::Prefix(prefix) => starting(prefix),
    }
}

/// Every character of a name is between `!` and `~`.
fn after(name: &str) -> String {
    format!("{name}!")
}

fn exactly(name: &str) -> Names {
    name.to_owned()..after(name)
}

fn starting(prefix: &str) -> Names {
    prefix.to_owned()..format!("{prefix}~")
}

fn overlap(a: &Names, b: &Names) -> Option<Names> {
    let (start, end) = ((&a.start).max(&b.start), (&a.end).min(&b.end));
    (start < end).then(|| start.clone()..end.clone())
}

fn merged(ranges: impl Iterator<Item = Names>) -> Vec<Names> {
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
