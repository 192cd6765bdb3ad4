//! Keyset pagination: each page starts after the sort key of the previous page's last item.

use std::fmt;
use std::str::FromStr;

use data_encoding::BASE64URL_NOPAD;
use serde::Deserialize;
use utoipa::IntoParams;

use super::{Invalid, Timestamp, text_type};

const DEFAULT_LIMIT: usize = 100;
const MAX_LIMIT: usize = 1000;

/// The sort key of a page's last item: a number, a string, or both. The default cursor sorts before
/// every item.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Cursor {
    pub number: i64,
    pub text: String,
}

impl Cursor {
    pub fn named(name: &str) -> Self {
        Self { number: 0, text: name.to_owned() }
    }

    pub fn numbered(number: i64) -> Self {
        Self { number, text: String::new() }
    }

    /// Returns the upper bound for a newest-first list: the cursor's number, or `i64::MAX` on the
    /// first page.
    pub fn or_latest(&self) -> i64 {
        if self.number > 0 { self.number } else { i64::MAX }
    }

    /// Returns bounds like those of [`Prefix::range`] that match only `name`, or match nothing if
    /// `name` does not sort after the cursor.
    pub fn only(&self, name: &str) -> (String, String) {
        (Prefix(name.to_owned()).range(self).0, format!("{name}!"))
    }

    pub fn created(at: Timestamp, id: &str) -> Self {
        Self { number: at.millis(), text: id.to_owned() }
    }
}

impl fmt::Display for Cursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&BASE64URL_NOPAD.encode(format!("{}:{}", self.number, self.text).as_bytes()))
    }
}

impl FromStr for Cursor {
    type Err = Invalid;

    fn from_str(encoded: &str) -> Result<Self, Invalid> {
        let decode = || {
            let plain = String::from_utf8(BASE64URL_NOPAD.decode(encoded.as_bytes()).ok()?).ok()?;
            let (number, text) = plain.split_once(':').filter(|_| !plain.contains('\0'))?;
            Some(Self { number: number.parse().ok()?, text: text.to_owned() })
        };
        decode().ok_or_else(|| Invalid::new("must be the next_cursor of an earlier page"))
    }
}

text_type!(Cursor);

#[derive(Clone, Debug, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct PageRequest {
    /// The maximum number of items to return, from 1 to 1000.
    #[serde(default = "default_limit", deserialize_with = "checked_limit")]
    #[param(default = 100, minimum = 1, maximum = 1000)]
    pub limit: usize,
    /// The `next_cursor` value from the previous page.
    #[serde(default)]
    #[param(value_type = Option<String>)]
    pub cursor: Cursor,
}

fn default_limit() -> usize {
    DEFAULT_LIMIT
}

fn checked_limit<'de, D: serde::Deserializer<'de>>(deserializer: D) -> Result<usize, D::Error> {
    let limit = String::deserialize(deserializer)?.trim().parse().ok();
    limit
        .filter(|limit| (1..=MAX_LIMIT).contains(limit))
        .ok_or_else(|| serde::de::Error::custom("must be a number from 1 to 1000"))
}

impl PageRequest {
    pub fn largest(cursor: Cursor) -> Self {
        Self { limit: MAX_LIMIT, cursor }
    }

    /// Returns how many rows to fetch: the limit plus one, to detect whether another page follows.
    pub fn rows(&self) -> i64 {
        i64::try_from(self.limit).map_or(i64::MAX, |limit| limit.saturating_add(1))
    }

    pub fn page<T>(&self, mut items: Vec<T>, key: impl Fn(&T) -> Cursor) -> Page<T> {
        let more = items.len() > self.limit;
        items.truncate(self.limit);
        let next = items.last().filter(|_| more).map(key);
        Page { items, next }
    }

    /// Builds a page of the items that `keep` accepts, calling `fetch` repeatedly until the page is
    /// full or the rows run out.
    pub async fn filtered<T, E, Rows: Future<Output = Result<Vec<T>, E>>>(
        &self,
        fetch: impl Fn(PageRequest) -> Rows,
        keep: impl Fn(&T) -> bool,
        key: impl Fn(&T) -> Cursor,
    ) -> Result<Page<T>, E> {
        let mut kept = Vec::new();
        let mut next = Some(self.cursor.clone());
        while let Some(cursor) = next.filter(|_| kept.len() <= self.limit) {
            // The extra item shows that there is a next page, which saves a second query.
            let batch = Self { limit: self.limit.max(DEFAULT_LIMIT) + 1, cursor };
            let page = batch.page(fetch(batch.clone()).await?, &key);
            kept.extend(page.items.into_iter().filter(&keep));
            next = page.next;
        }
        Ok(self.page(kept, key))
    }
}

/// A prefix that filters a list by name. The default, empty prefix matches every name.
#[derive(Clone, Debug, Default)]
pub struct Prefix(String);

impl Prefix {
    /// Returns the inclusive lower and exclusive upper bound of the names that have this prefix and
    /// sort after `cursor`. A range query can use an index on both SQLite and Postgres. The bounds
    /// rely on names being ASCII between `!` and `~`.
    pub fn range(&self, cursor: &Cursor) -> (String, String) {
        (self.0.clone().max(format!("{}!", cursor.text)), format!("{}~", self.0))
    }
}

impl FromStr for Prefix {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        (text.len() <= 255 && !text.contains(char::is_control))
            .then(|| Self(text.trim().to_lowercase()))
            .ok_or_else(|| Invalid::new("must be the start of a name"))
    }
}

impl fmt::Display for Prefix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

text_type!(Prefix);

pub struct Page<T> {
    pub items: Vec<T>,
    pub next: Option<Cursor>,
}

impl<T> Page<T> {
    pub fn map<U>(self, convert: impl FnMut(T) -> U) -> Page<U> {
        Page { items: self.items.into_iter().map(convert).collect(), next: self.next }
    }
}
