//! Tracks blobs whose files are missing or damaged, so that the next push repairs them.
//!
//! A client skips whatever the registry says it has. So to a client that may push, the registry
//! reports a damaged blob as missing, together with every manifest that needs it. The client then
//! uploads the blob, which replaces the file. Downloads are always attempted, because an operator may
//! have restored the file.

use std::io::{self, ErrorKind};

use sqlx::AssertSqlSafe;

use super::{Blob, Registry};
use crate::error::{Code, Error, Result};
use crate::platform::context::Context;
use crate::platform::store::{Topic, Tx};
use crate::types::{Digest, RepositoryId, Timestamp};

pub async fn set_damaged(context: &Context, digest: &Digest, is_damaged: bool) -> Result<()> {
    let mut tx = context.store.begin_shared().await?;
    record(&mut tx, digest, is_damaged.then(|| context.now())).await?;
    tx.commit().await
}

/// Marks a blob as damaged, or as intact if `damaged_at` is `None`.
pub(super) async fn record(
    tx: &mut Tx,
    digest: &Digest,
    damaged_at: Option<Timestamp>,
) -> Result<()> {
    let update = sqlx::query(
        "UPDATE blobs SET damaged_at = $1 WHERE digest = $2 AND (damaged_at IS NULL) <> ($1 IS NULL)",
    );
    if update.bind(damaged_at).bind(digest).execute(tx.db()).await?.rows_affected() > 0 {
        tx.invalidate(Topic::DAMAGE);
    }
    Ok(())
}

/// Whether a failed read shows that the file is missing or too short.
pub(super) fn is_shown_by(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::NotFound | ErrorKind::UnexpectedEof)
}

impl Registry {
    pub async fn count_damaged_blobs(&self) -> Result<i64> {
        let count = sqlx::query_scalar(
            "SELECT count(*) FROM blobs WHERE damaged_at IS NOT NULL
         AND (EXISTS (SELECT 1 FROM repository_blobs WHERE digest = blobs.digest)
             OR EXISTS (SELECT 1 FROM deposits WHERE digest = blobs.digest))",
        );
        Ok(count.fetch_one(self.context.store.bulk_reader()).await?)
    }

    /// Records damage that a read has found, and returns the error for the reader.
    pub(super) async fn report_damage(&self, blob: &Blob) -> Error {
        let digest = blob.digest();
        if !blob.is_damaged()
            && let Err(error) = set_damaged(&self.context, digest, true).await
        {
            tracing::warn!(%digest, %error, "cannot record that a blob is damaged");
        }
        let message =
            format!("the file of {digest} is missing or cut short; push it again to repair it");
        Error::new(Code::Internal, message)
    }

    /// Whether a manifest needs a damaged blob, directly or through the manifests that it lists.
    pub(super) async fn needs_damaged_blob(
        &self,
        id: &RepositoryId,
        manifest: &Digest,
    ) -> Result<bool> {
        let load = || async {
            let any = sqlx::query("SELECT 1 FROM blobs WHERE damaged_at IS NOT NULL LIMIT 1");
            Ok(any.fetch_optional(self.context.store.reader()).await?.is_some())
        };
        if !self.has_damaged_blobs.get((), &[Topic::DAMAGE], load).await? {
            return Ok(false);
        }
        let dialect = self.context.store.dialect();
        let children = dialect.lookup_join(
            "manifest_references",
            "r",
            "needs",
            "r.repository_id = $1 AND r.digest = needed.digest",
        );
        let blobs = dialect.lookup_join("blobs", "b", "damaged_at", "b.digest = needed.digest");
        let damaged = sqlx::query(AssertSqlSafe(format!(
            "WITH RECURSIVE needed (digest) AS (
                 SELECT digest FROM manifests WHERE repository_id = $1 AND digest = $2
                 UNION SELECT r.needs FROM needed {children})
             SELECT 1 FROM needed {blobs} WHERE damaged_at IS NOT NULL LIMIT 1"
        )));
        let damaged =
            damaged.bind(id).bind(manifest).fetch_optional(self.context.store.bulk_reader());
        Ok(damaged.await?.is_some())
    }
}
