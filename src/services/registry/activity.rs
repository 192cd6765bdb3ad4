//! Counts pulls, and records when content was last pulled or probed, so that garbage collection keeps it.

use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use foldhash::HashMap;
use futures_util::{StreamExt, TryStreamExt, stream};

use super::Registry;
use crate::error::Result;
use crate::policy::{Ability, Permit, can};
use crate::services::hold::Hold;
use crate::types::{Digest, RepositoryId, Timestamp};

/// A manifest's last pull time is updated at most once per this interval.
const PULL_TIME_PRECISION: Duration = Duration::from_mins(1);
/// High enough for writes to share commits, and low enough to leave database connections free for
/// requests.
const MAX_CONCURRENT_WRITES: usize = 4;

type Pulls = HashMap<(RepositoryId, Digest), Timestamp>;

/// Pulls not yet written to the database. They are buffered so a pull never waits for a write.
#[derive(Default)]
pub(super) struct RecentPulls {
    times: Mutex<Pulls>,
    counts: Mutex<HashMap<RepositoryId, i64>>,
}

/// The last recorded pull time of a cached manifest, in Unix milliseconds.
pub(super) struct LastPull(AtomicI64);

impl From<Timestamp> for LastPull {
    fn from(at: Timestamp) -> Self {
        Self(at.millis().into())
    }
}

impl RecentPulls {
    pub fn record(&self, last: &LastPull, id: &RepositoryId, digest: &Digest, now: Timestamp) {
        if Timestamp::from_millis(last.0.load(Relaxed)) + PULL_TIME_PRECISION <= now {
            last.0.store(now.millis(), Relaxed);
            self.pulls().insert((id.clone(), digest.clone()), now);
        }
    }

    pub fn count(&self, id: &RepositoryId) {
        *self.counts().entry(id.clone()).or_default() += 1;
    }

    fn pulls(&self) -> MutexGuard<'_, Pulls> {
        self.times.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn counts(&self) -> MutexGuard<'_, HashMap<RepositoryId, i64>> {
        self.counts.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Registry {
    pub async fn record_pulls(&self) -> Result<()> {
        let pulls = self.recent_pulls.pulls().clone();
        let recorded = stream::iter(pulls).map(|(key, at)| self.record_pull(key, at));
        recorded.buffer_unordered(MAX_CONCURRENT_WRITES).try_collect::<()>().await?;

        let counts = std::mem::take(&mut *self.recent_pulls.counts());
        let recorded = stream::iter(counts).map(|(id, count)| self.record_count(id, count));
        recorded
            .buffer_unordered(MAX_CONCURRENT_WRITES)
            .collect::<Vec<_>>()
            .await
            .into_iter()
            .collect()
    }

    /// Adds to a repository's pulls. If the write fails, the count goes back into the buffer.
    async fn record_count(&self, id: RepositoryId, count: i64) -> Result<()> {
        let written = async {
            let mut tx = self.context.store.begin_shared().await?;
            Hold::add_pulls(&mut tx, &id, count).await?;
            tx.commit().await
        };
        let written = written.await;
        written.inspect_err(|_| *self.recent_pulls.counts().entry(id).or_default() += count)
    }

    /// Writes one pull time. Each write has its own transaction, so it cannot deadlock with a
    /// deletion of several manifests. The buffered entry is removed only after the commit, so a
    /// failed write can be retried.
    async fn record_pull(&self, key: (RepositoryId, Digest), at: Timestamp) -> Result<()> {
        let mut tx = self.context.store.begin_shared().await?;
        let sql = "UPDATE manifests SET pulled_at = $1 WHERE repository_id = $2 AND digest = $3";
        sqlx::query(sql).bind(at).bind(&key.0).bind(&key.1).execute(tx.db()).await?;
        tx.commit().await?;
        let mut waiting = self.recent_pulls.pulls();
        if waiting.get(&key) == Some(&at) {
            waiting.remove(&key);
        }
        Ok(())
    }

    /// Whether the caller may push to the repository, even if its registry token is only for pulling.
    pub(super) fn may_push(&self, permit: &Permit<can::Pull>) -> bool {
        can::Push::decide(&permit.actor().behind_registry_token(), permit, self.context.now())
            .allowed()
    }

    /// Restarts the grace period of a probed blob or manifest by running the SQL statement `renew`,
    /// and returns whether the content still exists. Only a caller who may push renews the period,
    /// so a read-only client cannot block garbage collection.
    pub(super) async fn renew_grace(
        &self,
        permit: &Permit<can::Pull>,
        renew: &'static str,
        digest: &Digest,
        renewed_at: Timestamp,
    ) -> bool {
        let now = self.context.now();
        let is_recent = now < renewed_at + self.context.settings.gc_grace / 10;
        if is_recent || !self.may_push(permit) {
            return true;
        }
        let renewed = async {
            let mut tx = self.context.store.begin_shared().await?;
            Hold::lock_repository(&mut tx, &permit.name).await?;
            let renew = sqlx::query(renew).bind(now).bind(Hold::existing(permit)?).bind(digest);
            let exists = renew.execute(tx.db()).await?.rows_affected() > 0;
            tx.commit().await.map(|()| exists)
        };
        // Only log a failure: clients also probe during pulls, which must keep working when the
        // disk is full. A manifest push checks that its references exist anyway.
        renewed
            .await
            .inspect_err(|error| tracing::warn!(%error, "cannot note a probe"))
            .unwrap_or(true)
    }
}
