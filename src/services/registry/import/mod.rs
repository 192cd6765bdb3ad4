//! Imports images from another registry's folder, copying them byte for byte and verifying every
//! digest.
//!
//! An import stores no progress of its own, and skips content that the repository already has.
//! Running it again resumes an interrupted import, or copies images newly pushed to the source.

mod distribution;
mod layout;
mod source;

use std::collections::{HashMap, HashSet};
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use bytesize::ByteSize;
use futures_util::{StreamExt, TryStreamExt};

pub use self::source::Source;
use self::source::{SourceRepository, SourceTag};
use super::blobs::{Blob, lock_blob};
use super::removals::Removal;
use super::tags::{self, TagUpdate};
use super::{Reference, Registry};
use crate::error::{Code, Error, Result};
use crate::platform::audit::{Action, Entry};
use crate::platform::blobs::BlobKey;
use crate::policy::{Permit, can};
use crate::protocol::oci::manifest::{self, Family};
use crate::services::hold::Hold;
use crate::types::{Digest, RepositoryId, Timestamp, counted};

const MAX_DEPTH: usize = 16;

/// A callback that receives the number of bytes copied since its previous call.
pub type Progress = Arc<dyn Fn(usize) + Send + Sync>;

/// A summary of the content that an import added to one repository.
#[derive(Default)]
pub struct Imported {
    tags: i64,
    manifests: i64,
    bytes: u64,
    /// A message for each tag or manifest that could not be imported.
    pub failures: Vec<String>,
    pub remarks: Vec<String>,
}

struct Importer<'a> {
    registry: &'a Registry,
    permit: &'a Permit<can::Push>,
    id: &'a RepositoryId,
    source: &'a Source,
    progress: &'a Progress,
    /// The manifests known to be complete in the destination. The value is `true` if this run
    /// imported the manifest.
    done: HashMap<Digest, bool>,
    imported: Imported,
}

impl Registry {
    /// Imports into an existing repository. Returns `Err` only for a failure of this server. A
    /// damaged image is listed in [`Imported::failures`], and the import continues.
    pub async fn import(
        &self,
        permit: &Permit<can::Push>,
        source: &Source,
        from: &SourceRepository,
        progress: &Progress,
    ) -> Result<Imported> {
        let (id, imported) = (Hold::existing(permit)?, Imported::default());
        let mut importer = Importer {
            registry: self,
            permit,
            id,
            source,
            progress,
            done: HashMap::new(),
            imported,
        };
        let contents = source.contents(from)?;
        importer.imported.failures = contents.unreadable;
        let tagged: HashSet<_> = contents.tags.iter().map(|tag| &tag.digest).collect();
        // Tags without a push time get times 1 ms apart, which preserves their order.
        let began = self.context.now() - Duration::from_millis(contents.tags.len() as u64);
        for (tag, position) in contents.tags.iter().zip(0..) {
            let copied = importer.copy_tag(tag, began + Duration::from_millis(position)).await;
            importer.handle_result(Reference::Tag(tag.name.clone()), copied)?;
        }
        for digest in contents.manifests.iter().filter(|it| !tagged.contains(it)) {
            let copied = importer.copy_manifest(digest, 0).await.map(drop);
            importer.handle_result(Reference::Digest(digest.clone()), copied)?;
        }
        Ok(importer.imported)
    }
}

impl Importer<'_> {
    fn handle_result(&mut self, reference: Reference, copied: Result<()>) -> Result<()> {
        match copied {
            Err(error) if matches!(error.code(), Code::Internal | Code::Unavailable) => {
                return Err(error);
            }
            Err(error) => {
                self.imported.failures.push(format!("{}{reference}: {error}", self.permit.name))
            }
            Ok(()) => {}
        }
        Ok(())
    }

    /// Copies a tag and its manifest, preserving the push time because retention rules use it.
    ///
    /// A destination tag that is newer than the source's is left unchanged. If the source has no
    /// push time, the destination tag counts as newer when the source's manifest was already
    /// present.
    async fn copy_tag(&mut self, tag: &SourceTag, default_pushed_at: Timestamp) -> Result<()> {
        let SourceTag { name, digest, pushed_at } = tag;
        let is_new = self.copy_manifest(digest, 0).await?;
        let (context, repository) = (&self.registry.context, &self.permit.name);
        let mut tx = context.store.begin_bulk().await?;
        Hold::lock_repository(&mut tx, repository).await?;
        let current = sqlx::query_as(
            "SELECT digest, pushed_at FROM tags WHERE repository_id = $1 AND name = $2",
        );
        let current: Option<(Digest, Timestamp)> =
            current.bind(self.id).bind(name).fetch_optional(tx.db()).await?;
        match &current {
            Some((current, _)) if current == digest => return Ok(()),
            Some((_, at)) if pushed_at.map_or(!is_new, |source_time| *at >= source_time) => {
                self.imported
                    .remarks
                    .push(format!("{repository}:{name} is newer here, and was left as it is"));
                return Ok(());
            }
            _ => {}
        }
        let new = TagUpdate {
            tag: name,
            digest,
            pushed_at: context.now().min(pushed_at.unwrap_or(default_pushed_at)),
        };
        tags::set(&mut tx, self.permit, self.id, new, context.now()).await?;
        self.registry.emit_content_changed(&mut tx, self.id).await?;
        let entry = Entry::allowed(self.permit, Action::TagImport)
            .tagged(Some(name))
            .detail(format!("{repository}:{name}@{digest}"));
        context.commit(tx, entry).await?;
        self.imported.tags += 1;
        let moved = |(before, _)| format!("{repository}:{name} was moved from {before}");
        self.imported.remarks.extend(current.map(moved));
        Ok(())
    }

    /// Copies a manifest and the content that it references, and returns whether the manifest is
    /// new. An existing manifest is still traversed, because the source may have content that it
    /// lacks.
    async fn copy_manifest(&mut self, digest: &Digest, depth: usize) -> Result<bool> {
        if let Some(is_new) = self.done.get(digest) {
            return Ok(*is_new);
        }
        if depth > MAX_DEPTH {
            return Err(Error::invalid("its indexes are nested more than 16 deep"));
        }
        let current =
            self.registry.load_manifest(self.id, &Reference::Digest(digest.clone())).await?;
        let is_new = current.is_none();
        let content =
            current.map_or_else(|| self.source.manifest(digest), |it| Ok(it.content.clone()))?;
        let mut parsed = manifest::parse_stored(&content)?;
        let is_index = parsed.family == Family::Index;
        // Tools that export one platform of an image keep the full index to preserve its digest, so
        // the index may list manifests that the source lacks.
        let may_be_partial =
            is_index && parsed.descriptors.iter().any(|it| self.source.has(&it.digest));
        for descriptor in &mut parsed.descriptors {
            let (part, is_in_source) = (&descriptor.digest, self.source.has(&descriptor.digest));
            if !is_in_source && (!is_new || descriptor.is_elsewhere()) {
                continue;
            } else if !is_in_source && may_be_partial {
                let name = &self.permit.name;
                self.imported
                    .remarks
                    .push(format!("{name}@{digest} lists {part}, which the source lacks"));
                descriptor.excuse();
            } else if is_index && descriptor.is_manifest() {
                Box::pin(self.copy_manifest(part, depth + 1)).await?;
            } else if is_new
                || Blob::linked(self.registry.context.store.reader(), self.id, part)
                    .await?
                    .is_none_or(|blob| blob.is_damaged())
            {
                self.copy_blob(part).await?;
            }
        }
        if is_new {
            self.registry.store_manifest(self.permit, digest, &content, &parsed, &[]).await?;
            self.imported.manifests += 1;
        }
        self.done.insert(digest.clone(), is_new);
        Ok(is_new)
    }

    async fn copy_blob(&mut self, digest: &Digest) -> Result<()> {
        if self.link_if_stored(digest).await? {
            return Ok(());
        }
        let (size, pieces) = self.source.blob(digest)?;
        let progress = self.progress.clone();
        let body = pieces.inspect_ok(move |piece| progress(piece.len())).boxed();
        match self.registry.upload_whole(self.permit, digest, body).await {
            Err(error) if error.code() == Code::DigestInvalid => Err(self.source.damaged(digest)),
            copied => copied.map(|()| self.imported.bytes += size),
        }
    }

    /// Links a blob that is already in storage instead of copying it, and returns whether it did.
    /// Imports run as host commands, which may read any repository's blobs.
    async fn link_if_stored(&self, digest: &Digest) -> Result<bool> {
        let Self { registry, permit, .. } = *self;
        let ended_removal = Removal::wait_for_end(&registry.context.store, digest).await?;
        if !registry.context.storage.has(&BlobKey::image(digest)).await? {
            return Ok(false);
        }
        let mut tx = registry.context.store.begin_bulk().await?;
        lock_blob(&mut tx, digest).await?;
        let size =
            sqlx::query_scalar("SELECT size FROM blobs WHERE digest = $1 AND damaged_at IS NULL");
        let Some(size): Option<i64> = size.bind(digest).fetch_optional(tx.db()).await? else {
            return Ok(false);
        };
        if Removal::latest(tx.db(), digest).await? != ended_removal {
            return Ok(false);
        }
        let was_linked = Blob::linked(tx.db(), self.id, digest).await?.is_some();
        // Link the blob even if it is already linked, to restart its grace period.
        registry.link(&mut tx, permit, digest, size.unsigned_abs()).await?;
        if !was_linked {
            let entry = Entry::allowed(permit, Action::BlobMount)
                .detail(format!("{}@{digest}", permit.name));
            registry.context.audit.record(&mut tx, entry).await?;
        }
        tx.commit().await.map(|()| true)
    }
}

impl fmt::Display for Imported {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.tags + self.manifests == 0 && self.bytes == 0 {
            return f.write_str("nothing new");
        }
        let (tags, manifests) = (counted(self.tags, "tag"), counted(self.manifests, "manifest"));
        write!(f, "{tags}, {manifests}, {} copied", ByteSize(self.bytes).display().si())
    }
}
