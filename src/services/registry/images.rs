//! Lists a repository's tags and its untagged manifests, each with a summary for display.

use futures_util::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};
use serde_json::json;
use sqlx::AssertSqlSafe;
use utoipa::{IntoParams, ToSchema};

use super::Registry;
use super::summaries::Summary;
use crate::error::Result;
use crate::platform::store::Keyset;
use crate::policy::{Permit, can};
use crate::services::hold::{Hold, TagCount};
use crate::types::{
    Cursor, Digest, Flag, Listing, MAX_COUNTED, PageRequest, SearchText, Tag, Timestamp, Total,
    text_enum,
};

/// A summary can wait for a bucket, so a page loads several at once.
const MAX_CONCURRENT_SUMMARIES: usize = 4;
/// No index holds only the untagged manifests, so one page looks through at most this many of all kinds.
pub const MAX_EXAMINED: usize = 500;

text_enum! {
    TagOrder {
        Pushed = "pushed",
        Oldest = "oldest",
        Name = "name",
    }
}

#[derive(Default, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(default)]
pub struct TagSearch {
    /// Return only tags that contain this text, in any letter case.
    #[param(inline)]
    pub q: SearchText,
    /// `pushed` by default, which puts the most recently pushed first.
    #[param(inline)]
    pub sort: Option<TagOrder>,
}

#[derive(Serialize, ToSchema)]
pub struct TaggedImage {
    pub tag: Tag,
    #[serde(flatten)]
    pub image: ListedImage,
}

#[derive(Serialize, ToSchema)]
pub struct ListedImage {
    pub digest: Digest,
    pub pushed_at: Timestamp,
    #[serde(flatten)]
    pub summary: Summary,
}

type TagRow = (Tag, Digest, Timestamp);

impl Registry {
    /// Lists tagged images. A tag such as `sha256-<hex>.sig` is shown as its image's attachment instead, if
    /// the repository has that image.
    pub async fn images(
        &self,
        permit: &Permit<can::ViewRepository>,
        TagSearch { q: text, sort }: &TagSearch,
        request: &PageRequest,
    ) -> Result<Listing<TaggedImage>> {
        let (id, store) = (Hold::existing(permit)?, &self.context.store);
        let count = TagCount::of(store.reader(), id).await?;
        let (total, few_matches) = match text.is_empty() {
            true => (Total::Exactly(count.tags), None),
            false => match self.tags_containing(id, count, text).await? {
                Some(names) => (
                    Total::capped(names.len() as i64),
                    Some(names).filter(|it| it.len() <= MAX_COUNTED),
                ),
                None => (self.count_matching_tags(permit, text).await?, None),
            },
        };
        let (order, condition) =
            (sort.unwrap_or(TagOrder::Pushed), "repository_id = $4 AND is_attached = 0");
        let keyset = Keyset {
            number: Some("pushed_at").filter(|_| order != TagOrder::Name),
            name: "name",
            is_descending: order == TagOrder::Pushed,
        };
        let (matches, parameter) = match few_matches {
            Some(names) => (
                format!(
                    "MATERIALIZED (SELECT name, digest, pushed_at FROM (SELECT value ->> 0 AS wanted FROM {}) names {})",
                    store.dialect().json_rows("$5"),
                    store.dialect().lookup_join(
                        "tags",
                        "t",
                        "name, digest, pushed_at",
                        &format!("{condition} AND name = wanted")
                    )
                ),
                json!(names.iter().map(|name| [name]).collect::<Vec<_>>()).to_string(),
            ),
            // Without `coalesce`, Postgres expects almost no matches, and sorts all the tags.
            None => (
                format!(
                    "(SELECT name, digest, pushed_at FROM tags
                      WHERE {condition} AND coalesce(lower(name) LIKE $5 ESCAPE '!', FALSE))"
                ),
                text.like_pattern(),
            ),
        };
        let clauses = keyset.clauses(&request.cursor);
        let sql = format!(
            "WITH matches AS {matches} SELECT name, digest, pushed_at FROM matches WHERE {clauses}"
        );
        let rows = sqlx::query_as(AssertSqlSafe(sql))
            .bind(request.cursor.number)
            .bind(request.cursor.name());
        let rows =
            rows.bind(request.rows()).bind(id).bind(parameter).fetch_all(store.reader()).await?;

        let listing =
            request.listing(rows, |(tag, _, at): &TagRow| Cursor::created(*at, tag), total);
        let (tags, images): (Vec<_>, Vec<_>) =
            listing.items.iter().cloned().map(|(tag, digest, at)| (tag, (digest, at))).unzip();
        let images = tags.into_iter().zip(self.summarize_all(permit, images).await?);
        Ok(listing.with_items(images.map(|(tag, image)| TaggedImage { tag, image }).collect()))
    }

    /// Lists, newest first, the manifests that have no tag, are in no index, and are attached to no
    /// image here. A page can be short, or empty, and still have a next one.
    pub async fn untagged(
        &self,
        permit: &Permit<can::ViewRepository>,
        request: &PageRequest,
    ) -> Result<Listing<ListedImage>> {
        let keyset = Keyset { number: Some("created_at"), name: "digest", is_descending: true };
        // The query avoids `EXISTS`, for which Postgres would hash all of the repository's tags and manifests.
        let sql = format!(
            "SELECT digest, created_at, coalesce(
                 CASE WHEN length(content) = 0 THEN 0 END,
                 (SELECT 0 FROM tags WHERE repository_id = $4 AND digest = m.digest LIMIT 1),
                 (SELECT 0 FROM manifest_references WHERE repository_id = $4 AND needs = m.digest LIMIT 1),
                 (SELECT 0 FROM manifests WHERE repository_id = $4 AND digest = m.subject),
                 1)
             FROM manifests m WHERE repository_id = $4 AND {}",
            keyset.clauses(&request.cursor)
        );
        let rows = sqlx::query_as(AssertSqlSafe(sql))
            .bind(request.cursor.number)
            .bind(request.cursor.name());
        let rows = rows.bind(MAX_EXAMINED as i64 + 1).bind(Hold::existing(permit)?);
        let rows: Vec<(Digest, Timestamp, Flag)> =
            rows.fetch_all(self.context.store.reader()).await?;

        let positions: Vec<_> =
            (0..).zip(&rows).filter(|(_, (.., it))| it.0).map(|(at, _)| at).collect();
        let total = match request.cursor.is_start() && rows.len() <= MAX_EXAMINED {
            true => Total::Exactly(positions.len() as i64),
            false => Total::Unknown,
        };
        // The page ends just before the first untagged manifest that it has no room for.
        let limit = positions.get(request.limit).map_or(MAX_EXAMINED, |at| MAX_EXAMINED.min(*at));
        let examined = PageRequest { limit, cursor: request.cursor.clone() };
        let listing = examined.listing(rows, |(digest, at, _)| Cursor::created(*at, digest), total);
        let untagged = listing
            .items
            .iter()
            .filter(|(.., it)| it.0)
            .map(|(digest, at, _)| (digest.clone(), *at));
        let images = self.summarize_all(permit, untagged.collect()).await?;
        Ok(listing.with_items(images))
    }

    async fn count_matching_tags(
        &self,
        permit: &Permit<can::ViewRepository>,
        text: &SearchText,
    ) -> Result<Total> {
        let count = sqlx::query_scalar(
            "SELECT count(*) FROM (SELECT name FROM tags
                 WHERE repository_id = $1 AND is_attached = 0 AND lower(name) LIKE $2 ESCAPE '!' LIMIT $3) recent",
        );
        let count = count
            .bind(Hold::existing(permit)?)
            .bind(text.like_pattern())
            .bind(MAX_COUNTED as i64 + 1);
        Ok(Total::capped(count.fetch_one(self.context.store.bulk_reader()).await?))
    }

    async fn summarize_all(
        &self,
        permit: &Permit<can::ViewRepository>,
        images: Vec<(Digest, Timestamp)>,
    ) -> Result<Vec<ListedImage>> {
        let images = stream::iter(images).map(|(digest, pushed_at)| async move {
            Ok(ListedImage { summary: self.summary(permit, &digest).await?, digest, pushed_at })
        });
        images.buffered(MAX_CONCURRENT_SUMMARIES).try_collect().await
    }
}
