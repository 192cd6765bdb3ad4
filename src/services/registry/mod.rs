//! What repositories hold: blobs, manifests and tags, and the uploads that bring them.

mod activity;
mod attachments;
mod blobs;
mod collection;
mod deposits;
mod images;
mod import;
mod listing;
mod manifests;
mod references;
mod staging;
mod tags;
mod tokens;
mod uploads;

use std::sync::Arc;

use self::activity::RecentPulls;
pub use self::attachments::AttachmentKind;
pub use self::blobs::Blob;
pub use self::collection::{Collect, CollectRepository, Collected};
pub use self::deposits::{Completion, Deposited, Discard, Initiation, Part, PartPlace, UploadName};
use self::images::Summary;
pub use self::images::{TaggedImage, Usage};
pub use self::import::{Progress, Source};
pub use self::manifests::{Manifest, ManifestPush, Reference, unknown_manifest};
use self::staging::Staging;
pub use self::staging::unknown_upload;
#[cfg(feature = "testing")]
pub use self::tokens::requested_scopes;
pub use self::uploads::Chunk;
use crate::platform::context::Context;
use crate::platform::store::Cache;
pub use crate::protocol::oci::manifest::{MAX_MANIFEST_SIZE, OCI_INDEX};
use crate::services::hold::Hold;
use crate::services::identity::Identity;
use crate::types::{Digest, Hasher, RepositoryId, UploadId};

pub struct Registry {
    context: Arc<Context>,
    identity: Arc<Identity>,
    hold: Arc<Hold>,
    staging: Staging,
    recent_pulls: RecentPulls,
    manifests: Cache<(RepositoryId, Reference), Arc<Manifest>>,
    blobs: Cache<(RepositoryId, Digest), Blob>,
    summaries: Cache<(RepositoryId, Digest), Arc<Summary>>,
    /// Of each upload as this process last synced it, so that one in several requests is hashed and
    /// synced once. Losing one costs only doing both again.
    synced_hashes: quick_cache::sync::Cache<UploadId, Hasher>,
}

impl Registry {
    pub fn new(context: Arc<Context>, identity: Arc<Identity>, hold: Arc<Hold>) -> Self {
        Self {
            manifests: context.store.cache(16 << 20, |manifest| manifest.content.len()),
            blobs: context.store.cache(8 << 20, |_| 0),
            summaries: context.store.cache(4 << 20, |summary| summary.weight()),
            synced_hashes: quick_cache::sync::Cache::new(4096),
            staging: Staging::new(context.storage.clone()),
            recent_pulls: RecentPulls::default(),
            context,
            identity,
            hold,
        }
    }
}
