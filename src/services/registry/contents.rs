//! Reads the blobs that pages show: configs, signatures, SBOMs and reports. Anyone who may push chooses
//! their content, so each read has a limit, and a bad blob is never an error.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use futures_util::TryStreamExt;
use quick_cache::sync::{Cache, DefaultLifecycle};
use quick_cache::{DefaultHashBuilder, OptionsBuilder, Weighter};
use tokio::sync::Semaphore;
use tokio::time::timeout;
use tokio_util::io::{StreamReader, SyncIoBridge};

use super::attachments::File;
use super::{Blob, Registry};
use crate::error::{Code, Error, Result};
use crate::platform::blobs::Outgoing;
use crate::policy::{Permit, can};
use crate::protocol::oci::documents::Document;
use crate::services::hold::Hold;
use crate::types::{Digest, RepositoryId};

pub const MAX_DOCUMENT_SIZE: u64 = 128_000_000;
const DOCUMENT_CACHE_SIZE: u64 = 32 << 20;
const PARSER_TIMEOUT: Duration = Duration::from_secs(5);

/// Why a document cannot be shown.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Unreadable {
    TooLarge,
    /// The file is damaged, or is not in a format that Purser reads.
    UnknownFormat,
    /// The file is missing, or the storage or the parser did not answer in time.
    Unavailable,
}

pub type Parsed = std::result::Result<Arc<Document>, Unreadable>;

pub(super) struct Documents {
    /// One document is parsed at a time, which bounds the memory and leaves CPU time for other requests.
    parser: Arc<Semaphore>,
    /// Keyed by the blob's digest and media type, so an entry is never stale.
    cache: Cache<(Digest, String), Parsed, DocumentWeight>,
}

#[derive(Clone)]
struct DocumentWeight;

impl Weighter<(Digest, String), Parsed> for DocumentWeight {
    fn weight(&self, _: &(Digest, String), parsed: &Parsed) -> u64 {
        1024 + parsed.as_ref().map_or(0, |it| it.weight()) as u64
    }
}

impl Default for Documents {
    fn default() -> Self {
        Self {
            parser: Arc::new(Semaphore::new(1)),
            cache: unsharded_cache(DOCUMENT_CACHE_SIZE, DocumentWeight),
        }
    }
}

/// Creates a cache in which one entry may take most of the capacity.
pub(super) fn unsharded_cache<K: Eq + std::hash::Hash, V: Clone, W: Weighter<K, V> + Clone>(
    capacity: u64,
    weighter: W,
) -> Cache<K, V, W> {
    match OptionsBuilder::new()
        .shards(1)
        .estimated_items_capacity(256)
        .weight_capacity(capacity)
        .build()
    {
        Ok(options) => Cache::with_options(
            options,
            weighter,
            DefaultHashBuilder::default(),
            DefaultLifecycle::default(),
        ),
        Err(_) => Cache::with_weighter(256, capacity, weighter),
    }
}

impl Registry {
    pub async fn document(&self, permit: &Permit<can::Pull>, file: &File) -> Result<Parsed> {
        let blob = Blob::linked(self.context.store.reader(), Hold::existing(permit)?, &file.digest)
            .await?;
        let Some(blob) = blob else { return Ok(Err(Unreadable::Unavailable)) };
        if blob.size() > MAX_DOCUMENT_SIZE {
            return Ok(Err(Unreadable::TooLarge));
        }
        let key = (file.digest.clone(), file.media_type.clone());
        let parse = self
            .documents
            .cache
            .get_or_insert_async(&key, self.parse(&blob, file.media_type.clone()));
        Ok(parse.await.unwrap_or(Err(Unreadable::Unavailable)))
    }

    /// Fails only for a cause that may pass, so that the failure is not cached.
    async fn parse(&self, blob: &Blob, media_type: String) -> Result<Parsed> {
        let slot = timeout(PARSER_TIMEOUT, self.documents.parser.clone().acquire_owned()).await;
        let slot = slot.map_err(|_| Error::overloaded("documents"))?;
        let has_failed = Arc::new(AtomicBool::new(false));
        let pieces = self.read_blob(blob, 0..blob.size()).await?.inspect_err({
            let has_failed = has_failed.clone();
            move |_| has_failed.store(true, Relaxed)
        });
        let content = SyncIoBridge::new(StreamReader::new(pieces));
        let parsing = tokio::task::spawn_blocking(move || {
            let _held_until_done = slot;
            Document::read(&media_type, content)
        });
        match parsing.await? {
            _ if has_failed.load(Relaxed) => {
                Err(Error::storage_unavailable("a read was cut short"))
            }
            document => Ok(document.map(Arc::new).ok_or(Unreadable::UnknownFormat)),
        }
    }

    /// Returns the repository's blob, unless it is missing or larger than `limit`.
    pub(super) async fn blob_within(
        &self,
        id: &RepositoryId,
        digest: &Digest,
        limit: u64,
    ) -> Result<Option<Blob>> {
        let blob = Blob::linked(self.context.store.reader(), id, digest).await?;
        Ok(blob.filter(|blob| blob.size() <= limit))
    }

    /// Reads a small blob. A damaged one reads as empty, so that it cannot fail a page.
    pub(super) async fn read_whole(&self, blob: &Blob) -> Result<Vec<u8>> {
        match self.open_unless_damaged(blob).await? {
            Some(pieces) => Ok(pieces.map_ok(Vec::from).try_concat().await?),
            None => Ok(Vec::new()),
        }
    }

    pub(super) async fn open_unless_damaged(&self, blob: &Blob) -> Result<Option<Outgoing>> {
        match self.read_blob(blob, 0..blob.size()).await {
            Err(error) if error.code() == Code::Internal => Ok(None),
            pieces => pieces.map(Some),
        }
    }
}
