//! Uploads. One is its staged bytes and nothing else, so the registry's tables hear of it only at its end.

use std::ops::Range;

use super::Registry;
use crate::error::{Code, Error, Result};
use crate::platform::audit::{Action, Entry, Outcome};
use crate::platform::blobs::{Incoming, Staged, catch_up, ingest};
use crate::policy::{Actor, Permit, can};
use crate::services::hold::over_quota;
use crate::types::{Algorithm, Digest, Hasher, UploadId};

pub struct Chunk {
    pub body: Incoming,
    /// Where in the blob the sender says that it belongs.
    pub range: Option<Range<u64>>,
}

impl Registry {
    pub async fn start_upload(
        &self,
        permit: &Permit<can::Push>,
        algorithm: Algorithm,
    ) -> Result<UploadId> {
        let id = UploadId::generate();
        let place = self.place_of(permit, &id);
        self.context.storage.stage(&place, self.context.now()).await?;
        self.synced_hashes.insert(place, Hasher::new(algorithm));
        self.context.audit.record_batched(Entry::allowed(permit, Action::UploadStart));
        Ok(id)
    }

    /// A whole blob in one request. No client knows of the upload, so a failure leaves none.
    pub async fn upload_whole(
        &self,
        permit: &Permit<can::Push>,
        digest: &Digest,
        body: Incoming,
    ) -> Result<()> {
        let (mut staged, mut hasher) =
            (self.context.storage.scratch().await?, Hasher::new(digest.algorithm()));
        self.take_in(permit, &mut *staged, &mut hasher, body).await??;
        self.keep(permit, staged, hasher, digest).await
    }

    /// How many bytes have arrived.
    pub async fn upload_progress(&self, permit: &Permit<can::Push>, id: &UploadId) -> Result<u64> {
        self.staging.length(&self.place_of(permit, id)).await
    }

    /// Returns the length so far, once the chunk is on the disk. What arrived of a chunk that was
    /// cut off is kept.
    pub async fn append(
        &self,
        permit: &Permit<can::Push>,
        id: &UploadId,
        chunk: Chunk,
    ) -> Result<u64> {
        let place = self.place_of(permit, id);
        let mut staged = self.staging.take(&place).await?;
        let received = self.receive(permit, &place, &mut *staged, None, chunk).await;
        staged.sync(self.context.now()).await?;
        let (hasher, end) = received?;
        self.synced_hashes.insert(place, hasher);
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
        let place = self.place_of(permit, id);
        let mut staged = self.staging.take(&place).await?;
        let (hasher, _) = self.receive(permit, &place, &mut *staged, Some(digest), chunk).await?;
        self.synced_hashes.remove(&place);
        self.keep(permit, staged, hasher, digest).await
    }

    pub async fn cancel_upload(&self, permit: &Permit<can::Push>, id: &UploadId) -> Result<()> {
        let place = self.place_of(permit, id);
        self.staging.take(&place).await?.discard().await?;
        self.synced_hashes.remove(&place);
        self.context.audit.record_batched(Entry::allowed(permit, Action::UploadCancel));
        Ok(())
    }

    /// Gives how many there were.
    pub async fn remove_abandoned_uploads(&self) -> Result<u64> {
        self.forget_expired_deposits().await?;
        let removed = self
            .context
            .storage
            .sweep(self.context.now() - self.context.settings.upload_lifetime)
            .await?;
        for _ in 0..removed {
            let entry =
                Entry::new(&Actor::Host, Action::UploadExpire, Outcome::Allowed, "abandoned");
            self.context.audit.record_batched(entry);
        }
        Ok(removed)
    }

    /// Where an upload is staged. Only the same account in the same repository arrives at the same
    /// place, with any token; to anyone else there is no such upload.
    fn place_of(&self, permit: &Permit<can::Push>, id: &UploadId) -> UploadId {
        let account = permit.actor().account_id().map_or("", |id| id);
        let fields = [id, &*permit.name, account].map(str::as_bytes);
        UploadId::from_hash(&self.context.keys.mac("upload", &fields))
    }

    /// Appends a chunk, and gives the hash of everything staged. A chunk that fails is undone,
    /// unless it was only cut off and is not the closing one, which clients send again whole. Then
    /// the cut is the inner error.
    async fn receive(
        &self,
        permit: &Permit<can::Push>,
        place: &UploadId,
        staged: &mut dyn Staged,
        closing_as: Option<&Digest>,
        chunk: Chunk,
    ) -> Result<(Hasher, Result<()>)> {
        let start = staged.length();
        if chunk.range.as_ref().is_some_and(|range| range.start != start) {
            let message = format!("the upload has {start} bytes, so the next chunk starts there");
            return Err(Error::new(Code::ChunkOutOfOrder, message));
        }
        let running = self.synced_hashes.get(place);
        let algorithm =
            closing_as.map(Digest::algorithm).or(running.as_ref().map(Hasher::algorithm));
        let algorithm = algorithm.unwrap_or(Algorithm::Sha256);
        let mut hasher = match running {
            Some(hasher) if hasher.length() == start && hasher.algorithm() == algorithm => {
                if start > 0 {
                    staged.assume_synced();
                }
                hasher
            }
            Some(hasher) if hasher.length() < start && hasher.algorithm() == algorithm => {
                catch_up(staged, hasher).await?
            }
            _ => catch_up(staged, Hasher::new(algorithm)).await?,
        };

        let body = self.staging.until_taken(place, chunk.body);
        let error = match self.take_in(permit, staged, &mut hasher, body).await {
            Ok(Ok(())) if chunk.range.is_none_or(|range| range.end == staged.length()) => {
                return Ok((hasher, Ok(())));
            }
            Ok(Ok(())) => {
                Error::new(Code::SizeInvalid, "the chunk is not as long as Content-Range says")
            }
            Ok(Err(cut)) if closing_as.is_none() => return Ok((hasher, Err(cut))),
            Ok(Err(error)) | Err(error) => error,
        };
        staged.truncate(start).await?;
        Err(error)
    }

    /// The inner error is that of a body that was cut off. A blob is stopped as soon as it is
    /// larger than the whole quota; whether a smaller one fits depends on its digest.
    async fn take_in(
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
