//! Verifies the audit chain, and reports the first sign of tampering.

use std::fmt;

use super::chain::{self, BATCH, Head};
use super::query::select_entries;
use super::{Audit, Recorded};
use crate::error::{Error, Result};
use crate::policy::{Permit, can};

#[derive(Debug, PartialEq, Eq)]
pub enum Verdict {
    Intact { sealed: i64, unsealed: i64 },
    Changed { id: i64, sequence: Option<i64> },
    Removed { sequence: i64 },
    Reordered { id: i64, sequence: i64 },
    TailCut { last: i64, signed: i64 },
    Rewritten { sequence: i64 },
    NoCheckpoint,
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Intact { sealed, unsealed } => {
                write!(f, "the audit log is intact: {sealed} sealed, {unsealed} not sealed yet")
            }
            Self::Changed { id, sequence: Some(sequence) } => {
                write!(f, "audit entry {sequence} (id {id}) was changed")
            }
            Self::Changed { id, sequence: None } => {
                write!(f, "the unsealed audit entry with id {id} was changed or forged")
            }
            Self::Removed { sequence } => write!(f, "audit entry {sequence} was removed"),
            Self::Reordered { id, sequence } => {
                write!(f, "audit entry {sequence} (id {id}) was reordered or replaced")
            }
            Self::TailCut { last, signed } => write!(
                f,
                "the audit log's tail was cut: it ends at entry {last}, \
                 but a checkpoint was signed for entry {signed}"
            ),
            Self::Rewritten { sequence } => {
                write!(f, "the audit log up to entry {sequence} is not the one that was signed")
            }
            Self::NoCheckpoint => {
                f.write_str("audit/checkpoint.jws is missing, so a cut tail cannot be ruled out")
            }
        }
    }
}

impl Audit {
    /// Returns the latest signed checkpoint, for the operator to store out of the server's reach.
    pub async fn export_checkpoint(&self, _: &Permit<can::Audit>) -> Result<String> {
        let latest = self.checkpoint.all().await?.pop();
        latest.map(|(_, signed)| signed).ok_or_else(|| Error::not_found("checkpoint yet"))
    }

    /// Verifies every entry against the server's own checkpoints, and against `exported` (a
    /// checkpoint exported earlier) if given.
    pub async fn verify(&self, _: &Permit<can::Audit>, exported: Option<&str>) -> Result<Verdict> {
        let foreign = || Error::invalid("that checkpoint was not signed by this server");
        let exported = exported.map(|text| self.checkpoint.parse(text).ok_or_else(foreign));
        let own = self.checkpoint.all().await?.into_iter().map(|(head, _)| head);
        let checkpoints: Vec<Head> = own.chain(exported.transpose()?).collect();

        let head = match self.walk_sealed(&checkpoints).await? {
            Ok(head) => head,
            Err(tampering) => return Ok(tampering),
        };
        match checkpoints.iter().map(|checkpoint| checkpoint.sequence).max() {
            Some(signed) if signed > head.sequence => {
                Ok(Verdict::TailCut { last: head.sequence, signed })
            }
            None if head.sequence > 0 => Ok(Verdict::NoCheckpoint),
            _ => self.walk_unsealed(head.sequence).await,
        }
    }

    async fn walk_sealed(&self, checkpoints: &[Head]) -> Result<Result<Head, Verdict>> {
        let mut head = Head::default();
        // Start at the minimum, so that an entry with a zero or negative sequence number is checked
        // too.
        let mut after = i64::MIN;
        loop {
            let entries = self.sealed_after(after, BATCH).await?;
            if entries.is_empty() {
                return Ok(Ok(head));
            }
            for entry in entries {
                head = head.extended(&self.keys, &entry.tag);
                if let Some(tampering) = self.check_entry(&entry, &head, checkpoints) {
                    return Ok(Err(tampering));
                }
            }
            after = head.sequence;
        }
    }

    fn check_entry(
        &self,
        entry: &Recorded,
        expected: &Head,
        checkpoints: &[Head],
    ) -> Option<Verdict> {
        let (id, sequence) = (entry.id, expected.sequence);
        if entry.sequence > Some(sequence) {
            Some(Verdict::Removed { sequence })
        } else if entry.tag != chain::tag(&self.keys, entry) {
            Some(Verdict::Changed { id, sequence: entry.sequence })
        } else if entry.sequence != Some(sequence) || entry.link.as_ref() != Some(&expected.link) {
            Some(Verdict::Reordered { id, sequence })
        } else if checkpoints.iter().any(|it| it.sequence == sequence && it != expected) {
            Some(Verdict::Rewritten { sequence })
        } else {
            None
        }
    }

    async fn walk_unsealed(&self, sealed: i64) -> Result<Verdict> {
        let (mut after, mut unsealed) = (i64::MIN, 0);
        loop {
            let entries: Vec<Recorded> = sqlx::query_as(select_entries!(
                "WHERE sequence IS NULL AND id > $1 ORDER BY id LIMIT $2"
            ))
            .bind(after)
            .bind(BATCH)
            .fetch_all(self.store.bulk_reader())
            .await?;
            if entries.is_empty() {
                return Ok(Verdict::Intact { sealed, unsealed });
            }
            for entry in entries {
                if entry.tag != chain::tag(&self.keys, &entry) {
                    return Ok(Verdict::Changed { id: entry.id, sequence: None });
                }
                (after, unsealed) = (entry.id, unsealed + 1);
            }
        }
    }
}
