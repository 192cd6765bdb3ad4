//! Blobs are stored once for each digest, and reached only through a repository's link.

use std::ops::Range;

use sqlx::AnyExecutor;

use super::Registry;
use crate::audit::{Action, Entry};
use crate::blobs::{BlobKey, Outgoing};
use crate::error::{Code, Error, Result};
use crate::hold::Hold;
use crate::policy::{Actor, Permit, can};
use crate::store::{Topic, Tx};
use crate::types::{Digest, RepositoryId, RepositoryName};

/// A blob that someone may pull. Only [`Registry::blob`] makes one.
#[derive(Clone)]
pub struct Blob {
    digest: Digest,
    size: u64,
}

impl Blob {
    pub fn digest(&self) -> &Digest {
        &self.digest
    }

    pub fn size(&self) -> u64 {
        self.size
    }
}

impl Registry {
    pub async fn blob(&self, permit: &Permit<can::Pull>, digest: Digest) -> Result<Blob> {
        let id = Hold::existing(permit)?;
        let load = async {
            linked_size(self.base.store.reader(), id, &digest).await?.ok_or_else(unknown_blob)
        };
        let (key, topic) = ((id.clone(), digest.clone()), Topic::repository(&permit.name));
        let size = self.blob_sizes.get(key, &[topic], load).await?;
        self.base.audit.count(Entry::allowed(permit, Action::BlobPull));
        Ok(Blob { digest, size })
    }

    pub async fn read_blob(&self, blob: &Blob, range: Range<u64>) -> Result<Outgoing> {
        Ok(self.storage.read(&BlobKey::image(&blob.digest), range).await?)
    }

    /// Links a blob of another repository. A source that may not be pulled is one that lacks it.
    pub async fn mount(
        &self,
        permit: &Permit<can::Push>,
        from: RepositoryName,
        digest: &Digest,
    ) -> Result<bool> {
        let Some(source) = self.mount_source(permit.actor(), from).await? else { return Ok(false) };
        let Some(source_repository) = &source.repository else { return Ok(false) };
        let mut tx = self.base.store.begin().await?;
        if linked_size(tx.db(), &source_repository.id, digest).await?.is_none() {
            return Ok(false);
        }
        let id = self.link(&mut tx, permit, digest).await?;
        let detail = format!("{}@{digest} from {}", permit.name, source.name);
        self.base
            .commit(tx, Entry::allowed(permit, Action::BlobMount).on(&id).detail(detail))
            .await?;
        Ok(true)
    }

    async fn mount_source(
        &self,
        actor: &Actor,
        from: RepositoryName,
    ) -> Result<Option<Permit<can::Pull>>> {
        self.hold.authorize(actor, from).await.map(Some).or_else(|error| match error.denial() {
            Some(denial) => {
                self.base.audit.count(Entry::denied(actor, Action::BlobMount, denial));
                Ok(None)
            }
            None => Err(error),
        })
    }

    pub(super) async fn link(
        &self,
        tx: &mut Tx,
        permit: &Permit<can::Push>,
        digest: &Digest,
    ) -> Result<RepositoryId> {
        let id = self.hold.open_for_push(tx, permit).await?;
        sqlx::query(
            "INSERT INTO repository_blobs (repository_id, digest, linked_at) VALUES ($1, $2, $3)
             ON CONFLICT (repository_id, digest) DO UPDATE SET linked_at = $3",
        )
        .bind(&id)
        .bind(digest)
        .bind(self.base.now())
        .execute(tx.db())
        .await?;
        Ok(id)
    }

    /// Removes this repository's link. The bytes stay, since other repositories may share them.
    pub async fn delete_blob(&self, permit: &Permit<can::Delete>, digest: &Digest) -> Result<()> {
        let mut tx = self.base.store.begin().await?;
        Hold::lock_repository(&mut tx, &permit.name).await?;
        sqlx::query(
            "DELETE FROM repository_blobs WHERE repository_id = $1 AND digest = $2 RETURNING digest",
        )
        .bind(Hold::existing(permit)?)
        .bind(digest)
        .fetch_optional(tx.db())
        .await?
        .ok_or_else(unknown_blob)?;
        let detail = format!("{}@{digest}", permit.name);
        self.base.commit(tx, Entry::allowed(permit, Action::BlobDelete).detail(detail)).await
    }
}

pub(super) async fn linked_size(
    db: impl AnyExecutor<'_>,
    repository_id: &RepositoryId,
    digest: &Digest,
) -> Result<Option<u64>> {
    let size = sqlx::query_scalar(
        "SELECT size FROM repository_blobs JOIN blobs USING (digest)
         WHERE repository_id = $1 AND digest = $2",
    );
    Ok(size.bind(repository_id).bind(digest).fetch_optional(db).await?.map(i64::unsigned_abs))
}

fn unknown_blob() -> Error {
    Error::new(Code::BlobUnknown, "the repository has no such blob")
}
