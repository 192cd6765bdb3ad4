//! The acknowledged part of each upload, stored as *segments*: immutable objects in the bucket,
//! listed in the database.
//!
//! An upload only grows, one conditional write at a time. Its first N bytes therefore never change,
//! and a partial hash kept by one node stays valid whatever other nodes append.

use std::collections::HashSet;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures_util::TryStreamExt;
use sqlx::any::AnyRow;
use sqlx::{FromRow, Row};

use super::Bucket;
use crate::error::{Code, Error, Result};
use crate::platform::blobs::Staged;
use crate::platform::concurrency::Priority;
use crate::platform::store::{Store, unsigned};
use crate::types::{Timestamp, UploadId, random};

const MAX_SEGMENTS: usize = 100_000;
/// How far a sweep postpones the expiry of an upload that this node has open. It exceeds the
/// interval between sweeps, so that no other node expires the upload.
const IN_USE_EXTENSION: Duration = Duration::from_mins(30);

#[derive(Clone)]
pub struct Segment {
    pub start: u64,
    pub size: u64,
    pub object: String,
}

impl FromRow<'_, AnyRow> for Segment {
    fn from_row(row: &AnyRow) -> sqlx::Result<Self> {
        Ok(Self {
            start: unsigned(row, "start")?,
            size: unsigned(row, "size")?,
            object: row.try_get("object")?,
        })
    }
}

pub fn end_of(segments: &[Segment]) -> u64 {
    segments.last().map_or(0, |last| last.start + last.size)
}

#[derive(Clone)]
pub struct Segments {
    store: Arc<Store>,
    bucket: Arc<Bucket>,
}

impl Segments {
    pub fn new(store: Arc<Store>, bucket: Arc<Bucket>) -> Self {
        Self { store, bucket }
    }

    pub async fn begin(&self, id: &UploadId, now: Timestamp) -> Result<()> {
        let mut tx = self.store.begin_shared().await?;
        let insert =
            sqlx::query("INSERT INTO staged_uploads (id, size, used_at) VALUES ($1, 0, $2)");
        insert.bind(id).bind(now).execute(tx.db()).await?;
        tx.commit().await
    }

    /// Returns an upload's segments in order, or `None` if there is no such upload.
    pub async fn list(&self, id: &UploadId) -> Result<Option<Vec<Segment>>> {
        let all =
            "SELECT start, size, object FROM staged_segments WHERE upload_id = $1 ORDER BY start";
        let all: Vec<_> = sqlx::query_as(all).bind(id).fetch_all(self.store.reader()).await?;
        Ok((!all.is_empty() || self.exists(id).await?).then_some(all))
    }

    async fn exists(&self, id: &str) -> Result<bool> {
        let upload = sqlx::query("SELECT id FROM staged_uploads WHERE id = $1").bind(id);
        Ok(upload.fetch_optional(self.store.reader()).await?.is_some())
    }

    /// Appends `content` as a new segment after `earlier`. Fails if another node has appended
    /// first.
    pub async fn add(
        &self,
        id: &UploadId,
        earlier: &[Segment],
        content: &dyn Staged,
        now: Timestamp,
    ) -> Result<Segment> {
        if earlier.len() >= MAX_SEGMENTS {
            return Err(Error::new(
                Code::LimitReached,
                "an upload can have 100,000 chunks; send larger ones",
            ));
        }
        let (start, size) = (end_of(earlier), content.length());
        let object = format!("staging/{id}/{}", random::text::<15>());
        self.bucket.write(&object, size, content.read(0), Priority::Bulk).await?;

        let mut tx = self.store.begin_shared().await?;
        sqlx::query("UPDATE staged_uploads SET size = size + $1, used_at = $2 WHERE id = $3 AND size = $4 RETURNING id")
            .bind(size.cast_signed())
            .bind(now)
            .bind(id)
            .bind(start.cast_signed())
            .fetch_optional(tx.db())
            .await?
            .ok_or_else(Error::upload_is_busy)?;
        sqlx::query(
            "INSERT INTO staged_segments (upload_id, start, size, object) VALUES ($1, $2, $3, $4)",
        )
        .bind(id)
        .bind(start.cast_signed())
        .bind(size.cast_signed())
        .bind(&object)
        .execute(tx.db())
        .await?;
        tx.commit().await.map(|()| Segment { start, size, object })
    }

    pub async fn end(&self, id: &UploadId, segments: &[Segment]) -> Result<()> {
        let mut tx = self.store.begin_shared().await?;
        sqlx::query("DELETE FROM staged_uploads WHERE id = $1").bind(id).execute(tx.db()).await?;
        tx.commit().await?;
        for segment in segments {
            // On failure, leave the remaining objects for the sweep.
            if self.bucket.remove(&segment.object).await.is_err() {
                break;
            }
        }
        Ok(())
    }

    /// Ends the idle uploads that are not `in_use`, and removes the segments of all ended uploads.
    pub async fn sweep(
        &self,
        idle_since: Timestamp,
        in_use: &HashSet<UploadId>,
    ) -> io::Result<u64> {
        let ended = self.end_idle(idle_since, in_use).await?;
        let mut objects = self.bucket.list("staging");
        while let Some(object) = objects.try_next().await? {
            if let Some((id, _)) = object.name.split_once('/')
                && id.parse::<UploadId>().is_ok()
                && !self.exists(id).await?
            {
                self.bucket.remove(&format!("staging/{}", object.name)).await?;
            }
        }
        Ok(ended)
    }

    async fn end_idle(&self, idle_since: Timestamp, in_use: &HashSet<UploadId>) -> Result<u64> {
        let mut tx = self.store.begin_bulk().await?;
        for id in in_use {
            let extend = sqlx::query(
                "UPDATE staged_uploads SET used_at = $1 WHERE id = $2 AND used_at <= $1",
            );
            extend.bind(idle_since + IN_USE_EXTENSION).bind(id).execute(tx.db()).await?;
        }
        tx.commit().await?;
        self.store.delete_in_batches("staged_uploads", "used_at <= $1", idle_since).await
    }
}
