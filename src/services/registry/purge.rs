//! Removes the content of a deleted repository, in batches.
//!
//! The first batch is part of the deletion's own transaction, so a small repository is gone when the
//! request returns. A job removes the rest. Each batch refunds the quota for what it removes.

use async_trait::async_trait;

use super::{MAX_MANIFEST_SIZE, Registry};
use crate::error::Result;
use crate::platform::events::Subscriber;
use crate::platform::jobs::{JobKind, Lane, Retry};
use crate::platform::store::{BULK_ROWS, Tx, is_full_batch};
use crate::policy::{Permit, can};
use crate::services::hold::{Hold, RepositoryDeleted};
use crate::types::{Digest, RepositoryId};

pub const PURGE_REPOSITORY: JobKind<RepositoryId> =
    JobKind::new("purge_repository", Lane::Purge, Retry::Exponential);

#[async_trait]
impl Subscriber<RepositoryDeleted> for Registry {
    async fn handle(&self, tx: &mut Tx, event: &RepositoryDeleted) -> Result<()> {
        let id = &event.repository_id;
        match purge_batch(tx, id).await? {
            Progress::Done => Ok(()),
            Progress::More => self.jobs.enqueue(tx, PURGE_REPOSITORY, id, self.context.now()).await,
        }
    }
}

impl Registry {
    /// Removes one batch of a deleted repository's content. Returns whether more remains.
    pub async fn purge_batch(&self, _: &Permit<can::Collect>, id: &RepositoryId) -> Result<bool> {
        let mut tx = self.context.store.begin_bulk().await?;
        let progress = purge_batch(&mut tx, id).await?;
        tx.commit().await.map(|()| progress == Progress::More)
    }

    /// Purges every deleted repository now, so that garbage collection can free its blobs even if no
    /// server is running the job.
    pub(super) async fn finish_purges(&self, permit: &Permit<can::Collect>) -> Result<()> {
        let deleted =
            sqlx::query_scalar("SELECT id FROM repositories WHERE deleted_at IS NOT NULL");
        for id in deleted.fetch_all(self.context.store.bulk_reader()).await? {
            while self.purge_batch(permit, &id).await? {}
        }
        Ok(())
    }
}

#[derive(PartialEq)]
enum Progress {
    More,
    Done,
}

async fn purge_batch(tx: &mut Tx, id: &RepositoryId) -> Result<Progress> {
    let Some(namespace) = Hold::lock_deleted_repository(tx, id).await? else {
        return Ok(Progress::Done);
    };
    for table in ["tags", "manifest_references"] {
        let delete = tx.batch_delete(table, "repository_id = $1").bind(id);
        if is_full_batch(&delete.execute(tx.db()).await?) {
            return Ok(Progress::More);
        }
    }
    if delete_manifests(tx, id, &namespace).await? == Progress::More
        || unlink_blobs(tx, id, &namespace).await? == Progress::More
    {
        return Ok(Progress::More);
    }
    Hold::forget_deleted_repository(tx, id).await.map(|()| Progress::Done)
}

async fn delete_manifests(tx: &mut Tx, id: &RepositoryId, namespace: &str) -> Result<Progress> {
    let next = sqlx::query_as(
        "SELECT digest, length(content) FROM manifests WHERE repository_id = $1 ORDER BY digest LIMIT $2",
    );
    let next: Vec<(Digest, i64)> =
        next.bind(id).bind(BULK_ROWS as i64 + 1).fetch_all(tx.db()).await?;
    // SQLite overwrites what it deletes, so the batch is limited in bytes too.
    let (mut bytes, mut first_kept) = (0, None);
    for (count, (digest, size)) in next.iter().enumerate() {
        if count == BULK_ROWS || bytes >= MAX_MANIFEST_SIZE as i64 {
            first_kept = Some(digest);
            break;
        }
        bytes += size;
    }
    let delete = sqlx::query("DELETE FROM manifests WHERE repository_id = $1 AND digest < $2");
    delete.bind(id).bind(upper_bound(first_kept)).execute(tx.db()).await?;
    Hold::refund(tx, namespace, None, bytes).await?;
    Ok(first_kept.map_or(Progress::Done, |_| Progress::More))
}

async fn unlink_blobs(tx: &mut Tx, id: &RepositoryId, namespace: &str) -> Result<Progress> {
    let first_kept = sqlx::query_scalar(
        "SELECT digest FROM repository_blobs WHERE repository_id = $1 ORDER BY digest LIMIT 1 OFFSET $2",
    );
    let first_kept: Option<Digest> =
        first_kept.bind(id).bind(BULK_ROWS as i64).fetch_optional(tx.db()).await?;
    let batch =
        |sql| sqlx::query_scalar::<_, i64>(sql).bind(id).bind(upper_bound(first_kept.as_ref()));
    // The namespace is charged once for a blob, however many of its repositories link it.
    let unshared = batch(
        "SELECT CAST(coalesce(sum((SELECT size FROM blobs WHERE digest = own.digest)), 0) AS BIGINT)
         FROM repository_blobs own WHERE repository_id = $1 AND digest < $2 AND NOT EXISTS (
             SELECT 1 FROM repository_blobs
             WHERE digest = own.digest AND namespace = own.namespace AND repository_id <> $1)",
    );
    let bytes = unshared.fetch_one(tx.db()).await?;
    batch("DELETE FROM repository_blobs WHERE repository_id = $1 AND digest < $2")
        .fetch_optional(tx.db())
        .await?;
    Hold::refund(tx, namespace, None, bytes).await?;
    Ok(first_kept.map_or(Progress::Done, |_| Progress::More))
}

/// `~` sorts after every digest.
fn upper_bound(first_kept: Option<&Digest>) -> &str {
    first_kept.map_or("~", |digest| digest)
}
