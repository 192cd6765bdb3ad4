//! Writes and deletes a large manifest's references in batches.
//!
//! A manifest can list 10,000 layers or other manifests. Each is a row in `manifest_references`, and
//! that is too many rows for one transaction. Those rows have a foreign key to the manifest's row, so
//! it exists without content, as a *placeholder*, while they are being written or deleted. A
//! placeholder cannot be pulled or tagged, and uses no quota. Garbage collection removes one that a
//! crash leaves behind.

use std::collections::HashMap;
use std::time::Duration;

use super::{Registry, references, tags};
use crate::error::{Code, Error, Result};
use crate::platform::store::{BULK_ROWS, Tx, is_full_batch};
use crate::policy::{Permit, can};
use crate::protocol::oci::manifest::{Descriptor, Parsed};
use crate::services::hold::{Hold, TotalsChange};
use crate::types::{Digest, Flag, RepositoryId, RepositoryName, Timestamp};

impl Registry {
    /// Records and checks the references of a manifest that is about to be stored.
    pub(super) async fn record_references_in_batches(
        &self,
        permit: &Permit<can::Push>,
        digest: &Digest,
        parsed: &Parsed,
    ) -> Result<()> {
        for batch in parsed.descriptors.chunks(BULK_ROWS) {
            let mut tx = self.context.store.begin_bulk().await?;
            let id = self.hold.open_for_push(&mut tx, permit).await?;
            sqlx::query(
                "INSERT INTO manifests (repository_id, digest, media_type, created_at, touched_at, content)
                 VALUES ($1, $2, '', $3, $3, $4) ON CONFLICT DO NOTHING",
            )
            .bind(&id)
            .bind(digest)
            .bind(self.context.now())
            .bind(Vec::<u8>::new())
            .execute(tx.db())
            .await?;
            references::record(&mut tx, &id, digest, parsed.family, batch).await?;
            tx.commit().await?;
        }
        Ok(())
    }

    /// Deletes a placeholder and its references. Stops if a push fills the placeholder.
    pub(super) async fn remove_placeholder(
        &self,
        name: &RepositoryName,
        id: &RepositoryId,
        digest: &Digest,
    ) -> Result<()> {
        loop {
            let mut tx = self.context.store.begin_bulk().await?;
            Hold::lock_repository_name(&mut tx, name).await?;
            if Hold::is_deleted(&mut tx, id).await? {
                return Ok(());
            }
            let references = tx.batch_delete(
                "manifest_references",
                "repository_id = $1 AND digest = $2
                 AND (SELECT length(content) FROM manifests WHERE repository_id = $1 AND digest = $2) = 0",
            );
            if !is_full_batch(&references.bind(id).bind(digest).execute(tx.db()).await?) {
                let delete = "DELETE FROM manifests WHERE repository_id = $1 AND digest = $2 AND length(content) = 0";
                sqlx::query(delete).bind(id).bind(digest).execute(tx.db()).await?;
                return tx.commit().await;
            }
            tx.commit().await?;
        }
    }
}

/// Fails if another request has deleted a reference, or its target, since its batch was recorded.
pub async fn check_complete(
    tx: &mut Tx,
    id: &RepositoryId,
    digest: &Digest,
    parsed: &Parsed,
) -> Result<()> {
    let recorded = sqlx::query_as(
        "SELECT needs, CASE
             WHEN EXISTS (SELECT 1 FROM repository_blobs WHERE repository_id = $1 AND digest = needs) THEN 1
             WHEN EXISTS (SELECT 1 FROM manifests WHERE repository_id = $1 AND digest = needs AND length(content) > 0)
             THEN 1 ELSE 0 END
         FROM manifest_references WHERE repository_id = $1 AND digest = $2",
    );
    let recorded: Vec<(Digest, Flag)> = recorded.bind(id).bind(digest).fetch_all(tx.db()).await?;
    let is_stored: HashMap<_, _> = recorded.into_iter().collect();
    let is_intact = |it: &Descriptor| {
        is_stored.get(&it.digest).is_some_and(|stored| stored.0 || it.is_elsewhere())
    };
    if !parsed.descriptors.iter().all(is_intact) {
        let message =
            "the manifest, or something that it needs, was deleted during the push; push it again";
        return Err(Error::new(Code::Unavailable, message).retry_in(Duration::from_secs(1)));
    }
    Ok(())
}

/// Removes a manifest that has no tags. A large one becomes a placeholder, which the caller must pass
/// to [`Registry::remove_placeholder`] after committing. Returns whether that is needed.
pub async fn remove_manifest(
    tx: &mut Tx,
    name: &RepositoryName,
    id: &RepositoryId,
    digest: &Digest,
    size: i64,
    now: Timestamp,
) -> Result<bool> {
    let is_large = size > super::LARGE_MANIFEST_SIZE as i64;
    let remove = sqlx::query(match is_large {
        true => {
            "UPDATE manifests SET content = substr(content, 1, 0), subject = NULL
             WHERE repository_id = $1 AND digest = $2"
        }
        false => "DELETE FROM manifests WHERE repository_id = $1 AND digest = $2",
    });
    remove.bind(id).bind(digest).execute(tx.db()).await?;
    tags::review_attached(tx, id, digest, now).await?;
    Hold::add_to_totals(tx, id, TotalsChange::default(), now).await?;
    Hold::refund(tx, name.namespace(), None, size).await.map(|()| is_large)
}
