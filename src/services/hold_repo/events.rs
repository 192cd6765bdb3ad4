//! Following the repository's events from a cursor.

use std::sync::Arc;

use super::HoldRepo;
use crate::error::Result;
use crate::protocol::atproto::repo::frames;

const EVENTS_AT_ONCE: i64 = 16;

pub struct Subscription {
    hold_repo: Arc<HoldRepo>,
    /// The last event that the subscriber has.
    cursor: i64,
}

impl HoldRepo {
    /// With no cursor, from now. The inner error is a frame that says why not.
    pub async fn subscribe(
        self: &Arc<Self>,
        cursor: Option<i64>,
    ) -> Result<Result<Subscription, Vec<u8>>> {
        // Not from the cache: the cursor may come from another node, a moment ago.
        let latest = sqlx::query_scalar("SELECT sequence FROM roster")
            .fetch_one(self.context.store.reader())
            .await?;
        Ok(match cursor.unwrap_or(latest) {
            cursor if cursor > latest => Err(frames::future_cursor()?),
            cursor => Ok(Subscription { hold_repo: self.clone(), cursor }),
        })
    }
}

impl Subscription {
    /// The next few frames. When there are none, asking reads nothing from the store.
    pub async fn next(&mut self) -> Result<Vec<Vec<u8>>> {
        if self.hold_repo.head().await?.sequence <= self.cursor {
            return Ok(Vec::new());
        }
        let events: Vec<(i64, Vec<u8>)> =
            sqlx::query_as("SELECT sequence, frame FROM roster_events WHERE sequence > $1 ORDER BY sequence LIMIT $2")
                .bind(self.cursor)
                .bind(EVENTS_AT_ONCE)
                .fetch_all(self.hold_repo.context.store.reader())
                .await?;
        let mut frames = Vec::new();
        for (sequence, frame) in events {
            // Zero asks for the oldest that there is, and so cannot be too old.
            if sequence > self.cursor + 1 && self.cursor != 0 {
                frames.push(frames::outdated_cursor()?);
            }
            frames.push(frame);
            self.cursor = sequence;
        }
        Ok(frames)
    }
}
