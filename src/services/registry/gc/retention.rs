//! Applies a retention plan. Each tag or manifest is deleted only if it has not changed since the
//! plan was computed.

use sqlx::{AnyPool, AssertSqlSafe};

use super::plan::{Contents, ManifestRow, Plan, TagRow, plan};
use super::{BATCH_SIZE, Collector, Repository};
use crate::error::Result;
use crate::platform::audit::Action;
use crate::platform::store::{Tx, placeholders};
use crate::services::hold::{Hold, Keeping};
use crate::services::registry::placeholders::remove_manifest;
use crate::services::registry::{LARGE_MANIFEST_SIZE, Reference, tags};
use crate::types::{Digest, RepositoryId, Timestamp};

enum Candidate {
    Tag(TagRow),
    Manifest(ManifestRow),
}

impl Collector<'_> {
    pub(super) async fn plan(&self, repository: &Repository) -> Result<Plan> {
        if repository.keeping.retention.is_none() {
            return Ok(Plan::default());
        }
        let (db, id) = (self.registry.context.store.bulk_reader(), &repository.id);
        let manifests = "SELECT digest, subject, touched_at, pulled_at, CAST(length(content) AS BIGINT) AS size,
                             CASE WHEN EXISTS (SELECT 1 FROM manifest_references WHERE repository_id = $1 AND needs = m.digest)
                             THEN 1 ELSE 0 END AS is_child
                         FROM manifests m WHERE repository_id = $1 AND length(content) > 0 ORDER BY digest";
        let tags = "SELECT name, digest, pushed_at, pulled_at FROM tags JOIN manifests USING (repository_id, digest)
                    WHERE repository_id = $1 ORDER BY pushed_at DESC, name DESC";
        let contents = Contents {
            manifests: sqlx::query_as(manifests).bind(id).fetch_all(db).await?,

            tags: sqlx::query_as(tags).bind(id).fetch_all(db).await?,
        };
        let children_of = |indexes| children(db, id, indexes);
        plan(contents, children_of, &repository.keeping, self.grace_cutoff, self.now).await
    }

    pub(super) fn count_planned(
        &mut self,
        repository: &Repository,
        Plan { tags, manifests }: &Plan,
    ) {
        let tags = tags.iter().map(|it| Reference::Tag(it.name.clone()));
        for reference in tags.chain(manifests.iter().map(|it| Reference::Digest(it.digest.clone())))
        {
            self.count(repository, &reference);
        }
    }

    /// Deletes the plan's tags and manifests. An item cannot be deleted while another item keeps it
    /// alive, so this repeats until a pass deletes nothing.
    pub(super) async fn execute_plan(&mut self, repository: &Repository, plan: Plan) -> Result<()> {
        let manifests = plan.manifests.into_iter().map(Candidate::Manifest);
        let candidates: Vec<_> =
            plan.tags.into_iter().map(Candidate::Tag).chain(manifests).collect();
        let mut remaining: Vec<_> = candidates.iter().collect();
        loop {
            let mut skipped = Vec::new();
            for batch in batches(&remaining) {
                skipped.extend(self.remove(repository, batch).await?);
            }
            if skipped.len() == remaining.len() {
                return Ok(());
            }
            remaining = skipped;
        }
    }

    /// Deletes a batch in one transaction, and returns the candidates that were not deleted.
    async fn remove<'a>(
        &mut self,
        repository: &Repository,
        batch: &[&'a Candidate],
    ) -> Result<Vec<&'a Candidate>> {
        let context = &self.registry.context;
        let mut tx = context.store.begin_bulk().await?;
        Hold::lock_repository(&mut tx, &repository.name).await?;
        if Keeping::of(tx.db(), &repository.id).await?.as_ref() != Some(&repository.keeping) {
            return Ok(batch.to_vec());
        }
        let (mut skipped, mut emptied) = (Vec::new(), Vec::new());
        for &candidate in batch {
            let (is_gone, reference) = match candidate {
                Candidate::Tag(it) => (
                    remove_tag(&mut tx, repository, it, context.now()).await?,
                    Reference::Tag(it.name.clone()),
                ),
                Candidate::Manifest(it) => {
                    let is_removable = is_removable(&mut tx, repository, it).await?;
                    if is_removable
                        && remove_manifest(
                            &mut tx,
                            &repository.name,
                            &repository.id,
                            &it.digest,
                            it.size,
                            context.now(),
                        )
                        .await?
                    {
                        emptied.push(&it.digest);
                    }
                    (is_removable, Reference::Digest(it.digest.clone()))
                }
            };
            if !is_gone {
                skipped.push(candidate);
                continue;
            }
            let entry = self
                .entry
                .clone()
                .with_action(Action::ManifestExpire)
                .on(&repository.id)
                .in_repository(&repository.name)
                .tagged(reference.tag());
            context
                .audit
                .record(&mut tx, entry.detail(format!("{}{reference}", repository.name)))
                .await?;
            self.count(repository, &reference);
        }
        self.registry.emit_content_changed(&mut tx, &repository.id).await?;
        tx.commit().await?;
        for digest in emptied {
            self.registry.remove_placeholder(&repository.name, &repository.id, digest).await?;
        }
        Ok(skipped)
    }

    fn count(&mut self, repository: &Repository, reference: &Reference) {
        match reference {
            Reference::Tag(_) => self.collected.tags += 1,
            Reference::Digest(_) => self.collected.manifests += 1,
        }
        self.collected.list(format!("{}{reference}", repository.name));
    }
}

async fn children(db: &AnyPool, id: &RepositoryId, indexes: Vec<Digest>) -> Result<Vec<Digest>> {
    let sql = format!(
        "SELECT DISTINCT needs FROM manifest_references r WHERE repository_id = $1 AND digest IN {}
             AND EXISTS (SELECT 1 FROM manifests WHERE repository_id = $1 AND digest = r.needs)",
        placeholders(1, 1, indexes.len())
    );
    let query = sqlx::query_scalar(AssertSqlSafe(sql)).bind(id);
    Ok(indexes.into_iter().fold(query, |query, index| query.bind(index)).fetch_all(db).await?)
}

/// Splits candidates into batches that are limited both in number and in their manifests' bytes. A
/// manifest's size also bounds its number of references.
fn batches<'a, 'b>(mut candidates: &'a [&'b Candidate]) -> Vec<&'a [&'b Candidate]> {
    let mut batches = Vec::new();
    while !candidates.is_empty() {
        let mut bytes = 0;
        let fitting = candidates.iter().take(BATCH_SIZE).take_while(|candidate| {
            let has_space = bytes < LARGE_MANIFEST_SIZE as i64;
            if let Candidate::Manifest(manifest) = candidate {
                bytes += manifest.size;
            }
            has_space
        });
        let batch;
        (batch, candidates) = candidates.split_at(fitting.count());
        batches.push(batch);
    }
    batches
}

async fn remove_tag(
    tx: &mut Tx,
    repository: &Repository,
    tag: &TagRow,
    now: Timestamp,
) -> Result<bool> {
    let delete = sqlx::query_scalar(
        "DELETE FROM tags WHERE repository_id = $1 AND name = $2 AND digest = $3 AND pushed_at = $4
             AND (SELECT pulled_at FROM manifests WHERE repository_id = $1 AND digest = $3) = $5
             AND NOT EXISTS (SELECT 1 FROM manifests WHERE repository_id = $1 AND digest = $6)
         RETURNING is_attached",
    )
    .bind(&repository.id)
    .bind(&tag.name)
    .bind(&tag.digest)
    .bind(tag.pushed_at)
    .bind(tag.pulled_at)
    .bind(tag.attached_to());
    let removed = delete.fetch_all(tx.db()).await?;
    tags::count_removed(tx, &repository.id, &removed, now).await
}

async fn is_removable(
    tx: &mut Tx,
    repository: &Repository,
    manifest: &ManifestRow,
) -> Result<bool> {
    let unchanged = sqlx::query(
        "SELECT 1 FROM manifests WHERE repository_id = $1 AND digest = $2 AND touched_at = $3 AND pulled_at = $4
             AND NOT EXISTS (SELECT 1 FROM tags WHERE repository_id = $1 AND digest = $2)
             AND NOT EXISTS (SELECT 1 FROM manifest_references WHERE repository_id = $1 AND needs = $2)
             AND NOT EXISTS (SELECT 1 FROM manifests subject WHERE subject.repository_id = $1 AND subject.digest = $5)
         AND length(content) > 0",
    )
    .bind(&repository.id)
    .bind(&manifest.digest)
    .bind(manifest.touched_at)
    .bind(manifest.pulled_at)
    .bind(&manifest.subject)
    .fetch_optional(tx.db())
    .await?;
    Ok(unchanged.is_some())
}
