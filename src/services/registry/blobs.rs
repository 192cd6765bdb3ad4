//! Stores, reads, mounts and deletes blobs. Each digest is stored once, and a client can access a
//! blob only through a repository that links it.

use std::ops::Range;

use sqlx::any::AnyRow;
use sqlx::{AnyExecutor, FromRow, Row};
use url::Url;

use super::removals::Removal;
use super::tags::check_not_pinned;
use super::{Registry, damage};
use crate::error::{Code, Error, Result};
use crate::platform::audit::{Action, Entry};
use crate::platform::blobs::{BlobKey, Outgoing, Staged};
use crate::platform::concurrency::Priority;
use crate::platform::store::{Topic, Tx, unsigned};
use crate::policy::{Actor, Permit, can};
use crate::services::hold::{Hold, TotalsChange};
use crate::types::{Digest, Flag, Hasher, RepositoryId, RepositoryName, Timestamp};

const RENEW_LINK: &str =
    "UPDATE repository_blobs SET linked_at = $1 WHERE repository_id = $2 AND digest = $3";

/// A blob that the caller is authorized to pull. Only the registry constructs this type, and it
/// requires a permit to do so.
#[derive(Clone)]
pub struct Blob {
    digest: Digest,
    size: u64,
    linked_at: Timestamp,
    damaged_at: Option<Timestamp>,
}

impl FromRow<'_, AnyRow> for Blob {
    fn from_row(row: &AnyRow) -> sqlx::Result<Self> {
        Ok(Self {
            digest: row.try_get("digest")?,
            size: unsigned(row, "size")?,
            linked_at: row.try_get("linked_at")?,
            damaged_at: row.try_get("damaged_at")?,
        })
    }
}

impl Blob {
    pub fn digest(&self) -> &Digest {
        &self.digest
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    pub(super) fn is_damaged(&self) -> bool {
        self.damaged_at.is_some()
    }

    pub(super) async fn linked(
        db: impl AnyExecutor<'_>,
        repository_id: &RepositoryId,
        digest: &Digest,
    ) -> Result<Option<Self>> {
        let blob = sqlx::query_as(
            "SELECT digest, size, linked_at, damaged_at FROM repository_blobs JOIN blobs USING (digest)
             WHERE repository_id = $1 AND digest = $2",
        );
        Ok(blob.bind(repository_id).bind(digest).fetch_optional(db).await?)
    }
}

impl Registry {
    pub async fn blob(&self, permit: &Permit<can::Pull>, digest: Digest) -> Result<Blob> {
        let (id, db) = (Hold::existing(permit)?, self.context.store.reader());
        let load = || async { Blob::linked(db, id, &digest).await?.ok_or_else(unknown_blob) };
        let (key, topic) = ((id.clone(), digest.clone()), Topic::repository(&permit.name));
        let blob = self.blobs.get(key, &[topic, Topic::DAMAGE], load).await?;
        self.context.audit.record_batched(Entry::allowed(permit, Action::BlobPull));
        Ok(blob)
    }

    /// Answers a client's check that a blob exists. The client will then skip uploading the blob,
    /// so the blob's grace period restarts.
    pub async fn probe_blob(&self, permit: &Permit<can::Pull>, digest: Digest) -> Result<Blob> {
        let blob = self.blob(permit, digest).await?;
        if blob.is_damaged() && self.may_push(permit) {
            return Err(unknown_blob());
        }
        let exists = self.renew_grace(permit, RENEW_LINK, &blob.digest, blob.linked_at).await;
        exists.then_some(blob).ok_or_else(unknown_blob)
    }

    pub async fn read_blob(&self, blob: &Blob, range: Range<u64>) -> Result<Outgoing> {
        match self.context.storage.read(&BlobKey::image(&blob.digest), range).await {
            Err(error) if damage::is_shown_by(&error) => {
                Err(Box::pin(self.report_damage(blob)).await)
            }
            read => Ok(read?),
        }
    }

    /// Returns a URL for downloading the blob directly from storage, if presigned URLs are enabled.
    pub async fn presigned_url(&self, blob: &Blob) -> Result<Option<Url>> {
        Ok(self.context.storage.presigned_url(&BlobKey::image(&blob.digest)).await?)
    }

    /// Verifies the staged bytes against `digest` and the quota, then stores them as a blob and
    /// links the blob to the repository.
    pub(super) async fn store_blob(
        &self,
        permit: &Permit<can::Push>,
        mut staged: Box<dyn Staged>,
        hasher: Hasher,
        digest: &Digest,
    ) -> Result<()> {
        let size = hasher.length();
        let accepted = match check_digest(hasher, digest) {
            Ok(()) => self.hold.check_quota(permit, digest, size).await,
            wrong => wrong,
        };
        if let Err(error) = accepted {
            staged.discard().await?;
            self.context.audit.record_batched(
                Entry::allowed(permit, Action::UploadCancel).detail(error.code().api_name()),
            );
            return Err(error);
        }

        let linked = async {
            let mut tx = self.publish(&mut *staged, digest, size).await?;
            let id = self.link(&mut tx, permit, digest, size).await?;
            let detail = format!("{}@{digest}", permit.name);
            self.context
                .commit(tx, Entry::allowed(permit, Action::BlobPush).on(&id).detail(detail))
                .await
        };
        let linked = linked.await;
        match linked {
            // If the discard fails, the sweep of abandoned uploads deletes the staged file later.
            Ok(()) => drop(staged.discard().await),
            Err(_) => self.record_unlinked_blob(digest, size).await,
        }
        linked
    }

    /// Stores staged bytes as a blob. Returns a transaction that holds the blob's lock, in which
    /// the caller must record the link or deposit that uses the blob.
    ///
    /// The file is stored before its row is written. Until the lock is held, garbage collection may
    /// delete the file as unused, in which case the loop stores it again. See [`super::removals`].
    pub(super) async fn publish(
        &self,
        staged: &mut dyn Staged,
        digest: &Digest,
        size: u64,
    ) -> Result<Tx> {
        let key = BlobKey::image(digest);
        staged.publish(&key).await?;
        let mut ended_removal = None;
        loop {
            let mut tx = self.context.store.begin_shared().await?;
            lock_blob(&mut tx, digest).await?;
            if Removal::latest(tx.db(), digest).await? == ended_removal {
                if !self.record_blob(&mut tx, digest, size).await? {
                    // The new file has replaced the old one.
                    damage::record(&mut tx, digest, None).await?;
                }
                return Ok(tx);
            }
            drop(tx);
            ended_removal = Removal::wait_for_end(&self.context.store, digest).await?;
            if !self.context.storage.has(&key).await? {
                staged.publish(&key).await?;
            }
        }
    }

    /// Records a blob with no links, after [`Self::publish`] or its transaction failed.
    pub(super) async fn record_unlinked_blob(&self, digest: &Digest, size: u64) {
        // The file may already be stored, and garbage collection needs a row to find it. If this
        // insert also fails, the file remains as a stray.
        let recorded = async {
            let mut tx = self.context.store.begin_shared().await?;
            self.record_blob(&mut tx, digest, size).await?;
            tx.commit().await
        };
        recorded.await.ok();
    }

    /// Returns whether the blob is new.
    async fn record_blob(&self, tx: &mut Tx, digest: &Digest, size: u64) -> Result<bool> {
        let insert = sqlx::query(
            "INSERT INTO blobs (digest, size, created_at) VALUES ($1, $2, $3) ON CONFLICT DO NOTHING",
        );
        let insert = insert.bind(digest).bind(size.cast_signed()).bind(self.context.now());
        Ok(insert.execute(tx.db()).await?.rows_affected() > 0)
    }

    /// Links a blob from another repository, and returns whether it did. A source repository that
    /// the actor may not pull is treated as not having the blob.
    pub async fn mount(
        &self,
        permit: &Permit<can::Push>,
        from: RepositoryName,
        digest: &Digest,
    ) -> Result<bool> {
        let Some(source) = self.mount_source(permit.actor(), from).await? else { return Ok(false) };
        let Some(source_repository) = &source.repository else { return Ok(false) };
        self.context.disk_reserve.check(0, Priority::Bulk)?;
        let mut tx = self.context.store.begin_shared().await?;
        lock_blob(&mut tx, digest).await?;
        let blob = Blob::linked(tx.db(), &source_repository.id, digest).await?;
        let Some(blob) = blob.filter(|blob| !blob.is_damaged()) else { return Ok(false) };
        let id = self.link(&mut tx, permit, digest, blob.size).await?;
        let detail = format!("{}@{digest} from {}", permit.name, source.name);
        self.context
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
                self.context.audit.record_batched(Entry::denied(actor, Action::BlobMount, denial));
                Ok(None)
            }
            None => Err(error),
        })
    }

    /// Links a blob to the repository and charges the quota. The caller must hold the blob's lock.
    pub(super) async fn link(
        &self,
        tx: &mut Tx,
        permit: &Permit<can::Push>,
        digest: &Digest,
        size: u64,
    ) -> Result<RepositoryId> {
        let id = self.hold.open_for_push(tx, permit).await?;
        self.hold.charge(tx, permit, Some(digest), size).await?;
        let now = self.context.now();
        let insert = sqlx::query_scalar(
            "INSERT INTO repository_blobs (linked_at, repository_id, digest, namespace) VALUES ($1, $2, $3, $4)
             ON CONFLICT DO NOTHING RETURNING
                 CASE WHEN EXISTS (SELECT 1 FROM manifest_references WHERE repository_id = $2 AND needs = $3) THEN 1 ELSE 0 END",
        );
        let insert = insert.bind(now).bind(&id).bind(digest).bind(permit.name.namespace());
        if let Some(Flag(is_referenced)) = insert.fetch_optional(tx.db()).await? {
            // A missing link is never cached, but a summary or a signature check that lacked the blob is.
            if is_referenced {
                tx.invalidate(Topic::repository(&permit.name));
            }
            let change = TotalsChange { bytes: size.cast_signed(), ..TotalsChange::default() };
            Hold::add_to_totals(tx, &id, change, now).await?;
        } else {
            sqlx::query(RENEW_LINK).bind(now).bind(&id).bind(digest).execute(tx.db()).await?;
        }
        Ok(id)
    }

    /// Unlinks a blob from the repository. Garbage collection deletes the file once no links
    /// remain.
    pub async fn delete_blob(&self, permit: &Permit<can::Delete>, digest: &Digest) -> Result<()> {
        let (id, mut tx) = (Hold::existing(permit)?, self.context.store.begin_bulk().await?);
        Hold::lock_repository(&mut tx, &permit.name).await?;
        let blob = Blob::linked(tx.db(), id, digest).await?.ok_or_else(unknown_blob)?;
        check_not_pinned(tx.db(), self.context.store.dialect(), permit, digest).await?;
        let unlink =
            sqlx::query("DELETE FROM repository_blobs WHERE repository_id = $1 AND digest = $2");
        unlink.bind(id).bind(digest).execute(tx.db()).await?;
        Hold::refund(&mut tx, permit.name.namespace(), Some(digest), blob.size.cast_signed())
            .await?;
        let change = TotalsChange { bytes: -blob.size.cast_signed(), ..TotalsChange::default() };
        Hold::add_to_totals(&mut tx, id, change, self.context.now()).await?;
        let detail = format!("{}@{digest}", permit.name);
        self.context.commit(tx, Entry::allowed(permit, Action::BlobDelete).detail(detail)).await
    }
}

/// Takes the lock needed to link a blob or delete its file. Take it before any repository lock.
pub(super) async fn lock_blob(tx: &mut Tx, digest: &Digest) -> Result<()> {
    tx.lock(&format!("blob {digest}")).await
}

pub(super) fn check_digest(hasher: Hasher, digest: &Digest) -> Result<()> {
    match (hasher.length(), hasher.finish()) {
        (_, actual) if actual == *digest => Ok(()),
        (size, actual) => {
            let message =
                format!("the {size} bytes received have the digest {actual}, not {digest}");
            Err(Error::new(Code::DigestInvalid, message))
        }
    }
}

fn unknown_blob() -> Error {
    Error::new(Code::BlobUnknown, "the repository has no such blob")
}
