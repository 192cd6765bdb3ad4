//! Takes in a chunk's bytes. They may come before the fields that say what they are.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use futures_util::StreamExt;

use super::Evidence;
use crate::error::{Code, Error, Result};
use crate::platform::blobs::{Incoming, Staged, ingest};
use crate::policy::{Permit, can};
use crate::types::{AccountId, Algorithm, Digest, Hasher};

/// Bytes that are measured. Dropping it removes them.
pub struct StagedChunk {
    pub(super) bytes: Box<dyn Staged>,
    pub(super) digest: Digest,
    pub(super) crc32: u32,
    _counted: Arc<Mutex<Intake>>,
}

/// How much each account has on its way in, in this process.
pub(super) struct StagedBytes {
    limit: u64,
    by_account: Mutex<HashMap<Option<AccountId>, u64>>,
}

struct Intake {
    all: Arc<StagedBytes>,
    account: Option<AccountId>,
    size: u64,
    crc32: crc32fast::Hasher,
}

impl StagedBytes {
    pub fn new(limit: u64) -> Self {
        Self { limit, by_account: Mutex::default() }
    }
}

impl Intake {
    /// One account gets a quarter of the room, so that it cannot keep another's evidence out.
    fn add(&mut self, part: &[u8]) -> Result<()> {
        self.crc32.update(part);
        let (size, mut by_account) = (part.len() as u64, lock(&self.all.by_account));
        let total: u64 = by_account.values().sum();
        let own = by_account.entry(self.account.clone()).or_default();
        if total + size > self.all.limit || *own + size > self.all.limit / 4 {
            let full =
                Error::new(Code::Unavailable, "too much is being uploaded at once; try again");
            return Err(full.retry_in(Duration::from_secs(5)));
        }
        *own += size;
        self.size += size;
        Ok(())
    }
}

impl Drop for Intake {
    fn drop(&mut self) {
        let mut by_account = lock(&self.all.by_account);
        by_account.entry(self.account.clone()).and_modify(|own| *own -= self.size);
        by_account.retain(|_, own| *own > 0);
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
        let (all, account) = (self.staged_bytes.clone(), permit.owner_id.clone());
        let intake =
            Arc::new(Mutex::new(Intake { all, account, size: 0, crc32: Default::default() }));
        let counting = intake.clone();
        let body =
            body.map(move |part| part.and_then(|part| lock(&counting).add(&part).map(|()| part)));

        let mut bytes = self.context.storage.scratch().await?;
        let mut hasher = Hasher::new(Algorithm::Sha256);
        ingest(&mut *bytes, &mut hasher, body.boxed(), self.context.settings.max_chunk_size)
            .await??;
        let crc32 = lock(&intake).crc32.clone().finalize();
        Ok(StagedChunk { bytes, digest: hasher.finish(), crc32, _counted: intake })
    }
}
