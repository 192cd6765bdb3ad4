//! A list that can be searched, has a total, and can be paged in both directions.

use std::str::FromStr;

use super::{Cursor, Invalid, Page, PageRequest, string_type};

/// A search stops counting after this many matches.
pub const MAX_COUNTED: usize = 1000;
/// Starts the text of a cursor that points backward. No name contains this character.
const BACKWARD: char = '<';

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Direction {
    Forward,
    Backward,
}

impl Cursor {
    pub fn is_start(&self) -> bool {
        *self == Self::default()
    }

    pub fn direction(&self) -> Direction {
        if self.text.starts_with(BACKWARD) { Direction::Backward } else { Direction::Forward }
    }

    /// Returns the text without its direction.
    pub fn name(&self) -> &str {
        self.text.trim_start_matches(BACKWARD)
    }

    fn pointing(&self, direction: Direction) -> Self {
        let text = match direction {
            Direction::Forward => self.name().to_owned(),
            Direction::Backward => format!("{BACKWARD}{}", self.name()),
        };
        Self { number: self.number, text }
    }
}

pub struct Listing<T> {
    pub items: Vec<T>,
    pub previous: Option<Cursor>,
    pub next: Option<Cursor>,
    pub total: Total,
}

impl<T> Listing<T> {
    pub fn with_items<U>(self, items: Vec<U>) -> Listing<U> {
        Listing { items, previous: self.previous, next: self.next, total: self.total }
    }
}

/// For a page that is the whole list.
impl<T> From<Page<T>> for Listing<T> {
    fn from(Page { items, next }: Page<T>) -> Self {
        Self { total: Total::Exactly(items.len() as i64), items, previous: None, next }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Total {
    Exactly(i64),
    MoreThan(i64),
    Unknown,
}

impl Total {
    /// The total of a search that stopped counting after `MAX_COUNTED + 1` matches.
    pub fn capped(count: i64) -> Self {
        match MAX_COUNTED as i64 {
            limit if count > limit => Self::MoreThan(limit),
            _ => Self::Exactly(count),
        }
    }
}

impl PageRequest {
    /// Pages through a list that is in memory and never changes. The cursor's number is an offset.
    pub fn slice<'a, T: Clone + 'a>(&self, all: impl Iterator<Item = &'a T>) -> Listing<T> {
        let all: Vec<_> = all.collect();
        let start = usize::try_from(self.cursor.number).unwrap_or(0).min(all.len());
        let at = |offset: usize| Cursor::numbered(offset as i64);
        Listing {
            items: all.iter().skip(start).take(self.limit).map(|it| T::clone(it)).collect(),
            previous: (start > 0).then(|| at(start.saturating_sub(self.limit))),
            next: (start + self.limit < all.len()).then(|| at(start + self.limit)),
            total: Total::Exactly(all.len() as i64),
        }
    }

    /// Builds a page from at most [`Self::rows`] rows, which were read in the cursor's direction.
    pub fn listing<T>(&self, rows: Vec<T>, key: impl Fn(&T) -> Cursor, total: Total) -> Listing<T> {
        let page = self.page(rows, &key);
        let (mut items, onward) = (page.items, page.next);
        let nearest = items.first().map_or_else(|| self.cursor.clone(), key);
        let back = Some(nearest).filter(|_| !self.cursor.is_start());
        let (previous, next) = match self.cursor.direction() {
            Direction::Forward => (back, onward),
            Direction::Backward => {
                items.reverse();
                (onward, back)
            }
        };
        Listing {
            items,
            previous: previous.map(|it| it.pointing(Direction::Backward)),
            next: next.map(|it| it.pointing(Direction::Forward)),
            total,
        }
    }
}

string_type! {
    /// Lower-case text to look for in any part of a name. The empty text matches every name.
    SearchText
}

impl SearchText {
    /// Returns the pattern for `LIKE … ESCAPE '!'`.
    pub fn like_pattern(&self) -> String {
        format!("%{}%", self.replace('!', "!!").replace('%', "!%").replace('_', "!_"))
    }

    pub fn is_in(&self, text: &str) -> bool {
        self.is_empty() || text.to_lowercase().contains(&**self)
    }
}

impl Default for SearchText {
    fn default() -> Self {
        Self("".into())
    }
}

impl FromStr for SearchText {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        (text.len() <= 255 && !text.contains(char::is_control))
            .then(|| Self(text.trim().to_lowercase().into()))
            .ok_or_else(|| Invalid::new("must be one line of at most 255 characters"))
    }
}
