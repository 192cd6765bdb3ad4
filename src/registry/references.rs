//! What each manifest needs, and checking that the repository has it.

use std::collections::HashMap;

use sqlx::AssertSqlSafe;

use super::format::{Descriptor, Family, Parsed};
use crate::error::{Code, Error, Result};
use crate::store::{Tx, placeholders};
use crate::types::{Digest, RepositoryId};

pub async fn record(
    tx: &mut Tx,
    id: &RepositoryId,
    digest: &Digest,
    parsed: &Parsed,
) -> Result<()> {
    for descriptors in parsed.descriptors.chunks(32) {
        // SQLite needs the WHERE to tell the SELECT from the ON.
        let sql = format!(
            "INSERT INTO manifest_references (repository_id, digest, needs)
             SELECT $1, $2, column1 FROM (VALUES {}) needed WHERE true ON CONFLICT DO NOTHING",
            placeholders(2, descriptors.len(), 1)
        );
        let insert = sqlx::query(AssertSqlSafe(sql)).bind(id).bind(digest);
        descriptors
            .iter()
            .fold(insert, |query, it| query.bind(&it.digest))
            .execute(tx.db())
            .await?;
    }
    Ok(())
}

/// An index usually points at manifests, but BuildKit's cache index points at blobs.
pub async fn check(tx: &mut Tx, id: &RepositoryId, digest: &Digest, parsed: &Parsed) -> Result<()> {
    let found: Vec<(Digest, Option<i64>, Option<i64>)> = sqlx::query_as(
        "SELECT needs,
             (SELECT size FROM repository_blobs JOIN blobs USING (digest)
              WHERE repository_id = $1 AND digest = r.needs),
             (SELECT length(content) FROM manifests WHERE repository_id = $1 AND digest = r.needs)
         FROM manifest_references r WHERE repository_id = $1 AND digest = $2",
    )
    .bind(id)
    .bind(digest)
    .fetch_all(tx.db())
    .await?;
    let size_of = |(digest, as_blob, as_manifest): (Digest, Option<i64>, Option<i64>)| {
        let size = as_blob.or(as_manifest.filter(|_| parsed.family == Family::Index))?;
        Some((digest, size.unsigned_abs()))
    };
    let sizes: HashMap<_, _> = found.into_iter().filter_map(size_of).collect();
    for Descriptor { digest, size: claimed, .. } in
        parsed.descriptors.iter().filter(|it| !it.is_elsewhere())
    {
        match sizes.get(digest) {
            Some(size) if size == claimed => {}
            Some(size) => {
                let message =
                    format!("the manifest says that {digest} has {claimed} bytes; it has {size}");
                return Err(Error::new(Code::ManifestInvalid, message));
            }
            None => {
                let message =
                    format!("the manifest needs {digest}; push that to this repository first");
                return Err(Error::new(Code::ManifestBlobUnknown, message));
            }
        }
    }
    Ok(())
}
