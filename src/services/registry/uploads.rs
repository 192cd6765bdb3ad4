//! Blob uploads. An unfinished upload exists only as staged bytes in storage, and the registry's
//! tables are written only when the upload completes.

use std::ops::Range;
use std::time::Duration;

use super::Registry;
use crate::error::{Code, Error, Result};
use crate::platform::audit::{Action, Entry};
use crate::platform::blobs::{Incoming, Staged, hash_remaining, ingest};
use crate::platform::concurrency::Priority;
use crate::policy::{Permit, can};
use crate::services::hold::over_quota;
use crate::types::{Algorithm, Digest, Hasher, UploadId};

pub struct Chunk {
    pub body: Incoming,
    /// The chunk's byte range within the blob, as stated by the client.
    pub range: Option<Range<u64>>,
}

impl Registry {
    pub async fn start_upload(
        &self,
        permit: &Permit<can::Push>,
        algorithm: Algorithm,
    ) -> Result<UploadId> {
        let id = UploadId::generate();
        let staging_id = self.staging_id_for(permit, &id);
        self.context.storage.stage(&staging_id, self.context.now()).await?;
        self.synced_hashes.insert(staging_id, Hasher::new(algorithm));
        self.context.audit.record_batched(Entry::allowed(permit, Action::UploadStart));
        Ok(id)
    }

    /// Uploads a whole blob in one request. The client has no upload ID to resume with, so a
    /// failure leaves no staged upload behind.
    pub async fn upload_whole(
        &self,
        permit: &Permit<can::Push>,
        digest: &Digest,
        body: Incoming,
    ) -> Result<()> {
        let (mut staged, mut hasher) =
            (self.context.storage.scratch(Priority::Bulk).await?, Hasher::new(digest.algorithm()));
        self.write_body(permit, &mut *staged, &mut hasher, body).await??;
        self.store_blob(permit, staged, hasher, digest).await
    }

    /// Returns the number of bytes received so far.
    pub async fn upload_progress(&self, permit: &Permit<can::Push>, id: &UploadId) -> Result<u64> {
        self.staging.length(&self.staging_id_for(permit, id)).await
    }

    /// Appends a chunk, syncs it to disk and returns the upload's length. If the request body is
    /// interrupted, the bytes already received are kept.
    pub async fn append(
        &self,
        permit: &Permit<can::Push>,
        id: &UploadId,
        chunk: Chunk,
    ) -> Result<u64> {
        let staging_id = self.staging_id_for(permit, id);
        let mut staged = self.staging.acquire(&staging_id).await?;
        let received = self.receive(permit, &staging_id, &mut *staged, None, chunk).await;
        staged.sync(self.context.now()).await?;
        let (hasher, end) = received?;
        self.synced_hashes.insert(staging_id, hasher);
        end?;
        self.context.audit.record_batched(Entry::allowed(permit, Action::UploadAppend));
        Ok(staged.length())
    }

    pub async fn finish_upload(
        &self,
        permit: &Permit<can::Push>,
        id: &UploadId,
        digest: &Digest,
        chunk: Chunk,
    ) -> Result<()> {
        let staging_id = self.staging_id_for(permit, id);
        let mut staged = self.staging.acquire(&staging_id).await?;
        let (hasher, _) =
            self.receive(permit, &staging_id, &mut *staged, Some(digest), chunk).await?;
        self.synced_hashes.remove(&staging_id);
        self.store_blob(permit, staged, hasher, digest).await
    }

    pub async fn cancel_upload(&self, permit: &Permit<can::Push>, id: &UploadId) -> Result<()> {
        let staging_id = self.staging_id_for(permit, id);
        self.staging.acquire(&staging_id).await?.discard().await?;
        self.synced_hashes.remove(&staging_id);
        self.context.audit.record_batched(Entry::allowed(permit, Action::UploadCancel));
        Ok(())
    }

    pub async fn remove_expired(&self, _: &Permit<can::RemoveExpired>) -> Result<()> {
        self.remove_abandoned_uploads(self.context.settings.upload_lifetime).await
    }

    pub(super) async fn remove_abandoned_uploads(&self, idle_for: Duration) -> Result<()> {
        self.delete_expired_deposit_uploads().await?;
        let removed = self.context.storage.sweep(self.context.now() - idle_for).await?;
        for _ in 0..removed {
            let entry = Entry::by_server(Action::UploadExpire, "abandoned");
            self.context.audit.record_batched(entry);
        }
        Ok(())
    }

    /// Returns the ID under which an upload is staged: a MAC of the upload ID, repository and
    /// account. The same account can resume the upload in that repository with any token, and
    /// anyone else gets an unknown-upload error.
    fn staging_id_for(&self, permit: &Permit<can::Push>, id: &UploadId) -> UploadId {
        let account = permit.actor().account_id().map_or("", |id| id);
        let fields = [id, &*permit.name, account].map(str::as_bytes);
        UploadId::from_hash(&self.context.keys.mac("upload", &fields))
    }

    /// Appends a chunk, and returns the hash state of all staged bytes. `final_digest` is set for
    /// the upload's last chunk.
    ///
    /// A failed chunk is rolled back, with one exception: if the body was interrupted and the chunk
    /// is not the last, the received bytes are kept and the interruption is the inner error. The
    /// last chunk is always rolled back, because clients resend it in full.
    async fn receive(
        &self,
        permit: &Permit<can::Push>,
        staging_id: &UploadId,
        staged: &mut dyn Staged,
        final_digest: Option<&Digest>,
        chunk: Chunk,
    ) -> Result<(Hasher, Result<()>)> {
        let start = staged.length();
        if chunk.range.as_ref().is_some_and(|range| range.start != start) {
            let message = format!("the upload has {start} bytes, so the next chunk starts there");
            return Err(Error::new(Code::ChunkOutOfOrder, message));
        }
        let running = self.synced_hashes.get(staging_id);
        let algorithm =
            final_digest.map(Digest::algorithm).or(running.as_ref().map(Hasher::algorithm));
        let algorithm = algorithm.unwrap_or(Algorithm::Sha256);
        let mut hasher = match running {
            Some(hasher) if hasher.length() == start && hasher.algorithm() == algorithm => {
                if start > 0 {
                    staged.assume_synced();
                }
                hasher
            }
            Some(hasher) if hasher.length() < start && hasher.algorithm() == algorithm => {
                hash_remaining(staged, hasher).await?
            }
            _ => hash_remaining(staged, Hasher::new(algorithm)).await?,
        };

        let body = self.staging.abort_on_takeover(staging_id, chunk.body);
        let error = match self.write_body(permit, staged, &mut hasher, body).await {
            Ok(Ok(())) if chunk.range.is_none_or(|range| range.end == staged.length()) => {
                return Ok((hasher, Ok(())));
            }
            Ok(Ok(())) => {
                Error::new(Code::SizeInvalid, "the chunk is not as long as Content-Range says")
            }
            Ok(Err(interruption)) if final_digest.is_none() => {
                return Ok((hasher, Err(interruption)));
            }
            Ok(Err(error)) | Err(error) => error,
        };
        staged.truncate(start).await?;
        Err(error)
    }

    /// Writes a request body to the staged upload. The inner error means that the body was
    /// interrupted.
    ///
    /// The write stops as soon as the blob alone exceeds the namespace's whole quota. A smaller
    /// blob is checked later, because it uses no quota if the namespace already has its digest.
    async fn write_body(
        &self,
        permit: &Permit<can::Push>,
        staged: &mut dyn Staged,
        hasher: &mut Hasher,
        body: Incoming,
    ) -> Result<Result<()>> {
        let largest = self.context.settings.max_blob_size;
        let quota = self.hold.quota(permit).await?.filter(|quota| *quota < largest);
        match ingest(staged, hasher, body, quota.unwrap_or(largest)).await? {
            Err(error) if error.code() == Code::BodyTooLarge => {
                Err(quota.map_or(error, |quota| over_quota(permit, quota)))
            }
            received => Ok(received),
        }
    }
}
