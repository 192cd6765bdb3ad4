//! Blob storage. Bytes are staged under an upload's ID, then published under a key.
//!
//! Paths and object keys are built here from validated IDs and digests, never from a client's text.

mod disk;
mod hints;
mod ingest;
mod reading;
mod staged_file;

use std::io;
use std::ops::Range;

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::stream::BoxStream;

pub use self::disk::Disk;
pub use self::ingest::{Incoming, ingest, rehash};
pub use self::reading::{one_at_a_time, read_range};
use crate::types::{Algorithm, ChunkIndex, Digest, IncidentId, StreamId, Timestamp, UploadId};

pub type Outgoing = BoxStream<'static, io::Result<Bytes>>;

/// Where a finished blob lives. Each kind of content has a key space of its own.
#[derive(Clone, Debug)]
pub struct BlobKey(String);

impl BlobKey {
    pub fn image(digest: &Digest) -> Self {
        let hex = digest.hex();
        let shard = hex.get(..2).unwrap_or(hex);
        Self(format!("images/{}/{shard}/{hex}", digest.algorithm()))
    }

    /// What the images' blobs whose digests start with this byte are under.
    pub fn images(algorithm: Algorithm, first_byte: u8) -> Self {
        Self(format!("images/{algorithm}/{first_byte:02x}"))
    }

    /// What all of an incident's chunks are under.
    pub fn incident(id: &IncidentId) -> Self {
        Self(format!("evidence/{id}"))
    }

    pub fn chunk(incident_id: &IncidentId, stream_id: &StreamId, index: ChunkIndex) -> Self {
        Self(format!("{}/{stream_id}/{index}", Self::incident(incident_id).0))
    }
}

pub struct Listed {
    /// The last part of its key.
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

    /// The blobs directly under a key.
    async fn list(&self, prefix: &BlobKey) -> io::Result<Vec<Listed>>;

    async fn has(&self, key: &BlobKey) -> io::Result<bool>;

    /// It may be back after a power cut. Its not being there is no error.
    async fn remove(&self, key: &BlobKey) -> io::Result<()>;

    /// Removes every blob under a key, durably. None being there is no error.
    async fn remove_all(&self, prefix: &BlobKey) -> io::Result<()>;

    /// Streams part of a blob. Fails before the first byte if the blob is missing or too short.
    async fn read(&self, key: &BlobKey, range: Range<u64>) -> io::Result<Outgoing>;

    /// Fails if the storage cannot be reached.
    async fn check(&self) -> io::Result<()>;
}

/// An upload's bytes so far, held exclusively until dropped.
#[async_trait]
pub trait Staged: Send + Sync {
    fn length(&self) -> u64;

    fn read(&self) -> Outgoing;

    async fn append(&mut self, parts: Vec<Bytes>) -> io::Result<()>;

    /// Forgets everything after the first `length` bytes.
    async fn truncate(&mut self, length: u64) -> io::Result<()>;

    /// Returns once what was appended would survive a power cut. The upload was in use `now`.
    async fn sync(&mut self, now: Timestamp) -> io::Result<()>;

    /// For a caller who knows that an earlier holder synced all that is there.
    fn assume_synced(&mut self);

    /// Makes the bytes readable under `key`, durably and all at once. Should they be removed from
    /// there, a second call puts them back.
    async fn publish(&mut self, key: &BlobKey) -> io::Result<()>;

    async fn discard(self: Box<Self>) -> io::Result<()>;
}
