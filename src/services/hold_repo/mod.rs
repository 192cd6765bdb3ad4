//! Maintains the hold's ATProto repository: a signed, public copy of the hold's captain (owner),
//! crew (members) and barred list (deny list).
//!
//! Code that changes those tables must take [`HoldRepo::lock`] first, and call
//! [`HoldRepo::publish`] before it commits. The repository then always matches the tables, and its
//! events are in order.
//!
//! # Terms
//!
//! - **Record**: one entry in the repository, at the path `collection/key`.
//! - **Block**: an encoded record, tree node or commit, addressed by its content hash (CID).
//! - **Head**: the latest signed commit, stored with the repository's DID and public key.
//! - **Event**: a numbered message that tells subscribers, such as ATProto relays, about a change.
//! - **Subject**: the DID or handle pattern that a record applies to.

mod commit;
mod events;
mod head;
mod read;
mod records;
mod startup;

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Mutex;

pub use self::events::Subscription;
pub use self::head::Head;
pub use self::read::{Listing, Record};
pub use self::records::{Collection, record_key_for};
use crate::error::{Error, Result};
use crate::platform::context::Context;
use crate::platform::store::is_full_batch;
use crate::platform::store::{Cache, Topic, Tx};
use crate::policy::{Permit, can};
use crate::protocol::atproto::keys::CommitKey;

/// How long a replaced block is kept. An export in progress may still read the block, so this is
/// also the longest that an export can take.
const DROPPED_BLOCK_LIFETIME: Duration = Duration::from_hours(24);
/// How long events are kept. An event contains its records, so a deleted record stays publicly
/// readable for this long.
const EVENT_LIFETIME: Duration = Duration::from_hours(14 * 24);

pub struct HoldRepo {
    context: Arc<Context>,
    head: Cache<(), Arc<Head>>,
    cached_key: Mutex<Option<CommitKey>>,
}

impl HoldRepo {
    pub fn new(context: Arc<Context>) -> Arc<Self> {
        Arc::new(Self {
            head: context.store.cache(1 << 20, |_| 0),
            cached_key: Mutex::default(),
            context,
        })
    }

    pub async fn lock(tx: &mut Tx) -> Result<()> {
        tx.lock("roster").await
    }

    pub async fn head(&self) -> Result<Arc<Head>> {
        let load = || async {
            let head = Head::load(self.context.store.reader()).await?;
            head.map(Arc::new).ok_or_else(|| Error::not_found("repository"))
        };
        self.head.get((), &[Topic::ACCESS], load).await
    }

    /// Deletes old events, and the blocks that no commit has used for a while.
    pub async fn remove_expired(&self, _: &Permit<can::RemoveExpired>) -> Result<()> {
        let (store, now) = (&self.context.store, self.context.now());
        loop {
            let mut tx = store.begin_bulk().await?;
            Self::lock(&mut tx).await?;
            // Identical records share a block, so keep a dropped block that a record still uses.
            let blocks = tx.batch_delete(
                "roster_blocks",
                "dropped_at <= $1
                 AND NOT EXISTS (SELECT 1 FROM roster_records WHERE cid = roster_blocks.cid)",
            );
            let deleted = blocks.bind(now - DROPPED_BLOCK_LIFETIME).execute(tx.db()).await?;
            tx.commit().await?;
            if !is_full_batch(&deleted) {
                break;
            }
        }
        // Always keep the latest event, so a lagging subscriber can be told that it missed events.
        let is_expired = "at <= $1 AND sequence < (SELECT sequence FROM roster)";
        store.delete_in_batches("roster_events", is_expired, now - EVENT_LIFETIME).await.map(drop)
    }
}
