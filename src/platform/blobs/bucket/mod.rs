//! Blob storage in an S3 bucket. Incoming bytes are spooled to this node's disk, and written to the
//! bucket before they are acknowledged, so that any node can continue the upload.

mod client;
mod segments;
mod transport;
mod upload;

use std::io;
use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use futures_util::TryStreamExt;
use url::Url;

pub use self::client::Bucket;
use self::segments::Segments;
use self::upload::{Claims, Upload};
use super::{BlobKey, BlobStore, Disk, Listing, Outgoing, Staged};
use crate::platform::concurrency::Priority;
use crate::platform::files::if_present;
use crate::platform::store::Store;
use crate::types::{Timestamp, UploadId};

const MAX_CONCURRENT_REMOVALS: usize = 16;

pub struct BucketStore {
    bucket: Arc<Bucket>,
    spool: Disk,
    segments: Segments,
    claims: Claims,
}

impl BucketStore {
    pub fn new(bucket: Arc<Bucket>, spool: Disk, store: Arc<Store>) -> Self {
        Self {
            segments: Segments::new(store, bucket.clone()),
            bucket,
            spool,
            claims: Claims::default(),
        }
    }
}

impl BlobKey {
    fn object(&self) -> String {
        match &self.attempt {
            Some(attempt) => format!("{}.{attempt}", self.path),
            None => self.path.clone(),
        }
    }
}

#[async_trait]
impl BlobStore for BucketStore {
    async fn stage(&self, upload: &UploadId, now: Timestamp) -> io::Result<()> {
        Ok(self.segments.begin(upload, now).await?)
    }

    async fn open_staged(&self, upload: &UploadId) -> io::Result<Box<dyn Staged>> {
        let claim = self.claims.take(upload)?;
        let stored = self.segments.list(upload).await?.ok_or(io::ErrorKind::NotFound)?;
        Ok(Box::new(Upload::new(self, Some(claim), stored, Priority::Bulk).await?))
    }

    async fn staged_length(&self, upload: &UploadId) -> io::Result<u64> {
        let stored = self.segments.list(upload).await?.ok_or(io::ErrorKind::NotFound)?;
        Ok(segments::end_of(&stored) + self.claims.spooled(upload))
    }

    async fn scratch(&self, priority: Priority) -> io::Result<Box<dyn Staged>> {
        Ok(Box::new(Upload::new(self, None, Vec::new(), priority).await?))
    }

    async fn sweep(&self, idle_since: Timestamp) -> io::Result<u64> {
        self.spool.sweep(idle_since).await?;
        self.segments.sweep(idle_since, &self.claims.upload_ids()).await
    }

    fn list(&self, prefix: &BlobKey) -> Listing {
        self.bucket.list(&prefix.path)
    }

    fn name_of(&self, key: &BlobKey) -> String {
        key.object()
    }

    async fn has(&self, key: &BlobKey) -> io::Result<bool> {
        Ok(if_present(self.bucket.size_of(&key.object()).await)?.is_some())
    }

    async fn remove(&self, key: &BlobKey) -> io::Result<()> {
        self.bucket.remove(&key.object()).await
    }

    async fn remove_all(&self, prefix: &BlobKey) -> io::Result<()> {
        let remove =
            |listed: super::Listed| async move { self.remove(&prefix.of_listed(&listed)).await };
        self.list(prefix).try_for_each_concurrent(MAX_CONCURRENT_REMOVALS, remove).await
    }

    async fn read(&self, key: &BlobKey, range: Range<u64>) -> io::Result<Outgoing> {
        self.bucket.read(&key.object(), range, key.priority()).await
    }

    async fn presigned_url(&self, key: &BlobKey) -> io::Result<Option<Url>> {
        self.bucket.sign(&key.object()).await
    }

    async fn check(&self) -> io::Result<()> {
        self.bucket.check().await
    }
}
