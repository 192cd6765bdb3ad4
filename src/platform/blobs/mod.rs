//! Blob storage. Bytes are staged under an upload's ID, then published under a key.
//!
//! Paths and object keys are built here from validated IDs and digests, never from a client's text.

mod bucket;
mod disk;
mod hints;
mod ingest;
pub mod pause;
mod reading;
mod staged_file;

use std::io;
use std::ops::Range;

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::stream::BoxStream;
use url::Url;

pub use self::bucket::{Bucket, BucketStore};
pub use self::disk::Disk;
pub use self::ingest::{Incoming, hash_all, hash_remaining, ingest};
pub use self::reading::{one_at_a_time, read_range};
use crate::platform::concurrency::Priority;
use crate::types::{
    Algorithm, ChunkId, ChunkIndex, Digest, IncidentId, StreamId, Timestamp, UploadId,
};

pub type Outgoing = BoxStream<'static, io::Result<Bytes>>;
pub type Listing = BoxStream<'static, io::Result<Listed>>;

/// The location of a published blob. Each kind of content has its own prefix.
#[derive(Clone, Debug)]
pub struct BlobKey {
    path: String,
    /// Identifies one attempt to upload a chunk. A bucket stores each attempt as a separate object,
    /// because an abandoned request can still arrive late and must not overwrite the accepted
    /// chunk.
    attempt: Option<ChunkId>,
}

impl BlobKey {
    fn at(path: impl Into<String>) -> Self {
        Self { path: path.into(), attempt: None }
    }

    pub fn image(digest: &Digest) -> Self {
        let hex = digest.hex();
        let shard = hex.get(..2).unwrap_or(hex);
        Self::at(format!("images/{}/{shard}/{hex}", digest.algorithm()))
    }

    /// The prefix of the image blobs whose digests start with `first_byte`.
    pub fn images(algorithm: Algorithm, first_byte: u8) -> Self {
        Self::at(format!("images/{algorithm}/{first_byte:02x}"))
    }

    pub fn all_images() -> Self {
        Self::at("images")
    }

    pub fn all_evidence() -> Self {
        Self::at("evidence")
    }

    /// The prefix of all of an incident's chunks.
    pub fn incident(id: &IncidentId) -> Self {
        Self::at(format!("evidence/{id}"))
    }

    pub fn chunk(
        incident: &IncidentId,
        stream: &StreamId,
        index: ChunkIndex,
        id: &ChunkId,
    ) -> Self {
        let path = format!("{}/{stream}/{index}", Self::incident(incident).path);
        Self { path, attempt: Some(id.clone()) }
    }

    /// The key of a blob that a listing of this prefix returned.
    pub fn of_listed(&self, listed: &Listed) -> Self {
        Self::at(format!("{}/{}", self.path, listed.name))
    }

    /// The key for a name that [`BlobStore::name_of`] returned.
    pub fn named(name: String) -> Self {
        Self::at(name)
    }

    /// Evidence chunks are urgent, and image layers are bulk.
    fn priority(&self) -> Priority {
        if self.attempt.is_some() { Priority::Urgent } else { Priority::Bulk }
    }
}

pub struct Listed {
    /// The blob's key, relative to the prefix that was listed.
    pub name: String,
    pub size: u64,
    pub written_at: Timestamp,
}

#[async_trait]
pub trait BlobStore: Send + Sync {
    /// Creates an empty staging area for an upload.
    async fn stage(&self, upload: &UploadId, now: Timestamp) -> io::Result<()>;

    /// Opens an upload for exclusive use. Fails with `WouldBlock` while it is open elsewhere, and
    /// with `NotFound` once it is published or discarded.
    async fn open_staged(&self, upload: &UploadId) -> io::Result<Box<dyn Staged>>;

    /// Returns the number of staged bytes, even while the upload is open elsewhere.
    async fn staged_length(&self, upload: &UploadId) -> io::Result<u64>;

    /// Creates a temporary staging area for a single request. Dropping it deletes its bytes.
    /// Only urgent work may use the disk's reserve.
    async fn scratch(&self, priority: Priority) -> io::Result<Box<dyn Staged>>;

    /// Removes scratch data left by dead processes, and uploads not written to since `idle_since`.
    /// Returns the number of uploads removed.
    async fn sweep(&self, idle_since: Timestamp) -> io::Result<u64>;

    /// Lists every blob under `prefix`, in any order.
    fn list(&self, prefix: &BlobKey) -> Listing;

    /// Returns the blob's path within the folder or bucket prefix, to show to an operator.
    fn name_of(&self, key: &BlobKey) -> String;

    async fn has(&self, key: &BlobKey) -> io::Result<bool>;

    /// Removes a blob if it exists. The removal is not durable: the blob may reappear after a power
    /// cut.
    async fn remove(&self, key: &BlobKey) -> io::Result<()>;

    /// Durably removes every blob under `prefix`. Succeeds if there are none.
    async fn remove_all(&self, prefix: &BlobKey) -> io::Result<()>;

    /// Streams part of a blob. Fails before the first byte if the blob is missing or too short.
    async fn read(&self, key: &BlobKey, range: Range<u64>) -> io::Result<Outgoing>;

    /// Returns a short-lived download URL that needs no credentials, if the storage supports such
    /// URLs and `storage.redirect` is on.
    async fn presigned_url(&self, _: &BlobKey) -> io::Result<Option<Url>> {
        Ok(None)
    }

    /// Fails if the storage cannot be reached.
    async fn check(&self) -> io::Result<()>;
}

/// An upload's bytes so far, held exclusively until dropped.
#[async_trait]
pub trait Staged: Send + Sync {
    fn length(&self) -> u64;

    fn read(&self, start: u64) -> Outgoing;

    async fn append(&mut self, parts: Vec<Bytes>) -> io::Result<()>;

    /// Discards everything after the first `length` bytes. `length` must cover all synced bytes.
    async fn truncate(&mut self, length: u64) -> io::Result<()>;

    /// Makes the appended bytes durable, and records `now` as the upload's last use. On failure,
    /// discards at least the bytes whose state is unknown.
    async fn sync(&mut self, now: Timestamp) -> io::Result<()>;

    /// Does the slow part of publishing a chunk in advance, so that the caller need not hold a lock
    /// during it.
    async fn prepare(&mut self, key: &BlobKey) -> io::Result<()>;

    /// Marks the staged bytes as durable. Call this only if an earlier request synced all of them.
    fn assume_synced(&mut self);

    /// Makes the bytes readable under `key`, durably and atomically. If the blob is then removed,
    /// calling this again restores it.
    async fn publish(&mut self, key: &BlobKey) -> io::Result<()>;

    /// Ends the upload, and undoes [`Self::prepare`]. A published blob is kept.
    async fn discard(self: Box<Self>) -> io::Result<()>;
}

fn too_short() -> io::Error {
    io::Error::new(io::ErrorKind::UnexpectedEof, "a blob is shorter than its record")
}
