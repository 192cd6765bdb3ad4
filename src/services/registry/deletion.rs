//! Deletes tags and manifests at a user's request.

use super::manifests::unknown_manifest;
use super::{Reference, Registry, placeholders, tags};
use crate::error::{Code, Error, Result};
use crate::platform::audit::{Action, Entry};
use crate::platform::store::Tx;
use crate::policy::{Permit, can};
use crate::services::hold::Hold;
use crate::types::{Digest, Flag, Tag};

const MAX_TAGS_PER_TRANSACTION: usize = 100;

/// What deleting a manifest does if the manifest has tags.
#[derive(Clone, Copy)]
enum IfTagged {
    DeleteTags,
    Refuse,
}

impl Registry {
    /// Deletes only the tag if `reference` is a tag. Deletes the manifest and all of its tags if
    /// `reference` is a digest, unless a tagged index lists the manifest.
    pub async fn delete_manifest(
        &self,
        permit: &Permit<can::Delete>,
        reference: &Reference,
    ) -> Result<()> {
        match reference {
            Reference::Tag(tag) => self.delete_tag(permit, tag).await,
            Reference::Digest(digest) => {
                self.delete_by_digest(permit, digest, IfTagged::DeleteTags).await
            }
        }
    }

    /// Refuses if the manifest was tagged after the caller saw it, as happens in a rollback.
    pub async fn delete_untagged(
        &self,
        permit: &Permit<can::Delete>,
        digest: Digest,
    ) -> Result<()> {
        self.delete_by_digest(permit, &digest, IfTagged::Refuse).await
    }

    /// Deletes several tags, or none of them if one is immutable. Returns how many still existed.
    pub async fn delete_tags(&self, permit: &Permit<can::Delete>, names: &[Tag]) -> Result<usize> {
        if !(1..=MAX_TAGS_PER_TRANSACTION).contains(&names.len()) {
            return Err(Error::invalid("select between 1 and 100 tags"));
        }
        let (id, mut deleted) = (Hold::existing(permit)?, 0);
        let mut tx = self.context.store.begin_bulk().await?;
        Hold::lock_repository(&mut tx, &permit.name).await?;
        for tag in names {
            if tags::remove(&mut tx, permit, id, tag, self.context.now()).await? {
                self.context.audit.record(&mut tx, audit_entry(permit, Some(tag), None)).await?;
                deleted += 1;
            }
        }
        self.emit_content_changed(&mut tx, id).await?;
        tx.commit().await.map(|()| deleted)
    }

    async fn delete_tag(&self, permit: &Permit<can::Delete>, tag: &Tag) -> Result<()> {
        let id = Hold::existing(permit)?;
        let mut tx = self.context.store.begin_shared().await?;
        Hold::lock_repository(&mut tx, &permit.name).await?;
        if !tags::remove(&mut tx, permit, id, tag, self.context.now()).await? {
            return Err(unknown_manifest());
        }
        self.emit_content_changed(&mut tx, id).await?;
        self.context.commit(tx, audit_entry(permit, Some(tag), None)).await
    }

    async fn delete_by_digest(
        &self,
        permit: &Permit<can::Delete>,
        digest: &Digest,
        if_tagged: IfTagged,
    ) -> Result<()> {
        let id = Hold::existing(permit)?;
        let (mut tx, size) = self.remove_all_tags(permit, digest, if_tagged).await?;
        let now = self.context.now();
        let is_placeholder =
            placeholders::remove_manifest(&mut tx, &permit.name, id, digest, size, now).await?;
        self.emit_content_changed(&mut tx, id).await?;
        self.context.commit(tx, audit_entry(permit, None, Some(digest))).await?;
        if is_placeholder {
            // If this fails, garbage collection removes the placeholder.
            self.remove_placeholder(&permit.name, id, digest).await.ok();
        }
        Ok(())
    }

    /// Checks that a manifest may be deleted, and deletes and audits its tags in batches. Returns the last batch's
    /// transaction, which holds the repository's lock, and the manifest's size.
    async fn remove_all_tags(
        &self,
        permit: &Permit<can::Delete>,
        digest: &Digest,
        if_tagged: IfTagged,
    ) -> Result<(Tx, i64)> {
        let (id, dialect) = (Hold::existing(permit)?, self.context.store.dialect());
        loop {
            let mut tx = self.context.store.begin_bulk().await?;
            Hold::lock_repository(&mut tx, &permit.name).await?;
            let size = sqlx::query_scalar(
                "SELECT length(content) FROM manifests WHERE repository_id = $1 AND digest = $2 AND length(content) > 0",
            );
            let size = size.bind(id).bind(digest).fetch_optional(tx.db()).await?;
            let size = size.ok_or_else(unknown_manifest)?;
            tags::check_not_pinned(tx.db(), dialect, permit, digest).await?;
            tags::check_not_in_tagged_index(tx.db(), dialect, permit, digest).await?;
            let delete = sqlx::query_as(
                "DELETE FROM tags WHERE repository_id = $1 AND name IN
                     (SELECT name FROM tags WHERE repository_id = $1 AND digest = $2 LIMIT $3) RETURNING name, is_attached",
            );
            let delete = delete.bind(id).bind(digest).bind(MAX_TAGS_PER_TRANSACTION as i64);
            let removed: Vec<(Tag, Flag)> = delete.fetch_all(tx.db()).await?;
            if let (IfTagged::Refuse, Some((tag, _))) = (if_tagged, removed.first()) {
                let message =
                    format!("the image was not deleted, because it now has the tag {tag}");
                return Err(Error::new(Code::InvalidState, message));
            }
            let flags: Vec<_> = removed.iter().map(|(_, is_attached)| *is_attached).collect();
            tags::count_removed(&mut tx, id, &flags, self.context.now()).await?;
            for (tag, _) in &removed {
                let entry = audit_entry(permit, Some(tag), Some(digest));
                self.context.audit.record(&mut tx, entry).await?;
            }
            if removed.len() < MAX_TAGS_PER_TRANSACTION {
                return Ok((tx, size));
            }
            tx.commit().await?;
        }
    }
}

/// The entry's detail is `name:tag@digest`, without the parts that are not given.
fn audit_entry(permit: &Permit<can::Delete>, tag: Option<&Tag>, digest: Option<&Digest>) -> Entry {
    let tag_part = tag.map(|it| format!(":{it}")).unwrap_or_default();
    let digest_part = digest.map(|it| format!("@{it}")).unwrap_or_default();
    let detail = format!("{}{tag_part}{digest_part}", permit.name);
    Entry::allowed(permit, Action::ManifestDelete).tagged(tag).detail(detail)
}
