//! Blob storage. Bytes are staged under an upload's ID, then published under a key.
//!
//! Paths and object keys are built here from validated IDs and digests, never from a client's text.

mod disk;
mod ingest;

use std::io;
use std::ops::Range;

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::stream::BoxStream;

pub use self::disk::Disk;
pub use self::ingest::{Incoming, ingest, rehash};
use crate::types::{ChunkIndex, Digest, IncidentId, StreamId, UploadId};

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

    /// What all of an incident's chunks are under.
    pub fn incident(id: &IncidentId) -> Self {
        Self(format!("evidence/{id}"))
    }

    pub fn chunk(incident_id: &IncidentId, stream_id: &StreamId, index: ChunkIndex) -> Self {
        Self(format!("{}/{stream_id}/{index}", Self::incident(incident_id).0))
    }
}

#[async_trait]
pub trait BlobStore: Send + Sync {
    /// Makes an empty place for an upload's bytes.
    async fn stage(&self, upload: &UploadId) -> io::Result<()>;

    /// Fails with `WouldBlock` while someone else has it open, and with `NotFound` once it is
    /// published or discarded.
    async fn open_staged(&self, upload: &UploadId) -> io::Result<Box<dyn Staged>>;

    /// How many bytes are staged, without waiting for whoever has them open.
    async fn staged_length(&self, upload: &UploadId) -> io::Result<u64>;

    /// A place for bytes that only one request will use. Dropping it removes them.
    async fn scratch(&self) -> io::Result<Box<dyn Staged>>;

    /// Removes the scratch bytes of processes that died.
    async fn sweep(&self) -> io::Result<()>;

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

    /// Returns once what was appended would survive a power cut.
    async fn sync(&mut self) -> io::Result<()>;

    /// Makes the bytes readable under `key`, durably and all at once.
    async fn publish(self: Box<Self>, key: &BlobKey) -> io::Result<()>;

    async fn discard(self: Box<Self>) -> io::Result<()>;
}
