//! Checks that blob storage matches the database, and that the database is internally consistent.
//! The check can run while a server is running. Its only write is to mark which image blobs are
//! damaged, so that the next push repairs them.

use futures_util::TryStreamExt;
use serde::Serialize;

use super::Maintenance;
use super::inventory::{self, ReferencedBlob};
use super::transfer::{MAX_CONCURRENT_BLOBS, Witness};
use crate::error::{Error, Result};

use crate::policy::{Permit, can};
use crate::services::registry::set_damaged;
use crate::types::Digest;

/// Queries that return one message per inconsistency. Each is a single statement and so reads one
/// snapshot, which keeps concurrent writes from causing false reports.
const CONSISTENCY_QUERIES: [&str; 4] = [
    "SELECT 'manifest ' || name || '@' || m.digest || ' needs ' || needs || ', which its repository lacks'
     FROM manifest_references m JOIN repositories r ON r.id = m.repository_id
     WHERE r.deleted_at IS NULL
     AND NOT EXISTS (SELECT 1 FROM repository_blobs WHERE repository_id = m.repository_id AND digest = needs)
         AND NOT EXISTS (SELECT 1 FROM manifests WHERE repository_id = m.repository_id AND digest = needs)",
    "SELECT 'the namespace ' || name || ' is charged for other bytes than it holds' FROM namespaces n WHERE used <>
         (SELECT coalesce(sum(size), 0) FROM blobs WHERE digest IN (SELECT digest FROM repositories r
              JOIN repository_blobs ON r.id = repository_id WHERE r.namespace = n.name))
         + (SELECT coalesce(sum(length(content)), 0) FROM repositories r
            JOIN manifests ON r.id = repository_id WHERE r.namespace = n.name)",
    "SELECT 'the stream ' || s.id || ' in ' || i.id || ' counts other chunks than it has'
     FROM streams s JOIN incidents i ON i.id = s.incident_id WHERE deletion_state IS NULL
         AND (chunk_count, s.total_bytes) <>
             (SELECT count(*), CAST(coalesce(sum(byte_size), 0) AS BIGINT) FROM chunks WHERE stream_id = s.id)",
    "SELECT 'the incident ' || id || ' counts other bytes than its streams' FROM incidents i WHERE deletion_state IS NULL
         AND total_bytes <> (SELECT coalesce(sum(total_bytes), 0) FROM streams WHERE incident_id = i.id)",
];

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Depth {
    /// Checks only that each blob exists and is not truncated.
    Lengths,
    /// Reads each blob in full and verifies its hash.
    Hashes,
}

#[derive(Default, Serialize)]
pub struct Checked {
    pub blobs: u64,
    pub bytes: u64,
    pub manifests: u64,
    pub problems: u64,
    /// The number of stored files that no database row refers to. A crash can leave such files
    /// behind, and they are harmless.
    pub strays: u64,
}

impl Checked {
    fn report(&mut self, progress: &dyn Witness, problem: &str) {
        progress.found(problem);
        self.problems += 1;
    }
}

impl Maintenance {
    pub async fn check(
        &self,
        _: &Permit<can::Maintain>,
        depth: Depth,
        progress: &dyn Witness,
    ) -> Result<Checked> {
        let (store, mut checked) = (&self.context.store, Checked::default());
        for fault in store.integrity_problems().await? {
            checked.report(progress, &format!("the database is damaged: {fault}"));
        }
        for query in CONSISTENCY_QUERIES {
            let mut problems = sqlx::query_scalar::<_, String>(query).fetch(store.bulk_reader());
            while let Some(problem) = problems.try_next().await? {
                checked.report(progress, &problem);
            }
        }
        for table in self.scan_secrets(false).await?.unreadable {
            checked.report(progress, &format!("a secret in {table} does not decrypt"));
        }
        self.check_manifests(&mut checked, progress).await?;

        let check = async |blob: ReferencedBlob| {
            let problem = self.check_blob(&blob, depth).await?;
            self.update_damage_mark(&blob, problem.is_some(), depth).await;
            Ok::<_, Error>((blob.size, problem))
        };
        let mut results =
            inventory::all(store).map_ok(check).try_buffer_unordered(MAX_CONCURRENT_BLOBS);
        while let Some((size, problem)) = results.try_next().await? {
            progress.advanced(size);
            (checked.blobs, checked.bytes) = (checked.blobs + 1, checked.bytes + size);
            problem.iter().for_each(|problem| checked.report(progress, problem));
        }
        let strays = inventory::strays(store, &*self.context.storage);
        checked.strays = strays.try_fold(0, async |count, _| Ok(count + 1)).await?;
        Ok(checked)
    }

    async fn check_manifests(&self, checked: &mut Checked, progress: &dyn Witness) -> Result<()> {
        let mut after = (String::new(), String::new());
        loop {
            // Use small pages, because a manifest can be as large as 4 MiB.
            let page = sqlx::query_as(
                "SELECT repository_id, digest, name, content FROM manifests JOIN repositories ON id = repository_id
                 WHERE (repository_id, digest) > ($1, $2) AND length(content) > 0
                 ORDER BY repository_id, digest LIMIT 16",
            );
            let page: Vec<(String, Digest, String, Vec<u8>)> = page
                .bind(&after.0)
                .bind(&after.1)
                .fetch_all(self.context.store.bulk_reader())
                .await?;
            let Some((id, digest, ..)) = page.last() else { return Ok(()) };
            after = (id.clone(), digest.to_string());
            for (_, digest, name, content) in page {
                checked.manifests += 1;
                if Digest::of(digest.algorithm(), &content) != digest {
                    checked.report(
                        progress,
                        &format!(
                            "manifest {name}@{digest} is damaged: its bytes have another hash"
                        ),
                    );
                }
            }
        }
    }

    async fn check_blob(&self, blob: &ReferencedBlob, depth: Depth) -> Result<Option<String>> {
        let storage = &*self.context.storage;
        if blob.find_problem(storage, depth).await?.is_none()
            || !blob.is_still_referenced(&self.context.store).await?
        {
            return Ok(None);
        }
        // Check the blob again, because it may have been garbage-collected and then pushed again
        // since the first check.
        let location = storage.name_of(&blob.key);
        Ok(blob
            .find_problem(storage, depth)
            .await?
            .map(|problem| format!("{problem} (at {location})")))
    }

    async fn update_damage_mark(&self, blob: &ReferencedBlob, is_damaged: bool, depth: Depth) {
        // Checking lengths can prove that a blob is damaged, but not that it is intact.
        let is_conclusive = is_damaged || depth == Depth::Hashes;
        if is_conclusive
            && blob.is_marked_damaged == Some(!is_damaged)
            && let Err(error) = set_damaged(&self.context, &blob.digest, is_damaged).await
        {
            tracing::warn!(digest = %blob.digest, %error, "cannot record whether a blob is damaged");
        }
    }
}
