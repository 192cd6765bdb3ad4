//! An upload that a request has open: its segments in the bucket, followed by a *tail* of unsynced
//! bytes on this node's disk.

use std::collections::{HashMap, HashSet};
use std::io;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};

use super::segments::{Segment, Segments, end_of};
use super::{Bucket, BucketStore};
use crate::error::Error;
use crate::platform::blobs::{BlobKey, BlobStore, Outgoing, Staged};
use crate::platform::concurrency::Priority;
use crate::types::{Timestamp, UploadId};

/// The most that S3 copies in one request.
const MAX_COPY: u64 = 5_000_000_000;

/// The uploads that are open in this process, each with the length of its tail.
#[derive(Clone, Default)]
pub struct Claims(Arc<Mutex<HashMap<UploadId, u64>>>);

pub struct Claim {
    all: Claims,
    id: UploadId,
}

impl Claims {
    pub fn take(&self, id: &UploadId) -> io::Result<Claim> {
        let mut all = self.lock();
        if all.contains_key(id) {
            return Err(io::ErrorKind::WouldBlock.into());
        }
        all.insert(id.clone(), 0);
        Ok(Claim { all: self.clone(), id: id.clone() })
    }

    pub fn spooled(&self, id: &UploadId) -> u64 {
        self.lock().get(id).copied().unwrap_or(0)
    }

    pub fn upload_ids(&self) -> HashSet<UploadId> {
        self.lock().keys().cloned().collect()
    }

    fn lock(&self) -> MutexGuard<'_, HashMap<UploadId, u64>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.all.lock().remove(&self.id);
    }
}

pub struct Upload {
    bucket: Arc<Bucket>,
    segments: Segments,
    /// `None` for scratch bytes, which have no segments.
    claim: Option<Claim>,
    stored: Vec<Segment>,
    tail: Box<dyn Staged>,
    /// The object that `prepare` wrote, until it is published.
    prepared: Option<String>,
}

impl Upload {
    pub async fn new(
        store: &BucketStore,
        claim: Option<Claim>,
        stored: Vec<Segment>,
        priority: Priority,
    ) -> io::Result<Self> {
        let (bucket, segments) = (store.bucket.clone(), store.segments.clone());
        Ok(Self {
            bucket,
            segments,
            claim,
            stored,
            tail: store.spool.scratch(priority).await?,
            prepared: None,
        })
    }

    fn update_claim(&self) {
        if let Some(Claim { all, id }) = &self.claim {
            all.lock().insert(id.clone(), self.tail.length());
        }
    }

    async fn write_to(&self, key: &BlobKey) -> io::Result<()> {
        let object = &key.object();
        // Docker sends a layer as a single segment. Copy it within the bucket, and upload it again
        // through this node only if the copy fails or times out.
        if let [only] = self.stored.as_slice()
            && self.tail.length() == 0
            && only.size <= MAX_COPY
            && self.bucket.copy(&only.object, object, only.size).await.is_ok()
        {
            return Ok(());
        }
        self.bucket.write(object, self.length(), self.read(0), key.priority()).await
    }
}

/// A segment can be missing only if another node has ended the upload.
fn missing_segment_as_busy(error: io::Error) -> io::Error {
    if error.kind() == io::ErrorKind::NotFound { Error::upload_is_busy().into() } else { error }
}

#[async_trait]
impl Staged for Upload {
    fn length(&self) -> u64 {
        end_of(&self.stored) + self.tail.length()
    }

    fn read(&self, start: u64) -> Outgoing {
        let wanted: Vec<_> =
            self.stored.iter().filter(|it| it.start + it.size > start).cloned().collect();
        let bucket = self.bucket.clone();
        let stored = stream::iter(wanted).then(move |segment| {
            let (bucket, range) =
                (bucket.clone(), start.saturating_sub(segment.start)..segment.size);
            async move {
                bucket
                    .read(&segment.object, range, Priority::Bulk)
                    .await
                    .map_err(missing_segment_as_busy)
            }
        });
        stored
            .try_flatten()
            .chain(self.tail.read(start.saturating_sub(end_of(&self.stored))))
            .boxed()
    }

    async fn append(&mut self, parts: Vec<Bytes>) -> io::Result<()> {
        self.tail.append(parts).await.map(|()| self.update_claim())
    }

    async fn truncate(&mut self, length: u64) -> io::Result<()> {
        self.tail
            .truncate(length.saturating_sub(end_of(&self.stored)))
            .await
            .map(|()| self.update_claim())
    }

    async fn sync(&mut self, now: Timestamp) -> io::Result<()> {
        let Some(claim) = self.claim.as_ref().filter(|_| self.tail.length() > 0) else {
            return Ok(());
        };
        let added = self.segments.add(&claim.id, &self.stored, &*self.tail, now).await;
        self.truncate(0).await?;
        self.stored.push(added?);
        Ok(())
    }

    async fn prepare(&mut self, key: &BlobKey) -> io::Result<()> {
        self.write_to(key).await?;
        self.prepared = Some(key.object());
        Ok(())
    }

    fn assume_synced(&mut self) {}

    async fn publish(&mut self, key: &BlobKey) -> io::Result<()> {
        match self.prepared.take_if(|prepared| *prepared == key.object()) {
            Some(_) => Ok(()),
            None => self.write_to(key).await,
        }
    }

    async fn discard(self: Box<Self>) -> io::Result<()> {
        if let Some(object) = &self.prepared {
            self.bucket.remove(object).await?;
        }
        if let Some(claim) = &self.claim {
            self.segments.end(&claim.id, &self.stored).await?;
        }
        Ok(())
    }
}
