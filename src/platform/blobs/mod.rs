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
pub use self::ingest::{Incoming, catch_up, hash_all, ingest};
pub use self::reading::{one_at_a_time, read_range};
use crate::types::{
    Algorithm, ChunkId, ChunkIndex, Digest, IncidentId, StreamId, Timestamp, UploadId,
};

pub type Outgoing = BoxStream<'static, io::Result<Bytes>>;
pub type Listing = BoxStream<'static, io::Result<Listed>>;

/// Where a finished blob lives. Each kind of content has a key space of its own.
#[derive(Clone, Debug)]
pub struct BlobKey {
    path: String,
    /// Which upload of a chunk it is. A bucket keeps those apart: a request that was given up can still
    /// arrive there, and must not replace the chunk that was accepted.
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

    /// What the images' blobs whose digests start with this byte are under.
    pub fn images(algorithm: Algorithm, first_byte: u8) -> Self {
        Self::at(format!("images/{algorithm}/{first_byte:02x}"))
    }

    pub fn all_images() -> Self {
        Self::at("images")
    }

    pub fn all_evidence() -> Self {
        Self::at("evidence")
    }

    /// What all of an incident's chunks are under.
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
}

pub struct Listed {
    /// The rest of its key, after what it was listed under.
    pub name: String,
    pub size: u64,
    pub written_at: Timestamp,
}

#[async_trait]
pub trait BlobStore: Send + Sync {
    /// Makes an empty place for an upload's bytes.
    async fn stage(&self, upload: &UploadId, now: Timestamp) -> io::Result<()>;

    /// Fails with `WouldBlock` while someone else has it open, and with `NotFound` once it is
    /// published or discarded.
    async fn open_staged(&self, upload: &UploadId) -> io::Result<Box<dyn Staged>>;

    /// How many bytes are staged, without waiting for whoever has them open.
    async fn staged_length(&self, upload: &UploadId) -> io::Result<u64>;

    /// A place for bytes that only one request will use. Dropping it removes them.
    async fn scratch(&self) -> io::Result<Box<dyn Staged>>;

    /// Removes the scratch bytes of processes that died, and the uploads that nobody has added to
    /// since a time. Gives the number of those uploads.
    async fn sweep(&self, idle_since: Timestamp) -> io::Result<u64>;

    /// Every blob under a key, in any order.
    fn list(&self, prefix: &BlobKey) -> Listing;

    /// Its path under the folder or the prefix, for an operator.
    fn name_of(&self, key: &BlobKey) -> String;

    async fn has(&self, key: &BlobKey) -> io::Result<bool>;

    /// It may be back after a power cut. Its not being there is no error.
    async fn remove(&self, key: &BlobKey) -> io::Result<()>;

    /// Removes every blob under a key, durably. None being there is no error.
    async fn remove_all(&self, prefix: &BlobKey) -> io::Result<()>;

    /// Streams part of a blob. Fails before the first byte if the blob is missing or too short.
    async fn read(&self, key: &BlobKey, range: Range<u64>) -> io::Result<Outgoing>;

    /// Where anyone can fetch it for a short while, if the storage offers that and is set to.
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

    /// Forgets everything after the first `length` bytes, which must include all that was synced.
    async fn truncate(&mut self, length: u64) -> io::Result<()>;

    /// Returns once what was appended would survive a power cut. The upload was in use `now`.
    /// If it fails, so much is forgotten that nothing in doubt is left.
    async fn sync(&mut self, now: Timestamp) -> io::Result<()>;

    /// Does the slow part of publishing a chunk, so that no lock need be held for it.
    async fn prepare(&mut self, key: &BlobKey) -> io::Result<()>;

    /// For a caller who knows that an earlier holder synced all that is there.
    fn assume_synced(&mut self);

    /// Makes the bytes readable under `key`, durably and all at once. Should they be removed from
    /// there, a second call puts them back.
    async fn publish(&mut self, key: &BlobKey) -> io::Result<()>;

    /// Ends the upload, and undoes [`Self::prepare`]. What was published stays.
    async fn discard(self: Box<Self>) -> io::Result<()>;
}

fn too_short() -> io::Error {
    io::Error::new(io::ErrorKind::UnexpectedEof, "a blob is shorter than its record")
}
