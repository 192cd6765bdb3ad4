//! Deletes the files of unused blobs, without holding a lock while waiting for the storage.
//!
//! A removal has three steps: record it under the blob's lock, delete the file, and mark it as
//! finished. An upload stores its file first, and then looks for a removal under the same lock. If it
//! finds one, it waits for the removal to end, and stores the file again if necessary. So either the
//! removal sees the upload's link, or the upload sees the removal.

use std::io;
use std::time::Duration;

use futures_util::future::{join_all, try_join_all};
use sqlx::AnyExecutor;
use tokio::time::{sleep, timeout};

use super::blobs::lock_blob;
use super::{Registry, damage};
use crate::error::{Error, Result};
use crate::platform::blobs::{BlobKey, pause};
use crate::platform::context::Context;
use crate::platform::store::{Store, Tx};
use crate::types::{Digest, Flag, Timestamp, random};

pub const MAX_CONCURRENT_REMOVALS: usize = 16;
/// How long others wait for a removal that does not finish, for example after a crash.
const LEASE: Duration = Duration::from_secs(20);
/// Leaves time for a request that timed out to reach the bucket before the lease ends.
const REMOVAL_TIMEOUT: Duration = Duration::from_secs(10);
const POLL_INTERVAL: Duration = Duration::from_millis(50);
/// Must exceed the time that an upload can take to store its file.
const RECORD_LIFETIME: Duration = Duration::from_hours(7 * 24);

#[derive(PartialEq, sqlx_macros::FromRow)]
pub struct Removal {
    attempt: String,
    finished: Flag,
}

impl Removal {
    pub async fn latest(db: impl AnyExecutor<'_>, digest: &Digest) -> Result<Option<Self>> {
        let latest =
            sqlx::query_as("SELECT attempt, finished FROM blob_removals WHERE digest = $1");
        Ok(latest.bind(digest).fetch_optional(db).await?)
    }

    /// Waits until no removal of the blob is running, and returns the latest one. A file that exists
    /// after this call stays for as long as [`Self::latest`] returns the same value.
    ///
    /// The waiter times the lease itself, so that the nodes' clocks need not agree.
    pub async fn wait_for_end(store: &Store, digest: &Digest) -> Result<Option<Self>> {
        loop {
            let running = match Self::latest(store.reader(), digest).await? {
                Some(removal) if !removal.finished.0 => removal,
                ended => return Ok(ended),
            };
            let changed = async {
                while Self::latest(store.reader(), digest).await?.as_ref() == Some(&running) {
                    sleep(POLL_INTERVAL).await;
                }
                Ok::<_, Error>(())
            };
            match timeout(LEASE, changed).await {
                Ok(changed) => changed?,
                Err(_) => {
                    let mut tx = store.begin_shared().await?;
                    mark_finished(&mut tx, digest, &running.attempt).await?;
                    tx.commit().await?;
                }
            }
        }
    }
}

impl Registry {
    pub(super) async fn forget_old_removals(&self) -> Result<()> {
        let cutoff = self.context.now() - RECORD_LIFETIME;
        self.context
            .store
            .delete_in_batches("blob_removals", "started_at <= $1", cutoff)
            .await
            .map(drop)
    }
}

/// Deletes the files and rows of those blobs that nothing uses, unless a backup has paused removals.
/// Returns the storage's result for each blob that it tried to delete.
pub async fn remove_unused(
    context: &Context,
    mut digests: Vec<Digest>,
) -> Result<Vec<(Digest, io::Result<()>)>> {
    // Lock in one order, so that two collections cannot deadlock.
    digests.sort();
    try_join_all(digests.iter().map(|digest| Removal::wait_for_end(&context.store, digest)))
        .await?;
    let (attempt, mut started) = (random::text::<15>(), Vec::new());
    let mut tx = context.store.begin_bulk().await?;
    let deadline = context.clock.monotonic() + REMOVAL_TIMEOUT;
    for digest in digests {
        if start(&mut tx, &digest, &attempt, context.now()).await? {
            started.push(digest);
        }
    }
    if started.is_empty() || pause::is_active(tx.db(), context.now()).await? {
        return Ok(Vec::new());
    }
    tx.commit().await?;

    let Some(time_left) = deadline.checked_sub(context.clock.monotonic()) else {
        return Ok(Vec::new());
    };
    let results = join_all(started.into_iter().map(async |digest| {
        let key = BlobKey::image(&digest);
        let removed = timeout(time_left, context.storage.remove(&key)).await;
        (digest, removed.unwrap_or_else(|late| Err(Error::storage_unavailable(late).into())))
    }))
    .await;

    let mut tx = context.store.begin_bulk().await?;
    for (digest, result) in &results {
        // A request that the bucket did not answer may still arrive, so its lease must run out.
        if !result.as_ref().is_err_and(Error::is_outage) {
            finish(&mut tx, digest, &attempt, result.is_ok(), context.now()).await?;
        }
    }
    tx.commit().await.map(|()| results)
}

/// Records a removal, and returns `true`, unless the blob is in use or is already being removed.
async fn start(tx: &mut Tx, digest: &Digest, attempt: &str, now: Timestamp) -> Result<bool> {
    lock_blob(tx, digest).await?;
    if is_used(tx, digest).await?
        || Removal::latest(tx.db(), digest).await?.is_some_and(|other| !other.finished.0)
    {
        return Ok(false);
    }
    let record = sqlx::query(
        "INSERT INTO blob_removals (digest, attempt, started_at, finished) VALUES ($1, $2, $3, 0)
         ON CONFLICT (digest) DO UPDATE SET attempt = $2, started_at = $3, finished = 0",
    );
    record.bind(digest).bind(attempt).bind(now).execute(tx.db()).await?;
    Ok(true)
}

async fn finish(
    tx: &mut Tx,
    digest: &Digest,
    attempt: &str,
    is_deleted: bool,
    now: Timestamp,
) -> Result<()> {
    lock_blob(tx, digest).await?;
    mark_finished(tx, digest, attempt).await?;
    if !is_deleted {
        return Ok(());
    }
    // A blob can be in use again only if this process was suspended for longer than its lease.
    if is_used(tx, digest).await? {
        return damage::record(tx, digest, Some(now)).await;
    }
    sqlx::query("DELETE FROM blobs WHERE digest = $1").bind(digest).execute(tx.db()).await?;
    Ok(())
}

async fn mark_finished(tx: &mut Tx, digest: &Digest, attempt: &str) -> Result<()> {
    let finish =
        sqlx::query("UPDATE blob_removals SET finished = 1 WHERE digest = $1 AND attempt = $2");
    finish.bind(digest).bind(attempt).execute(tx.db()).await?;
    Ok(())
}

async fn is_used(tx: &mut Tx, digest: &Digest) -> Result<bool> {
    let user = sqlx::query(
        "SELECT 1 FROM repository_blobs WHERE digest = $1 UNION ALL SELECT 1 FROM deposits WHERE digest = $1 LIMIT 1",
    );
    Ok(user.bind(digest).fetch_optional(tx.db()).await?.is_some())
}
