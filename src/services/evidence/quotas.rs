//! Limits what an account's incidents store.
//!
//! Chunks count towards `evidence.account_quota`. Everything else counts towards the separate
//! `evidence.metadata_quota`, so that notes, check-ins and keys can never get a chunk refused.

use bytesize::ByteSize;

use super::Evidence;
use crate::error::{Code, Error, Result};
use crate::platform::store::Tx;
use crate::policy::{Permit, can};
use crate::types::IncidentId;

/// The charge for one row, with its index entries and its audit entry. An incident's own charge is the
/// default of its `metadata_bytes` column.
const ROW_BYTES: usize = 1024;
const MIN_SMALL_CHUNK_LIMIT: u64 = 4096;

/// Less important metadata may use only part of the quota, so that its owner can still start a
/// recording after it is refused.
#[derive(Clone, Copy)]
pub enum Metadata {
    Notes,
    /// Check-ins, viewer links and sharing grants.
    Activity,
    /// Incidents, streams and wrapped keys.
    Recording,
}

impl Metadata {
    fn limit(self, quota: u64) -> u64 {
        match self {
            Self::Notes => quota / 2,
            Self::Activity => quota / 4 * 3,
            Self::Recording => quota,
        }
    }
}

impl Evidence {
    /// Charges the incident's owner for a new row that holds `texts`, and fails if that is too much.
    pub async fn charge_metadata(
        &self,
        tx: &mut Tx,
        id: &IncidentId,
        kind: Metadata,
        texts: &[Option<&str>],
    ) -> Result<()> {
        let bytes = ROW_BYTES + texts.iter().flatten().map(|it| it.len()).sum::<usize>();
        let used = add_metadata(tx, id, bytes).await?;
        let limit = kind.limit(self.context.settings.evidence_metadata_quota);
        if used > limit {
            let remedy = match kind {
                Metadata::Notes => "leave out the notes, or delete an incident",
                Metadata::Activity | Metadata::Recording => "delete an incident",
            };
            let limit = ByteSize(limit).display().si();
            let message = format!(
                "the account's incidents would pass {limit} of notes, check-ins and other metadata; {remedy}"
            );
            return Err(Error::new(Code::QuotaExceeded, message));
        }
        Ok(())
    }

    /// Fails if the owner's evidence exceeds the quota. Call this after inserting the new chunk, so
    /// that the total includes its size.
    pub(super) async fn charge_chunk(
        &self,
        tx: &mut Tx,
        permit: &Permit<can::AddEvidence>,
        size: u64,
    ) -> Result<()> {
        let is_small = size < ROW_BYTES as u64;
        if is_small {
            let count =
                sqlx::query("UPDATE incidents SET small_chunks = small_chunks + 1 WHERE id = $1");
            count.bind(&permit.incident_id).execute(tx.db()).await?;
        }
        tx.lock(&format!("evidence of {}", permit.owner_id.as_deref().unwrap_or_default())).await?;
        let totals = sqlx::query_as(
            "SELECT CAST(sum(total_bytes) AS BIGINT), CAST(sum(small_chunks) AS BIGINT) FROM incidents
             WHERE owner_id = $1 AND metadata_bytes > 0",
        );
        let (used, small_chunks): (i64, i64) =
            totals.bind(&permit.owner_id).fetch_one(tx.db()).await?;
        let quota = self.context.settings.evidence_quota;
        // A small chunk costs more as a row than it uses of the quota, so their number has its own limit.
        let max_small_chunks = (quota / ROW_BYTES as u64).max(MIN_SMALL_CHUNK_LIMIT);
        if is_small && small_chunks.unsigned_abs() > max_small_chunks {
            let message = format!(
                "the account has reached its limit of {max_small_chunks} chunks under 1 KiB; send larger ones, or delete an incident"
            );
            return Err(Error::new(Code::QuotaExceeded, message));
        }
        if used.unsigned_abs() > quota {
            let quota = ByteSize(quota).display().si();
            let message =
                format!("the account's evidence would pass its {quota}; delete an incident");
            return Err(Error::new(Code::QuotaExceeded, message));
        }
        Ok(())
    }
}

/// Returns the new total of the incident's owner.
async fn add_metadata(tx: &mut Tx, id: &IncidentId, bytes: usize) -> Result<u64> {
    let add =
        sqlx::query("UPDATE incidents SET metadata_bytes = metadata_bytes + $1 WHERE id = $2");
    add.bind(bytes as i64).bind(id).execute(tx.db()).await?;
    let used = sqlx::query_scalar::<_, i64>(
        "SELECT CAST(coalesce(sum(metadata_bytes), 0) AS BIGINT) FROM incidents
         WHERE owner_id = (SELECT owner_id FROM incidents WHERE id = $1) AND metadata_bytes > 0",
    );
    Ok(used.bind(id).fetch_one(tx.db()).await?.unsigned_abs())
}
