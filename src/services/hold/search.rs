//! Searches, sorts and counts the repositories that a caller may see.
//!
//! A few matches are found first and then sorted. More are common enough that reading the sorted index soon
//! fills a page.

use serde::Deserialize;
use serde_json::json;
use sqlx::any::{AnyArguments, AnyRow};
use sqlx::query::QueryAs;
use sqlx::{Any, AssertSqlSafe, FromRow};
use utoipa::IntoParams;

use super::repositories::select_repositories;
use super::visible::{NameRange, Visible, overlap, prefix_range};
use super::{Hold, RepositoryRecord};
use crate::error::Result;
use crate::platform::store::{Dialect, Keyset, Tx, placeholders};
use crate::policy::{Listener, Permit, can};
use crate::types::{
    Cursor, Direction, Listing, MAX_COUNTED, PageRequest, Prefix, RepositoryName, SearchText,
    Total, text_enum,
};

/// The length to which the rows of `name_suffixes` are cut.
const SUFFIX_LENGTH: usize = 32;

/// About where looking up each match starts to cost more than scanning an index of 10,000 names.
const FEW: i64 = 300;

const MATCHES: &str = "r.is_listed = 1 AND r.name LIKE $5 ESCAPE '!'";
const IN_RANGE: &str =
    "r.visibility = ranges.visibility AND r.name >= ranges.low AND r.name < ranges.high";
const SUFFIXES: &str = "name_suffixes WHERE suffix >= $6 AND suffix < $6 || '~'";

text_enum! {
    RepositoryOrder {
        Name = "name",
        Pushed = "pushed",
        Pulls = "pulls",
        Size = "size",
    }
}

#[derive(Default, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(default)]
pub struct RepositorySearch {
    /// Return only names that contain this text, in any letter case.
    #[param(inline)]
    pub q: SearchText,
    /// Return only names that start with this text.
    #[param(inline)]
    pub prefix: Prefix,
    /// `name` by default. The other orders put the newest or the largest first.
    #[param(inline)]
    pub sort: Option<RepositoryOrder>,
}

impl RepositoryOrder {
    fn keyset(self) -> Keyset {
        let (number, name) = match self {
            Self::Name => (None, "r.name"),
            Self::Pushed => (Some("-t.pushed_at"), "t.name"),
            Self::Pulls => (Some("-t.pulls"), "t.name"),
            Self::Size => (Some("-t.bytes"), "t.name"),
        };
        Keyset { number, name, is_descending: false }
    }

    fn cursor(self, RepositoryRecord { name, totals, .. }: &RepositoryRecord) -> Cursor {
        let number = match self {
            Self::Name => 0,
            Self::Pushed => totals.last_pushed_at.map_or(0, |at| at.millis()),
            Self::Pulls => totals.pulls,
            Self::Size => totals.size,
        };
        Cursor { number: -number, text: name.to_string() }
    }
}

/// The parameters that all of one search's queries share.
struct Search<'a> {
    hold: &'a Hold,
    text: &'a SearchText,
    request: &'a PageRequest,
    /// A JSON array of each visible range's visibility, first name and end.
    ranges: String,
    /// The least range that covers `ranges`. SQL's `min` and `max` would use Postgres's locale, not bytes.
    span: NameRange,
}

impl Hold {
    pub async fn search(
        &self,
        permit: &Permit<can::Browse>,
        listener: Listener,
        RepositorySearch { q: text, prefix, sort }: &RepositorySearch,
        request: &PageRequest,
    ) -> Result<Listing<RepositoryRecord>> {
        let visible = self.visible(permit, listener).await?;
        let (ranges, span) = ranges_within(&visible, prefix);
        let search = Search { hold: self, text, request, ranges, span };
        let matches = search.all_matches().await?;
        let total = match text.is_empty() {
            true => {
                Total::Exactly(search.number(format!("SELECT count(*) FROM ({matches}) m")).await?)
            }
            false => Total::capped(search.count_past(MAX_COUNTED as i64, &matches).await?),
        };
        let order = sort.unwrap_or(RepositoryOrder::Name);
        let rows = match total {
            Total::Exactly(0) => Vec::new(),
            Total::Exactly(..=FEW) => search.rows(Some(&matches), order).await?,
            _ => search.rows(None, order).await?,
        };
        let mut listing = request.listing(rows, |it| order.cursor(it), total);
        listing.items.retain(|it| visible.allows::<can::ViewRepository>(it));
        Ok(listing)
    }
}

impl Search<'_> {
    /// Returns a query for the IDs and names of all matches, which starts from the smaller index range.
    async fn all_matches(&self) -> Result<String> {
        let is_rare = !self.text.is_empty()
            && self.count_past(FEW, &format!("SELECT name FROM {SUFFIXES}")).await? <= FEW;
        let in_range = format!("SELECT 1 FROM ranges WHERE {IN_RANGE}");
        let repositories = |condition: String| {
            self.dialect().lookup_join("repositories", "r", "id, name", &condition)
        };
        let source = match is_rare {
            true => format!(
                "(SELECT DISTINCT name FROM {SUFFIXES}) found {}",
                repositories(format!("r.name = found.name AND {MATCHES} AND EXISTS ({in_range})"))
            ),
            false => {
                let matches = if self.text.is_empty() { "r.is_listed = 1" } else { MATCHES };
                format!("ranges {}", repositories(format!("{IN_RANGE} AND {matches}")))
            }
        };
        Ok(format!("SELECT r.id, r.name FROM {source}"))
    }

    /// Reads a page's rows in the cursor's direction, from `few_matches` or else from the sorted index.
    async fn rows(
        &self,
        few_matches: Option<&str>,
        order: RepositoryOrder,
    ) -> Result<Vec<RepositoryRecord>> {
        let (keyset, cursor) = (order.keyset(), &self.request.cursor);
        let dialect = self.dialect();
        let is_match = format!("{MATCHES} AND {IN_RANGE}");
        let range = dialect.lookup_join("ranges", "ranges", "low", &is_match);
        let source = match (few_matches, order) {
            (Some(_), RepositoryOrder::Name) => "matches r WHERE".to_owned(),
            (Some(_), _) => {
                let (columns, by_id) = ("name, pushed_at, pulls, bytes", "t.repository_id = r.id");
                let totals = dialect.lookup_join("repository_totals", "t", columns, by_id);
                format!("matches r {totals} WHERE")
            }
            (None, RepositoryOrder::Name) => {
                format!("repositories r {range} WHERE r.name >= $7 AND r.name < $8 AND")
            }
            (None, _) => {
                let (columns, by_id) =
                    ("id, name, visibility, is_listed", "r.id = t.repository_id");
                let repository = dialect.lookup_join("repositories", "r", columns, by_id);
                format!("repository_totals t {repository} {range} WHERE")
            }
        };
        let page = format!("SELECT r.id FROM {source} {}", keyset.clauses(cursor));
        let matches =
            few_matches.map(|it| format!(", matches AS MATERIALIZED ({it})")).unwrap_or_default();
        let sql =
            format!("{matches} {} WHERE r.id {}", select_repositories!(""), dialect.in_few(&page));
        let mut rows: Vec<RepositoryRecord> =
            self.query(sql).fetch_all(self.hold.context.store.reader()).await?;
        rows.sort_by_cached_key(|it| order.cursor(it));
        if cursor.direction() == Direction::Backward {
            rows.reverse();
        }
        Ok(rows)
    }

    fn dialect(&self) -> Dialect {
        self.hold.context.store.dialect()
    }

    /// Stops at one more than `limit`.
    async fn count_past(&self, limit: i64, rows: &str) -> Result<i64> {
        self.number(format!("SELECT count(*) FROM ({rows} LIMIT {}) m", limit + 1)).await
    }

    async fn number(&self, sql: String) -> Result<i64> {
        let (number,) = self.query(sql).fetch_one(self.hold.context.store.reader()).await?;
        Ok(number)
    }

    fn query<T: for<'r> FromRow<'r, AnyRow>>(
        &self,
        sql: String,
    ) -> QueryAs<'_, Any, T, AnyArguments> {
        let Self { text, request, ranges, span, .. } = self;
        let sql = format!(
            "WITH ranges AS MATERIALIZED (
                 SELECT value ->> 0 AS visibility, value ->> 1 AS low, value ->> 2 AS high FROM {})
             {sql}",
            self.dialect().json_rows("$4")
        );
        sqlx::query_as(AssertSqlSafe(sql))
            .bind(request.cursor.number)
            .bind(request.cursor.name())
            .bind(request.rows())
            .bind(ranges)
            .bind(text.like_pattern())
            .bind(text.chars().take(SUFFIX_LENGTH).collect::<String>())
            .bind(&span.start)
            .bind(&span.end)
    }
}

/// Returns the visible ranges that have the prefix as JSON, and their span.
fn ranges_within(visible: &Visible, prefix: &Prefix) -> (String, NameRange) {
    let (wanted, mut rows) = (prefix_range(&prefix.to_string()), Vec::new());
    let mut span = wanted.end.clone()..wanted.start.clone();
    for range in &visible.ranges {
        if let Some(names) = overlap(&range.names, &wanted) {
            rows.extend(range.visibilities.iter().map(|it| json!([it, names.start, names.end])));
            span = span.start.min(names.start)..span.end.max(names.end);
        }
    }
    (json!(rows).to_string(), span)
}

pub(super) async fn add_to_index(tx: &mut Tx, name: &RepositoryName) -> Result<()> {
    change_suffixes(tx, name, |rows| {
        format!(
            "INSERT INTO name_suffixes (suffix, name) SELECT column1, $1 FROM (VALUES {rows}) suffixes
             WHERE true ON CONFLICT DO NOTHING"
        )
    })
    .await
}

pub(super) async fn remove_from_index(tx: &mut Tx, name: &RepositoryName) -> Result<()> {
    change_suffixes(tx, name, |rows| {
        format!("DELETE FROM name_suffixes WHERE name = $1 AND suffix IN ({rows})")
    })
    .await
}

/// `statement` is given a one-column row of parameters for each suffix. The name is `$1`.
async fn change_suffixes(
    tx: &mut Tx,
    name: &RepositoryName,
    statement: fn(String) -> String,
) -> Result<()> {
    let query = sqlx::query(AssertSqlSafe(statement(placeholders(1, name.len(), 1)))).bind(name);
    let suffixes = (0..name.len()).map(|at| name.get(at..name.len().min(at + SUFFIX_LENGTH)));
    suffixes.fold(query, |query, suffix| query.bind(suffix)).execute(tx.db()).await?;
    Ok(())
}
