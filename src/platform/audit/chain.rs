//! Seals entries into a keyed hash chain.
//!
//! On insertion, an entry gets a *tag*: a MAC of its content, so that it cannot be forged or
//! changed even before it is sealed. Sealing gives it a sequence number and a *link*: a MAC of the
//! previous link, the sequence number and the tag.

use sqlx::AssertSqlSafe;

use super::{Audit, Recorded};
use crate::error::Result;
use crate::platform::keys::Keys;
use crate::platform::store::placeholders;

pub(super) const BATCH: i64 = 500;

/// The end of a chain. The default is the empty chain.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Head {
    pub sequence: i64,
    pub link: Vec<u8>,
}

impl Head {
    pub fn extended(&self, keys: &Keys, tag: &[u8]) -> Self {
        let sequence = self.sequence.saturating_add(1);
        let fields: [&[u8]; 3] = [&self.link, &sequence.to_be_bytes(), tag];
        Self { sequence, link: keys.mac("audit link", &fields) }
    }
}

pub fn tag(keys: &Keys, entry: &Recorded) -> Vec<u8> {
    let mut content = serde_json::json!([
        entry.id,
        entry.at.millis(),
        entry.action,
        entry.actor_id,
        entry.actor_name,
        entry.role,
        entry.credential_id,
        entry.resource_id,
        entry.grant_id,
        entry.outcome,
        entry.reason,
        entry.detail,
        entry.count,
    ]);
    // Leave out an absent trust score, so that entries written by versions without scores still
    // verify.
    if entry.trust_score.is_some() || entry.trust_parts.is_some() {
        content = serde_json::json!([content, entry.trust_score, entry.trust_parts]);
    }
    keys.mac("audit entry", &[content.to_string().as_bytes()])
}

impl Audit {
    pub(super) async fn seal(&self) -> Result<()> {
        // Check with a read first, so that an idle server never takes the write lock.
        let unsealed = sqlx::query("SELECT id FROM audit_entries WHERE sequence IS NULL LIMIT 1");
        if unsealed.fetch_optional(self.store.reader()).await?.is_some() {
            while self.seal_batch().await? == BATCH {}
        }
        Ok(())
    }

    async fn seal_batch(&self) -> Result<i64> {
        // Read the checkpoint before the database, so that it can be ahead of the database only if
        // entries were removed.
        let checkpoint = self.checkpoint.own().await?;
        let mut tx = self.store.begin_background().await?;
        tx.lock("audit chain").await?;
        let stored: Option<(i64, Option<Vec<u8>>)> = sqlx::query_as(
            "SELECT sequence, link FROM audit_entries WHERE sequence IS NOT NULL
             ORDER BY sequence DESC LIMIT 1",
        )
        .fetch_optional(tx.db())
        .await?;
        // If the log was truncated, continue from the checkpoint, so that verification finds the
        // gap.
        let stored =
            stored.map(|(sequence, link)| Head { sequence, link: link.unwrap_or_default() });
        let mut head = match (stored, checkpoint) {
            (Some(stored), Some(signed)) if stored.sequence > signed.sequence => stored,
            (_, Some(head)) | (Some(head), None) => head,
            (None, None) => {
                // Sign the empty chain first, so that a crash cannot leave a chain without a
                // checkpoint.
                self.checkpoint.advance(Head::default(), self.clock.now()).await?;
                Head::default()
            }
        };

        let unsealed: Vec<(i64, Vec<u8>)> = sqlx::query_as(
            "SELECT id, tag FROM audit_entries WHERE sequence IS NULL ORDER BY id LIMIT $1",
        )
        .bind(BATCH)
        .fetch_all(tx.db())
        .await?;
        for entries in unsealed.chunks(100) {
            let sql = format!(
                "UPDATE audit_entries SET sequence = sealed.column2, link = sealed.column3
                 FROM (VALUES {}) sealed WHERE id = sealed.column1",
                placeholders(0, entries.len(), 3)
            );
            let mut seal = sqlx::query(AssertSqlSafe(sql)).persistent(false);
            for (id, tag) in entries {
                head = head.extended(&self.keys, tag);
                seal = seal.bind(id).bind(head.sequence).bind(head.link.clone());
            }
            seal.execute(tx.db()).await?;
        }
        tx.commit().await?;
        self.checkpoint.advance(head, self.clock.now()).await?;
        Ok(unsealed.len() as i64)
    }
}
