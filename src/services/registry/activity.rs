//! What pulls and probes leave behind for a collection to go by.

use std::collections::HashMap;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt, stream};

use super::Registry;
use crate::error::Result;
use crate::policy::{Ability, Permit, can};
use crate::services::hold::Hold;
use crate::types::{Digest, RepositoryId, Timestamp};

/// Something in constant use is written this seldom.
const PRECISION: Duration = Duration::from_mins(1);
/// Enough to share commits, and to leave connections for requests.
const AT_ONCE: usize = 4;

type Pulls = HashMap<(RepositoryId, Digest), Timestamp>;

/// Pulls that the store has yet to hear of. Noting one never waits for a write.
#[derive(Default)]
pub(super) struct RecentPulls(Mutex<Pulls>);

/// When a cached manifest's last pull was noted.
pub(super) struct LastPull(AtomicI64);

impl From<Timestamp> for LastPull {
    fn from(at: Timestamp) -> Self {
        Self(at.millis().into())
    }
}

impl RecentPulls {
    pub fn note(&self, last: &LastPull, id: &RepositoryId, digest: &Digest, now: Timestamp) {
        if Timestamp::from_millis(last.0.load(Relaxed)) + PRECISION <= now {
            last.0.store(now.millis(), Relaxed);
            self.pulls().insert((id.clone(), digest.clone()), now);
        }
    }

    fn pulls(&self) -> MutexGuard<'_, Pulls> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Registry {
    pub async fn record_pulls(&self) -> Result<()> {
        let pulls = self.recent_pulls.pulls().clone();
        let recorded = stream::iter(pulls).map(|(key, at)| self.record_pull(key, at));
        recorded.buffer_unordered(AT_ONCE).try_collect().await
    }

    /// In a transaction of its own, which cannot deadlock with a deletion of several manifests. It is
    /// forgotten only once it is written, so that a failed write loses nothing.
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

    /// Runs `renew` if the prober could go on to push, so that nobody else can keep something from
    /// being collected. Gives whether the thing is still there.
    pub(super) async fn renew_grace(
        &self,
        permit: &Permit<can::Pull>,
        renew: &'static str,
        digest: &Digest,
        renewed_at: Timestamp,
    ) -> bool {
        let now = self.context.now();
        let is_recent = now < renewed_at + self.context.settings.gc_grace / 10;
        if is_recent
            || !can::Push::decide(&permit.actor().behind_registry_token(), permit, now).allowed()
        {
            return true;
        }
        let renewed = async {
            let mut tx = self.context.store.begin_shared().await?;
            Hold::lock_repository(&mut tx, &permit.name).await?;
            let renew = sqlx::query(renew).bind(now).bind(Hold::existing(permit)?).bind(digest);
            let is_there = renew.execute(tx.db()).await?.rows_affected() > 0;
            tx.commit().await.map(|()| is_there)
        };
        // Pulls probe too, and must outlive a full disk. A manifest's push checks its parts anyway.
        renewed
            .await
            .inspect_err(|error| tracing::warn!(%error, "cannot note a probe"))
            .unwrap_or(true)
    }
}
