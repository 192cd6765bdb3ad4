//! Unlinks the blobs that no manifest references, and deletes the files of blobs with no links.

use std::collections::{HashMap, HashSet};
use std::io;

use futures_util::TryStreamExt;

use super::plan::Plan;
use super::{BATCH_SIZE, Collector, MAX_LISTED, Repository};
use crate::error::{Error, Result};
use crate::platform::audit::Action;
use crate::platform::blobs::BlobKey;
use crate::services::hold::{Hold, TotalsChange};
use crate::services::registry::removals::{MAX_CONCURRENT_REMOVALS, remove_unused};
use crate::types::{Algorithm, Digest, counted};

/// A blob's digest and size in bytes.
type SizedBlob = (Digest, i64);

impl Collector<'_> {
    /// Unlinks the repository's blobs that no manifest references. In a dry run, the manifests in
    /// `dry_run_plan` still exist but are treated as deleted. In a real run, that plan is empty.
    pub(super) async fn unlink_unneeded(
        &mut self,
        repository: &Repository,
        dry_run_plan: &Plan,
    ) -> Result<()> {
        let removed_manifests: HashSet<_> =
            dry_run_plan.manifests.iter().map(|it| &it.digest).collect();
        let mut after = String::new();
        loop {
            let candidates: Vec<SizedBlob> = sqlx::query_as(
                "SELECT digest, size FROM repository_blobs link JOIN blobs USING (digest)
                 WHERE repository_id = $1 AND digest > $2 AND linked_at <= $3 AND ($4 = 1 OR NOT EXISTS
                     (SELECT 1 FROM manifest_references WHERE repository_id = $1 AND needs = link.digest))
                 ORDER BY digest LIMIT $5",
            )
            .bind(&repository.id)
            .bind(&after)
            .bind(self.grace_cutoff)
            .bind(i64::from(!removed_manifests.is_empty()))
            .bind(BATCH_SIZE as i64)
            .fetch_all(self.registry.context.store.bulk_reader())
            .await?;
            let Some((last, _)) = candidates.last() else { return Ok(()) };
            after = last.to_string();
            match self.collected.dry_run {
                true => self.simulate_unlink(repository, candidates, &removed_manifests).await?,
                false => self.unlink(repository, candidates).await?,
            }
        }
    }

    async fn unlink(&mut self, repository: &Repository, candidates: Vec<SizedBlob>) -> Result<()> {
        let context = &self.registry.context;
        let mut tx = context.store.begin_bulk().await?;
        Hold::lock_repository(&mut tx, &repository.name).await?;
        if Hold::is_deleted(&mut tx, &repository.id).await? {
            return Ok(());
        }
        let mut unlinked = Vec::new();
        for (digest, size) in candidates {
            let unlink = sqlx::query(
                "DELETE FROM repository_blobs WHERE repository_id = $1 AND digest = $2 AND linked_at <= $3
                     AND NOT EXISTS (SELECT 1 FROM manifest_references WHERE repository_id = $1 AND needs = $2)",
            );
            let unlink = unlink.bind(&repository.id).bind(&digest).bind(self.grace_cutoff);
            if unlink.execute(tx.db()).await?.rows_affected() > 0 {
                Hold::refund(&mut tx, repository.name.namespace(), Some(&digest), size).await?;
                unlinked.push((digest, size));
            }
        }
        if unlinked.is_empty() {
            return Ok(());
        }
        let bytes = -unlinked.iter().map(|(_, size)| size).sum::<i64>();
        let change = TotalsChange { bytes, ..TotalsChange::default() };
        Hold::add_to_totals(&mut tx, &repository.id, change, context.now()).await?;
        let detail = format!("{}: {}", repository.name, counted(unlinked.len(), "unneeded blob"));
        context
            .commit(
                tx,
                self.entry
                    .clone()
                    .with_action(Action::BlobExpire)
                    .in_repository(&repository.name)
                    .on(&repository.id)
                    .detail(detail),
            )
            .await?;
        self.free(unlinked).await
    }

    async fn simulate_unlink(
        &mut self,
        repository: &Repository,
        candidates: Vec<SizedBlob>,
        removed_manifests: &HashSet<&Digest>,
    ) -> Result<()> {
        let db = self.registry.context.store.bulk_reader();
        for (digest, size) in candidates {
            // Fetch one more row than the number of manifests being removed. That is enough to find
            // a surviving manifest that references the blob, if there is one.
            let referencing: Vec<Digest> = sqlx::query_scalar(
                "SELECT digest FROM manifest_references WHERE repository_id = $1 AND needs = $2 LIMIT $3",
            )
            .bind(&repository.id)
            .bind(&digest)
            .bind(removed_manifests.len() as i64 + 1)
            .fetch_all(db)
            .await?;
            if !referencing.iter().all(|manifest| removed_manifests.contains(manifest)) {
                continue;
            }
            let links = match self.links_left.remove(&digest) {
                Some(links) => links,
                None => {
                    let count = sqlx::query_scalar(
                        "SELECT (SELECT count(*) FROM repository_blobs WHERE digest = $1)
                             + (SELECT count(*) FROM deposits WHERE digest = $1)",
                    );
                    count.bind(&digest).fetch_one(db).await?
                }
            };
            match links {
                ..=1 => self.free(vec![(digest, size)]).await?,
                _ => drop(self.links_left.insert(digest, links - 1)),
            }
        }
        Ok(())
    }

    /// Deletes the blobs that no repository or deposit uses, such as those of deleted repositories.
    pub(super) async fn free_unlinked(&mut self) -> Result<()> {
        let mut after = String::new();
        loop {
            let unlinked: Vec<SizedBlob> = sqlx::query_as(
                "SELECT digest, size FROM blobs WHERE digest > $1
                     AND NOT EXISTS (SELECT 1 FROM repository_blobs WHERE digest = blobs.digest)
                     AND NOT EXISTS (SELECT 1 FROM deposits WHERE digest = blobs.digest)
                 ORDER BY digest LIMIT $2",
            )
            .bind(&after)
            .bind(BATCH_SIZE as i64)
            .fetch_all(self.registry.context.store.bulk_reader())
            .await?;
            let Some((last, _)) = unlinked.last() else { return Ok(()) };
            after = last.to_string();
            self.free(unlinked).await?;
        }
    }

    /// Counts stray files (blob files with no database row), or deletes them if `remove` is set.
    ///
    /// A crash between storing a file and committing its row leaves a stray. But valid files also
    /// look like strays if the server uses the wrong database or an old one, so deletion is opt-in.
    pub(super) async fn find_strays(&mut self, remove: bool) -> Result<()> {
        let registry = self.registry;
        for (algorithm, byte) in
            Algorithm::ALL.iter().flat_map(|&it| (0..=255).map(move |byte| (it, byte)))
        {
            let files: Vec<_> = registry
                .context
                .storage
                .list(&BlobKey::images(algorithm, byte))
                .try_collect()
                .await?;
            if files.is_empty() {
                continue;
            }
            let (first, known) = (
                format!("{algorithm}:{byte:02x}"),
                "SELECT digest FROM blobs WHERE digest > $1 AND digest < $2",
            );
            let known = sqlx::query_scalar(known).bind(&first).bind(format!("{first}~"));
            let known: HashSet<Digest> =
                known.fetch_all(registry.context.store.bulk_reader()).await?.into_iter().collect();
            for file in files {
                let digest = format!("{algorithm}:{}", file.name).parse::<Digest>().ok();
                if let Some(digest) =
                    digest.filter(|it| it.starts_with(&first) && !known.contains(it))
                    && file.written_at <= self.grace_cutoff
                {
                    match remove {
                        true => self.free(vec![(digest, file.size.cast_signed())]).await?,
                        false => self.collected.strays += 1,
                    }
                }
            }
        }
        Ok(())
    }

    async fn free(&mut self, blobs: Vec<SizedBlob>) -> Result<()> {
        for batch in blobs.chunks(MAX_CONCURRENT_REMOVALS) {
            let sizes: HashMap<_, _> = batch.iter().cloned().collect();
            let results = self.remove_files(sizes.keys().cloned().collect()).await?;
            // If a whole batch fails, each further one would wait for the same outage.
            let outages = results.iter().filter(|(_, it)| it.as_ref().is_err_and(Error::is_outage));
            let is_storage_down = outages.count() == MAX_CONCURRENT_REMOVALS;
            for (digest, result) in results {
                match result {
                    Ok(()) => {
                        self.collected.blobs += 1;
                        self.collected.bytes += sizes.get(&digest).unwrap_or(&0);
                    }
                    Err(error)
                        if is_storage_down || self.collected.failures.len() >= MAX_LISTED =>
                    {
                        return Err(error.into());
                    }
                    Err(error) => {
                        tracing::warn!(%digest, %error, "cannot delete a blob that nothing needs");
                        self.collected.failures.insert(digest, error.to_string());
                    }
                }
            }
        }
        Ok(())
    }

    async fn remove_files(&self, digests: Vec<Digest>) -> Result<Vec<(Digest, io::Result<()>)>> {
        if self.collected.dry_run {
            return Ok(digests.into_iter().map(|digest| (digest, Ok(()))).collect());
        }
        // Spawn a task, so that cancelling the collection does not leave removals unfinished.
        let context = self.registry.context.clone();
        tokio::spawn(async move { remove_unused(&context, digests).await }).await?
    }
}
