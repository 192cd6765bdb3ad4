//! What repositories hold: blobs, manifests and tags, and the uploads that bring them.

mod blobs;
mod format;
mod images;
mod listing;
mod manifests;
mod staging;
mod tokens;
mod uploads;

use std::sync::Arc;

pub use self::blobs::Blob;
pub use self::format::{MAX_MANIFEST_SIZE, OCI_INDEX};
use self::images::Summary;
pub use self::images::{TaggedImage, Usage};
pub use self::manifests::{Manifest, ManifestPush, Reference, unknown_manifest};
use self::staging::Staging;
pub use self::staging::unknown_upload;
pub use self::uploads::Chunk;
use crate::blobs::BlobStore;
use crate::foundation::Foundation;
use crate::hold::Hold;
use crate::identity::Identity;
use crate::jobs::Jobs;
use crate::store::Cache;
use crate::types::{Digest, Hasher, RepositoryId, UploadId};

pub struct Registry {
    base: Arc<Foundation>,
    identity: Arc<Identity>,
    hold: Arc<Hold>,
    jobs: Jobs,
    storage: Arc<dyn BlobStore>,
    staging: Staging,
    manifests: Cache<(RepositoryId, Reference), Arc<Manifest>>,
    blob_sizes: Cache<(RepositoryId, Digest), u64>,
    summaries: Cache<(RepositoryId, Digest), Arc<Summary>>,
    /// Lets an upload in several requests be hashed in one pass. Losing one costs only a re-read.
    running_hashes: moka::sync::Cache<UploadId, Hasher>,
}

impl Registry {
    pub fn new(
        base: Arc<Foundation>,
        identity: Arc<Identity>,
        hold: Arc<Hold>,
        storage: Arc<dyn BlobStore>,
    ) -> Self {
        Self {
            manifests: base.store.cache(16 << 20, |manifest| manifest.content.len()),
            blob_sizes: base.store.cache(8 << 20, |_| 0),
            summaries: base.store.cache(4 << 20, |summary| summary.weight()),
            running_hashes: moka::sync::Cache::new(4096),
            staging: Staging::new(storage.clone()),
            jobs: Jobs::new(base.clone()),
            base,
            identity,
            hold,
            storage,
        }
    }
}
