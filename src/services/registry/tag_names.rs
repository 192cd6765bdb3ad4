//! Keeps the tag names of recently searched repositories in memory. No index can find text in the middle of
//! a name, and a table of suffixes, as repositories have, would slow down every push.

use std::sync::Arc;

use futures_util::TryStreamExt;
use memchr::memmem;
use quick_cache::Weighter;
use quick_cache::sync::Cache;

use super::Registry;
use super::contents::unsharded_cache;
use crate::error::Result;
use crate::services::hold::TagCount;
use crate::types::{MAX_COUNTED, RepositoryId, SearchText};

const CACHE_SIZE: u64 = 16 << 20;
/// A repository with more bytes of tag names is searched by the database alone.
const MAX_NAMES_SIZE: usize = 4 << 20;
/// If a cached list lacks more tags than this, it is loaded again.
const MAX_ADDITIONS: i64 = 100;

pub(super) struct TagNames(Cache<RepositoryId, Arc<Names>, NamesWeight>);

impl Default for TagNames {
    fn default() -> Self {
        Self(unsharded_cache(CACHE_SIZE, NamesWeight))
    }
}

#[derive(Clone)]
struct NamesWeight;

impl Weighter<RepositoryId, Arc<Names>> for NamesWeight {
    fn weight(&self, _: &RepositoryId, names: &Arc<Names>) -> u64 {
        1024 + 2 * names.lines.len() as u64
    }
}

#[derive(Clone)]
struct Names {
    /// A line break, and then each name followed by one.
    lines: String,
    lower_case: String,
    /// The number of names, and the repository's `tag_removals` from before they were read.
    count: TagCount,
}

impl Names {
    fn new(tag_removals: i64) -> Self {
        Self {
            lines: "\n".into(),
            lower_case: "\n".into(),
            count: TagCount { tags: 0, tag_removals },
        }
    }

    fn push(&mut self, name: &str) {
        self.lines.extend([name, "\n"]);
        self.lower_case.extend([&name.to_ascii_lowercase(), "\n"]);
        self.count.tags += 1;
    }

    fn has(&self, name: &str) -> bool {
        memmem::find(self.lines.as_bytes(), format!("\n{name}\n").as_bytes()).is_some()
    }

    fn matching(&self, text: &SearchText) -> Vec<String> {
        let (finder, mut found, mut from) = (memmem::Finder::new(&**text), Vec::new(), 0);
        while found.len() <= MAX_COUNTED
            && let Some(offset) =
                self.lower_case.get(from..).and_then(|rest| finder.find(rest.as_bytes()))
        {
            let (before, after) = self.lines.split_at(from + offset);
            let start = before.rfind('\n').map_or(0, |at| at + 1);
            from = before.len() + after.find('\n').unwrap_or(after.len());
            found.extend(self.lines.get(start..from).map(str::to_owned));
        }
        found
    }
}

impl Registry {
    /// Returns up to `MAX_COUNTED + 1` of the listed tags that contain `text`, which must not be empty.
    /// Returns `None` if the repository has too many tags to keep in memory.
    pub(super) async fn tags_containing(
        &self,
        id: &RepositoryId,
        count: TagCount,
        text: &SearchText,
    ) -> Result<Option<Vec<String>>> {
        let names = match self.tag_names.0.get(id) {
            Some(cached) if cached.count == count => return Ok(Some(cached.matching(text))),
            Some(cached) => self.with_additions(id, &cached, count).await?,
            None => None,
        };
        let names = match names {
            Some(names) => Some(names),
            None => self.load_names(id, count).await?,
        };
        Ok(names.map(|names| {
            let found = names.matching(text);
            self.tag_names.0.insert(id.clone(), Arc::new(names));
            found
        }))
    }

    /// Brings a list up to date from the newest tags. If none was removed, the right count proves it whole.
    async fn with_additions(
        &self,
        id: &RepositoryId,
        cached: &Names,
        count: TagCount,
    ) -> Result<Option<Names>> {
        if cached.count.tag_removals != count.tag_removals {
            return Ok(None);
        }
        let newest = sqlx::query_scalar(
            "SELECT name FROM tags WHERE repository_id = $1 AND is_attached = 0
             ORDER BY pushed_at DESC, name DESC LIMIT $2",
        );
        let limit = MAX_ADDITIONS.min(10 + 2 * (count.tags - cached.count.tags).max(0));
        let newest: Vec<String> =
            newest.bind(id).bind(limit).fetch_all(self.context.store.reader()).await?;
        let mut names = cached.clone();
        for name in newest.iter().filter(|name| !cached.has(name)) {
            names.push(name);
            if names.count == count {
                return Ok(Some(names).filter(|it| it.lines.len() <= MAX_NAMES_SIZE));
            }
        }
        Ok(None)
    }

    async fn load_names(&self, id: &RepositoryId, count: TagCount) -> Result<Option<Names>> {
        let select = sqlx::query_scalar::<_, String>(
            "SELECT name FROM tags WHERE repository_id = $1 AND is_attached = 0",
        );
        let (mut rows, mut names) = (
            select.bind(id).fetch(self.context.store.bulk_reader()),
            Names::new(count.tag_removals),
        );
        while let Some(name) = rows.try_next().await? {
            names.push(&name);
            if names.lines.len() > MAX_NAMES_SIZE {
                return Ok(None);
            }
        }
        Ok(Some(names))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::types::seeded())]

        #[test]
        fn finds_each_name_that_contains_the_text_once(tags in prop::collection::vec("[aAb.]{1,5}", 0..8), text in "[aAbé]{1,3}") {
            let (mut names, text) = (Names::new(0), text.parse::<SearchText>().unwrap());
            tags.iter().for_each(|tag| names.push(tag));
            let expected: Vec<_> = tags.into_iter().filter(|tag| text.is_in(tag)).collect();
            prop_assert_eq!(names.matching(&text), expected);
        }
    }
}
