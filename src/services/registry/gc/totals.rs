//! Recounts a repository's running totals. A node of an older version does not keep them.

use super::{Collector, Repository};
use crate::error::Result;
use crate::services::hold::{Hold, TotalsChange};

impl Collector<'_> {
    pub(super) async fn correct_totals(&self, repository: &Repository) -> Result<()> {
        let (Repository { id, name, .. }, store) = (repository, &self.registry.context.store);
        // One statement sees one moment, so the differences stay right whatever is pushed meanwhile.
        let differences = sqlx::query_as(
            "SELECT (SELECT count(*) FROM tags WHERE repository_id = $1 AND is_attached = 0)
                     - (SELECT tags FROM repository_totals WHERE repository_id = $1),
                 (SELECT CAST(coalesce(sum(size), 0) AS BIGINT) FROM repository_blobs JOIN blobs USING (digest)
                  WHERE repository_id = $1)
                     - (SELECT bytes FROM repository_totals WHERE repository_id = $1),
                 (SELECT max(pushed_at) FROM tags WHERE repository_id = $1)",
        );
        let (tags, bytes, pushed_at): (Option<i64>, Option<i64>, _) =
            differences.bind(id).fetch_one(store.bulk_reader()).await?;
        if (tags, bytes) == (Some(0), Some(0)) {
            return Ok(());
        }
        let mut tx = store.begin_bulk().await?;
        Hold::lock_repository_name(&mut tx, name).await?;
        if Hold::is_deleted(&mut tx, id).await? {
            return Ok(());
        }
        match tags.zip(bytes) {
            Some((tags, bytes)) => {
                Hold::add_to_totals(&mut tx, id, TotalsChange { tags, bytes, pushed_at }, self.now)
                    .await?
            }
            None => Hold::start_totals(&mut tx, id, name).await?,
        }
        tx.commit().await?;
        if tags.is_none() { Box::pin(self.correct_totals(repository)).await } else { Ok(()) }
    }
}
