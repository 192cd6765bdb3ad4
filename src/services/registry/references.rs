//! The blobs and manifests that a manifest references.

use std::collections::HashMap;

use sqlx::AssertSqlSafe;

use crate::error::{Code, Error, Result};
use crate::platform::store::{Dialect, Tx, placeholders};
use crate::protocol::oci::manifest::{Descriptor, Family};
use crate::types::{Digest, RepositoryId};

/// A `WITH` clause for the table `holders`: the manifests of the repository `$1` that need `$2`,
/// directly or through other manifests.
pub fn with_holders(dialect: Dialect) -> String {
    let parents = dialect.lookup_join(
        "manifest_references",
        "r",
        "digest",
        "r.repository_id = $1 AND r.needs = holders.digest",
    );
    format!(
        "WITH RECURSIVE holders (digest) AS (
             SELECT digest FROM manifest_references WHERE repository_id = $1 AND needs = $2
             UNION SELECT r.digest FROM holders {parents})"
    )
}

/// Records a manifest's references, and fails if one is missing from the repository or has the
/// wrong size. An index may reference blobs as well as manifests, as BuildKit's cache index does.
pub async fn record(
    tx: &mut Tx,
    id: &RepositoryId,
    digest: &Digest,
    family: Family,
    descriptors: &[Descriptor],
) -> Result<()> {
    let mut found: Vec<(Digest, Option<i64>, Option<i64>)> = Vec::new();
    for descriptors in descriptors.chunks(32) {
        // SQLite needs `WHERE true` to parse `ON CONFLICT` after a `SELECT`. The no-op update makes
        // `RETURNING` include rows that already existed.
        let sql = format!(
            "INSERT INTO manifest_references (repository_id, digest, needs)
             SELECT DISTINCT $1, $2, column1 FROM (VALUES {}) needed WHERE true
             ON CONFLICT (repository_id, digest, needs) DO UPDATE SET needs = excluded.needs
             RETURNING needs,
                 (SELECT size FROM repository_blobs link JOIN blobs ON blobs.digest = link.digest
                  WHERE link.repository_id = $1 AND link.digest = needs),
                 (SELECT nullif(length(content), 0) FROM manifests m WHERE m.repository_id = $1 AND m.digest = needs)",
            placeholders(2, descriptors.len(), 1)
        );
        let insert = sqlx::query_as(AssertSqlSafe(sql)).bind(id).bind(digest);
        let insert = descriptors.iter().fold(insert, |query, it| query.bind(&it.digest));
        found.extend(insert.fetch_all(tx.db()).await?);
    }
    let size_of = |(digest, as_blob, as_manifest): (Digest, Option<i64>, Option<i64>)| {
        let size = as_blob.or(as_manifest.filter(|_| family == Family::Index))?;
        Some((digest, size.unsigned_abs()))
    };
    let sizes: HashMap<_, _> = found.into_iter().filter_map(size_of).collect();
    for Descriptor { digest, size: claimed, .. } in
        descriptors.iter().filter(|it| !it.is_elsewhere())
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
