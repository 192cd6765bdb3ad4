//! The hold's own ATProto repository: a signed, public view of its captain, crew and barred list.
//!
//! Whatever changes those takes [`HoldRepo::lock`] first, and calls [`HoldRepo::publish`] before it
//! commits. So the view is never ahead of the tables or behind them, and its events are in order.

mod committing;
mod events;
mod head;
mod opening;
mod reading;
mod records;

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Mutex;

pub use self::events::Subscription;
pub use self::head::Head;
pub use self::reading::{Listing, Record};
pub use self::records::{Collection, key_of};
use crate::error::{Error, Result};
use crate::platform::context::Context;
use crate::platform::store::{Cache, Topic, Tx};
use crate::protocol::atproto::keys::CommitKey;

/// How long an export may take, and so how long a replaced block is kept.
const DROPPED_BLOCK_LIFETIME: Duration = Duration::from_hours(24);
/// An event holds its records, so one that was removed stays public for this long.
const EVENT_LIFETIME: Duration = Duration::from_hours(14 * 24);

pub struct HoldRepo {
    context: Arc<Context>,
    head: Cache<(), Arc<Head>>,
    last_key: Mutex<Option<CommitKey>>,
}

impl HoldRepo {
    pub fn new(context: Arc<Context>) -> Arc<Self> {
        Arc::new(Self {
            head: context.store.cache(1 << 20, |_| 0),
            last_key: Mutex::default(),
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

    pub async fn prune(&self) -> Result<()> {
        let mut tx = self.context.store.begin().await?;
        Self::lock(&mut tx).await?;
        // Two records can be the same block.
        let blocks = "DELETE FROM roster_blocks WHERE dropped_at <= $1
                          AND NOT EXISTS (SELECT 1 FROM roster_records WHERE cid = roster_blocks.cid)";
        sqlx::query(blocks)
            .bind(self.context.now() - DROPPED_BLOCK_LIFETIME)
            .execute(tx.db())
            .await?;
        // The last one stays, so that a subscriber who is behind can be told.
        let events =
            "DELETE FROM roster_events WHERE at <= $1 AND sequence < (SELECT sequence FROM roster)";
        sqlx::query(events).bind(self.context.now() - EVENT_LIFETIME).execute(tx.db()).await?;
        tx.commit().await
    }
}
