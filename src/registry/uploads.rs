//! Uploads. The row says whose one is; the staged bytes themselves say how far it has come.

use std::io::ErrorKind;
use std::ops::Range;

use super::Registry;
use super::staging::unknown_upload;
use crate::audit::{Action, Entry, Outcome};
use crate::blobs::{BlobKey, Incoming, Staged, ingest, rehash};
use crate::error::{Code, Error, Result};
use crate::files::if_present;
use crate::jobs::{JobKind, Next};
use crate::policy::{Actor, Permit, can};
use crate::store::Tx;
use crate::types::{Algorithm, Digest, Hasher, Timestamp, UploadId};

pub struct Chunk {
    pub body: Incoming,
    /// Where in the blob the sender says that it belongs.
    pub range: Option<Range<u64>>,
}

#[derive(sqlx::FromRow)]
struct Upload {
    algorithm: Algorithm,
    expires_at: Timestamp,
}

/// What happens to the part of a chunk that arrived before its connection was lost.
#[derive(Clone, Copy, PartialEq)]
enum OnCut {
    Keep,
    /// For the closing request, which clients send again whole.
    Undo,
}

impl Registry {
    pub async fn start_upload(
        &self,
        permit: &Permit<can::Push>,
        algorithm: Algorithm,
    ) -> Result<UploadId> {
        let id = UploadId::generate();
        let expires_at = self.base.now() + self.base.settings.upload_lifetime;
        let mut tx = self.base.store.begin().await?;
        sqlx::query(
            "INSERT INTO uploads (id, repository, account_id, algorithm, expires_at)
             VALUES ($1, $2, $3, $4, $5)",
        )
        .bind(&id)
        .bind(&permit.name)
        .bind(permit.actor().account_id())
        .bind(algorithm)
        .bind(expires_at)
        .execute(tx.db())
        .await?;
        self.jobs.enqueue(&mut tx, JobKind::ExpireUpload, &id, expires_at).await?;
        self.base.commit(tx, Entry::allowed(permit, Action::UploadStart)).await?;
        // After the commit, so that no staged bytes are ever without a job to remove them.
        self.storage.stage(&id).await?;
        Ok(id)
    }

    /// A whole blob in one request. No client knows of the upload, so a failure leaves none.
    pub async fn upload_whole(
        &self,
        permit: &Permit<can::Push>,
        digest: &Digest,
        body: Incoming,
    ) -> Result<()> {
        let id = self.start_upload(permit, digest.algorithm()).await?;
        let finished = self.finish_upload(permit, &id, digest, Chunk { body, range: None }).await;
        if finished.is_err() {
            // If this fails too, the upload's job will remove it.
            self.cancel_upload(permit, &id).await.ok();
        }
        finished
    }

    /// How many bytes have arrived.
    pub async fn upload_progress(&self, permit: &Permit<can::Push>, id: &UploadId) -> Result<u64> {
        self.own_upload(permit, id).await?;
        self.staging.length(id).await
    }

    /// Returns the length so far, once the chunk is on the disk.
    pub async fn append(
        &self,
        permit: &Permit<can::Push>,
        id: &UploadId,
        chunk: Chunk,
    ) -> Result<u64> {
        let upload = self.own_upload(permit, id).await?;
        let mut staged = self.staging.take(id).await?;
        let received = self.receive(id, &mut *staged, upload.algorithm, chunk, OnCut::Keep).await;
        staged.sync().await?;
        self.renew(id, &upload).await?;
        received?;
        self.base.audit.count(Entry::allowed(permit, Action::UploadAppend));
        Ok(staged.length())
    }

    pub async fn finish_upload(
        &self,
        permit: &Permit<can::Push>,
        id: &UploadId,
        digest: &Digest,
        chunk: Chunk,
    ) -> Result<()> {
        self.own_upload(permit, id).await?;
        let mut staged = self.staging.take(id).await?;
        let hasher = self.receive(id, &mut *staged, digest.algorithm(), chunk, OnCut::Undo).await?;
        let (size, actual) = (hasher.length(), hasher.finish());
        if actual != *digest {
            let entry = Entry::allowed(permit, Action::UploadCancel).detail("wrong digest");
            self.abandon(id, Some(staged), entry).await?;
            let message =
                format!("the {size} bytes received have the digest {actual}, not {digest}");
            return Err(Error::new(Code::DigestInvalid, message));
        }

        // The bytes are in place before any row says so.
        staged.publish(&BlobKey::image(digest)).await?;
        let linked = self.keep(permit, id, digest, size, true).await;
        if linked.is_err() {
            // The file must not be left unknown to the store, even if no repository may have it.
            self.keep(permit, id, digest, size, false).await.ok();
        }
        linked
    }

    /// Ends an upload whose bytes are published, with or without a link to them.
    async fn keep(
        &self,
        permit: &Permit<can::Push>,
        id: &UploadId,
        digest: &Digest,
        size: u64,
        link: bool,
    ) -> Result<()> {
        let mut tx = self.base.store.begin().await?;
        sqlx::query(
            "INSERT INTO blobs (digest, size, created_at) VALUES ($1, $2, $3) ON CONFLICT DO NOTHING",
        )
        .bind(digest)
        .bind(size.cast_signed())
        .bind(self.base.now())
        .execute(tx.db())
        .await?;
        let entry = match link {
            true => Entry::allowed(permit, Action::BlobPush)
                .on(&self.link(&mut tx, permit, digest).await?),
            false => Entry::allowed(permit, Action::UploadCancel),
        };
        self.forget(&mut tx, id).await?;
        self.base.commit(tx, entry.detail(format!("{}@{digest}", permit.name))).await
    }

    pub async fn cancel_upload(&self, permit: &Permit<can::Push>, id: &UploadId) -> Result<()> {
        self.own_upload(permit, id).await?;
        let staged = self.staging.take(id).await?;
        self.abandon(id, Some(staged), Entry::allowed(permit, Action::UploadCancel)).await
    }

    /// The job that every upload has until it ends.
    pub async fn expire_upload(&self, id: &UploadId) -> Result<Next> {
        let now = self.base.now();
        let expiry = sqlx::query_scalar("SELECT expires_at FROM uploads WHERE id = $1").bind(id);
        let expires_at: Option<Timestamp> = expiry.fetch_optional(self.base.store.reader()).await?;
        if let Some(later) = expires_at.filter(|&at| at > now) {
            return Ok(Next::AgainAt(later));
        }
        let staged = match if_present(self.storage.open_staged(id).await) {
            Err(busy) if busy.kind() == ErrorKind::WouldBlock => {
                return Ok(Next::AgainAt(now + self.base.settings.upload_lifetime));
            }
            opened => opened?,
        };
        let entry = Entry::new(&Actor::Host, Action::UploadExpire, Outcome::Allowed, "abandoned");
        self.abandon(id, staged, entry).await?;
        Ok(Next::Done)
    }

    /// An upload belongs to an account, not to a token, so a fresh token continues it.
    async fn own_upload(&self, permit: &Permit<can::Push>, id: &UploadId) -> Result<Upload> {
        sqlx::query_as(
            "SELECT algorithm, expires_at FROM uploads
             WHERE id = $1 AND repository = $2 AND account_id = $3 AND expires_at > $4",
        )
        .bind(id)
        .bind(&permit.name)
        .bind(permit.actor().account_id())
        .bind(self.base.now())
        .fetch_optional(self.base.store.reader())
        .await?
        .ok_or_else(unknown_upload)
    }

    /// Appends a chunk, and gives the hash of everything staged. A chunk that fails is undone.
    async fn receive(
        &self,
        id: &UploadId,
        staged: &mut dyn Staged,
        algorithm: Algorithm,
        chunk: Chunk,
        on_cut: OnCut,
    ) -> Result<Hasher> {
        let start = staged.length();
        if chunk.range.as_ref().is_some_and(|range| range.start != start) {
            let message = format!("the upload has {start} bytes, so the next chunk starts there");
            return Err(Error::new(Code::ChunkOutOfOrder, message));
        }
        let mut hasher = match self.running_hashes.get(id) {
            Some(hasher) if hasher.length() == start && hasher.algorithm() == algorithm => hasher,
            _ => rehash(staged, algorithm).await?,
        };

        let limit = self.base.settings.max_blob_size;
        let error = match ingest(
            staged,
            &mut hasher,
            self.staging.until_taken(id, chunk.body),
            limit,
        )
        .await
        {
            Ok(Ok(())) if chunk.range.is_none_or(|range| range.end == staged.length()) => {
                self.running_hashes.insert(id.clone(), hasher.clone());
                return Ok(hasher);
            }
            Ok(Ok(())) => {
                Error::new(Code::SizeInvalid, "the chunk is not as long as Content-Range says")
            }
            Ok(Err(cut)) if on_cut == OnCut::Keep && cut.code() != Code::BodyTooLarge => {
                self.running_hashes.insert(id.clone(), hasher);
                return Err(cut);
            }
            Ok(Err(error)) | Err(error) => error,
        };
        staged.truncate(start).await?;
        Err(error)
    }

    /// Only once half its life has gone, which spares most chunks a commit.
    async fn renew(&self, id: &UploadId, upload: &Upload) -> Result<()> {
        let (now, lifetime) = (self.base.now(), self.base.settings.upload_lifetime);
        if now.until(upload.expires_at) > lifetime / 2 {
            return Ok(());
        }
        let mut tx = self.base.store.begin().await?;
        let update = sqlx::query("UPDATE uploads SET expires_at = $1 WHERE id = $2");
        update.bind(now + lifetime).bind(id).execute(tx.db()).await?;
        tx.commit().await
    }

    async fn abandon(
        &self,
        id: &UploadId,
        staged: Option<Box<dyn Staged>>,
        entry: Entry,
    ) -> Result<()> {
        if let Some(staged) = staged {
            staged.discard().await?;
        }
        let mut tx = self.base.store.begin().await?;
        self.forget(&mut tx, id).await?;
        self.base.commit(tx, entry).await
    }

    async fn forget(&self, tx: &mut Tx, id: &UploadId) -> Result<()> {
        self.running_hashes.invalidate(id);
        sqlx::query("DELETE FROM uploads WHERE id = $1").bind(id).execute(tx.db()).await?;
        self.jobs.cancel(tx, JobKind::ExpireUpload, id).await
    }
}
