//! The container registry's content: blobs, manifests, tags and uploads.
//!
//! # Terms
//!
//! - **Link**: a row that makes a blob part of a repository. A blob's bytes are stored once,
//!   however many repositories link it.
//! - **Staged bytes**: the data of an unfinished upload, kept apart from the stored blobs.
//! - **Probe**: a client's `HEAD` request to check whether a blob or manifest exists.
//! - **Grace period**: the time (`registry.gc_grace`) for which garbage collection keeps a blob or
//!   manifest after it was last pushed, probed or untagged, even if nothing references it.
//! - **Placeholder**: a manifest's row with no content, which owns a large manifest's references while
//!   they are written or deleted in batches.
//! - **Stray**: a file in blob storage that has no row in the database.
//! - **Attachment**: a signature, SBOM, vulnerability report or attestation that refers to an image.
//! - **Deposit**: a blob that another registry front end stores here, outside any repository.

mod activity;
mod attachments;
mod blobs;
mod contents;
mod damage;
mod deletion;
mod deposits;
mod gc;
mod images;
mod import;
mod inspection;
mod listing;
mod manifests;
mod placeholders;
mod preflight;
mod purge;
mod references;
mod removals;
mod signatures;
mod staging;
mod summaries;
mod tag_names;
mod tags;
mod tokens;
mod uploads;

use std::sync::Arc;

use self::activity::RecentPulls;
pub use self::attachments::{Attachment, AttachmentKind, File};
pub use self::blobs::Blob;
use self::contents::Documents;
pub use self::contents::{MAX_DOCUMENT_SIZE, Unreadable};
pub use self::damage::set_damaged;
pub use self::deposits::{Completion, Deposited, Discard, Initiation, Part, PartPlace, UploadName};
pub use self::gc::{COLLECT, Collect, CollectRepository, Collected, Waiting};
pub use self::images::{ListedImage, MAX_EXAMINED, TagSearch, TaggedImage};
pub use self::import::{Progress, Source};
pub use self::inspection::{Contents, Inspection, MainImage};
pub use self::manifests::{Manifest, ManifestPush, Reference, unknown_manifest};
pub use self::preflight::Preflight;
pub use self::purge::PURGE_REPOSITORY;
pub use self::signatures::Verified;
use self::staging::Staging;
pub use self::staging::unknown_upload;
pub use self::summaries::Summary;
use self::tag_names::TagNames;
#[cfg(feature = "testing")]
pub use self::tokens::requested_scopes;
pub use self::uploads::Chunk;
use crate::error::Result;
use crate::platform::concurrency::ConcurrencyLimit;
use crate::platform::context::Context;
use crate::platform::jobs::Jobs;
use crate::platform::store::{Cache, Tx};
pub use crate::protocol::oci::manifest::{LARGE_MANIFEST_SIZE, MAX_MANIFEST_SIZE, OCI_INDEX};
use crate::services::hold::Hold;
use crate::services::identity::Identity;
use crate::types::{Digest, Hasher, RepositoryId, UploadId};

/// The bytes of large manifests that may be in memory, whether in the cache or on their way to
/// clients. One repository's half of this must exceed the cache's size.
const MANIFEST_MEMORY: usize = 48 << 20;
const MANIFEST_CACHE_SIZE: u64 = 16 << 20;

/// Emitted when a repository's tags or manifests change.
pub struct ContentChanged {
    pub repository_id: RepositoryId,
}

pub struct Registry {
    context: Arc<Context>,
    identity: Arc<Identity>,
    hold: Arc<Hold>,
    jobs: Jobs,
    staging: Staging,
    manifest_memory: ConcurrencyLimit,
    recent_pulls: RecentPulls,
    manifests: Cache<(RepositoryId, Reference), Arc<Manifest>>,
    blobs: Cache<(RepositoryId, Digest), Blob>,
    summaries: Cache<(RepositoryId, Digest), Arc<Summary>>,
    /// The platform that each config blob names.
    platforms: Cache<Digest, Option<String>>,
    signatures: Cache<(RepositoryId, Digest), Arc<[Verified]>>,
    signature_files: Cache<Digest, Arc<[u8]>>,
    /// Whether each blob is text.
    texts: Cache<Digest, bool>,
    documents: Documents,
    tag_names: TagNames,
    has_damaged_blobs: Cache<(), bool>,
    /// Each upload's hash state when this process last synced the upload to disk, so that an upload
    /// sent in several requests is hashed and synced only once. If an entry is evicted, the staged
    /// bytes are just hashed and synced again.
    synced_hashes: quick_cache::sync::Cache<UploadId, Hasher>,
}

impl Registry {
    pub fn new(context: Arc<Context>, identity: Arc<Identity>, hold: Arc<Hold>) -> Self {
        Self {
            manifests: context.store.cache(MANIFEST_CACHE_SIZE, |manifest| manifest.content.len()),
            blobs: context.store.cache(8 << 20, |_| 0),
            summaries: context.store.cache(4 << 20, |summary| summary.weight()),
            platforms: context.store.cache(4 << 20, |_| 0),
            signatures: context.store.cache(8 << 20, |verified| verified.len() * 512),
            signature_files: context.store.cache(4 << 20, |content| content.len()),
            texts: context.store.cache(1 << 20, |_| 0),
            documents: Documents::default(),
            tag_names: TagNames::default(),
            has_damaged_blobs: context.store.cache(64 << 10, |_| 0),
            synced_hashes: quick_cache::sync::Cache::new(4096),
            staging: Staging::new(context.storage.clone()),
            manifest_memory: ConcurrencyLimit::new(MANIFEST_MEMORY),
            recent_pulls: RecentPulls::default(),
            jobs: Jobs::new(context.clone()),
            context,
            identity,
            hold,
        }
    }

    async fn emit_content_changed(&self, tx: &mut Tx, id: &RepositoryId) -> Result<()> {
        self.context.events.emit(tx, ContentChanged { repository_id: id.clone() }).await
    }
}
