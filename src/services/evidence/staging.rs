//! Stages an uploaded chunk's bytes in temporary storage. Staging is a separate step because a
//! request may send the bytes before the form fields that describe them.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use futures_util::StreamExt;

use super::Evidence;
use crate::error::{Code, Error, Result};
use crate::platform::blobs::{Incoming, Staged, ingest};
use crate::platform::concurrency::Priority;
use crate::policy::{Permit, can};
use crate::types::{AccountId, Algorithm, Digest, Hasher};

/// Uploaded bytes in temporary storage, with their checksums. Dropping this deletes the bytes.
pub struct StagedChunk {
    pub(super) bytes: Box<dyn Staged>,
    pub(super) digest: Digest,
    pub(super) crc32: u32,
    _reservation: Arc<Mutex<Reservation>>,
}

/// Tracks how many bytes each account currently has staged in this process.
pub(super) struct StagedBytes {
    limit: u64,
    by_account: Mutex<HashMap<Option<AccountId>, u64>>,
}

/// One upload's running size and CRC-32. Dropping this subtracts the size from [`StagedBytes`].
struct Reservation {
    staged_bytes: Arc<StagedBytes>,
    account: Option<AccountId>,
    size: u64,
    crc32: crc32fast::Hasher,
}

impl StagedBytes {
    pub fn new(limit: u64) -> Self {
        Self { limit, by_account: Mutex::default() }
    }
}

impl Reservation {
    /// Counts more bytes against the staging limit. An account may use only a quarter of the limit,
    /// so that one account cannot block the uploads of others.
    fn add(&mut self, part: &[u8]) -> Result<()> {
        self.crc32.update(part);
        let (size, mut by_account) = (part.len() as u64, lock(&self.staged_bytes.by_account));
        let total: u64 = by_account.values().sum();
        let account_bytes = by_account.entry(self.account.clone()).or_default();
        if total + size > self.staged_bytes.limit
            || *account_bytes + size > self.staged_bytes.limit / 4
        {
            let full =
                Error::new(Code::Unavailable, "too much is being uploaded at once; try again");
            return Err(full.retry_in(Duration::from_secs(5)));
        }
        *account_bytes += size;
        self.size += size;
        Ok(())
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        let mut by_account = lock(&self.staged_bytes.by_account);
        by_account
            .entry(self.account.clone())
            .and_modify(|account_bytes| *account_bytes -= self.size);
        by_account.retain(|_, account_bytes| *account_bytes > 0);
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Evidence {
    pub async fn stage_chunk(
        &self,
        permit: &Permit<can::AddEvidence>,
        body: Incoming,
    ) -> Result<StagedChunk> {
        let (staged_bytes, account) = (self.staged_bytes.clone(), permit.owner_id.clone());
        let reservation = Arc::new(Mutex::new(Reservation {
            staged_bytes,
            account,
            size: 0,
            crc32: Default::default(),
        }));
        let body_reservation = reservation.clone();
        let body = body.map(move |part| {
            part.and_then(|part| lock(&body_reservation).add(&part).map(|()| part))
        });

        let mut bytes = self.context.storage.scratch(Priority::Urgent).await?;
        let mut hasher = Hasher::new(Algorithm::Sha256);
        ingest(&mut *bytes, &mut hasher, body.boxed(), self.context.settings.max_chunk_size)
            .await??;
        let crc32 = lock(&reservation).crc32.clone().finalize();
        Ok(StagedChunk { bytes, digest: hasher.finish(), crc32, _reservation: reservation })
    }
}
