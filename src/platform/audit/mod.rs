//! The audit log: who did what, and which rule allowed or denied it.
//!
//! A change writes its entry in the same transaction. Reads and denials are counted in memory and
//! written in batches. Entries are *sealed* (added to a hash chain) later, so that writers never
//! contend for the head of the chain.

mod chain;
mod checkpoint;
mod entry;
mod query;
mod tag_history;
mod tally;
mod verify;
mod visits;

use std::path::Path;
use std::sync::Arc;

use sqlx::any::AnyArguments;
use sqlx::query::Query;
use sqlx::{Any, Row};

use self::checkpoint::CheckpointFile;
pub use self::checkpoint::NAME as CHECKPOINT;
pub use self::entry::{Action, Entry, Outcome, is_actor_id};
pub use self::query::{Feed, FeedPosition, Filter, Recorded};
pub use self::tag_history::{TagChange, TagEvent};
use self::tally::{Due, Tally};
pub use self::verify::Verdict;
pub use self::visits::Visit;
use crate::error::Result;
use crate::platform::clock::SharedClock;
use crate::platform::keys::Keys;
use crate::platform::store::{Store, Tx};
use crate::types::Timestamp;

const COUNTS_PER_TRANSACTION: usize = 100;

macro_rules! insert_entry {
    ($column:literal, $rest:literal) => {
        concat!(
            "INSERT INTO audit_entries (at, action, actor_id, actor_name, role, credential_id,
                 resource_id, grant_id, outcome, reason, detail, count, tag, trust_score, trust_parts,
                 repository, image_tag",
            $column,
            ")
             VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14, $15, $16, $17",
            $rest
        )
    };
}

pub struct Audit {
    store: Arc<Store>,
    keys: Arc<Keys>,
    clock: SharedClock,
    checkpoint: CheckpointFile,
    tally: Tally,
}

impl Audit {
    pub fn new(store: Arc<Store>, keys: Arc<Keys>, clock: SharedClock, data_dir: &Path) -> Self {
        let checkpoint = CheckpointFile::new(data_dir, keys.clone());
        Self { store, keys, clock, checkpoint, tally: Tally::default() }
    }

    /// Writes an entry in `tx`, so that it commits or rolls back with the change that it describes.
    pub async fn record(&self, tx: &mut Tx, entry: Entry) -> Result<()> {
        let now = self.clock.now();
        self.insert(tx, entry.with_trust_score(now).into_recorded(now, 1)).await
    }

    /// Records an event that changed nothing in the database. The first occurrence is written with
    /// the next batch. Repeats are written once a minute, as one entry with a count.
    pub fn record_batched(&self, entry: Entry) {
        let now = self.clock.now();
        self.tally.add(entry.with_trust_score(now), now);
    }

    /// Like [`Self::record_batched`], but a first occurrence is committed before this returns. Call
    /// it before handing over evidence.
    pub async fn record_batched_now(&self, entry: Entry) -> Result<()> {
        self.record_batched(entry);
        self.write_counts(Due::At(self.clock.now())).await
    }

    /// Writes the batched entries that are due, and seals all new entries.
    pub async fn catch_up(&self) -> Result<()> {
        self.write_counts(Due::At(self.clock.now())).await?;
        self.seal().await
    }

    /// Writes all batched entries and seals them. If nodes share a storage bucket, also exchanges the
    /// checkpoint (a signed copy of the chain's newest link) with the bucket, keeping the newer one.
    pub async fn flush(&self) -> Result<()> {
        self.write_counts(Due::All).await?;
        self.seal().await?;
        self.share_checkpoint().await
    }

    pub async fn share_checkpoint(&self) -> Result<()> {
        self.checkpoint.share(self.clock.now()).await
    }

    async fn write_counts(&self, due: Due<'_>) -> Result<()> {
        let _write_lock = self.tally.lock_writes().await;
        // These go ahead of bulk work, because handing over evidence waits for them.
        for counts in self.tally.due(due).chunks(COUNTS_PER_TRANSACTION) {
            let mut tx = self.store.begin_background().await?;
            for (entry, at, count) in counts {
                self.insert(&mut tx, entry.clone().into_recorded(*at, *count)).await?;
            }
            tx.commit().await?;
            self.tally.mark_written(counts, self.clock.now());
        }
        Ok(())
    }

    /// Inserts an entry with its tag (a MAC). The tag covers the ID, so that a copy of an entry
    /// cannot be sealed as a new one. If the ID is not predictable, setting the tag takes a second
    /// statement.
    async fn insert(&self, tx: &mut Tx, mut entry: Recorded) -> Result<()> {
        if let Some(id) = tx.next_serial() {
            entry.id = id;
            entry.tag = chain::tag(&self.keys, &entry);
            bind_entry(insert_entry!(", id", ", $18)"), &entry).bind(id).execute(tx.db()).await?;
            return Ok(());
        }
        entry.id = bind_entry(insert_entry!("", ") RETURNING id"), &entry)
            .fetch_one(tx.db())
            .await?
            .try_get(0)?;
        tx.note_serial(entry.id);
        sqlx::query("UPDATE audit_entries SET tag = $1 WHERE id = $2")
            .bind(chain::tag(&self.keys, &entry))
            .bind(entry.id)
            .execute(tx.db())
            .await?;
        Ok(())
    }
}

fn bind_entry(sql: &'static str, entry: &Recorded) -> Query<'static, Any, AnyArguments> {
    sqlx::query(sql)
        .bind(entry.at)
        .bind(&entry.action)
        .bind(&entry.actor_id)
        .bind(&entry.actor_name)
        .bind(&entry.role)
        .bind(&entry.credential_id)
        .bind(&entry.resource_id)
        .bind(&entry.grant_id)
        .bind(&entry.outcome)
        .bind(&entry.reason)
        .bind(&entry.detail)
        .bind(entry.count)
        .bind(&entry.tag)
        .bind(entry.trust_score)
        .bind(&entry.trust_parts)
        .bind(&entry.repository)
        .bind(&entry.image_tag)
}

/// A batched entry, the time of its first unwritten occurrence, and the number of occurrences.
type Count = (Entry, Timestamp, i64);
