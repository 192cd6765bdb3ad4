//! Delivers the events of the hold's ATProto repository to a subscriber, starting from a cursor.

use std::sync::Arc;

use super::HoldRepo;
use crate::error::Result;
use crate::protocol::atproto::repo::frames;

const EVENT_BATCH_SIZE: i64 = 16;

pub struct Subscription {
    hold_repo: Arc<HoldRepo>,
    /// The sequence number of the last event that the subscriber received.
    cursor: i64,
}

impl HoldRepo {
    /// Subscribes to the events after `cursor`, or to new events only if `cursor` is `None`. If the
    /// cursor is in the future, the inner `Err` is the error frame to send to the client.
    pub async fn subscribe(
        self: &Arc<Self>,
        cursor: Option<i64>,
    ) -> Result<Result<Subscription, Vec<u8>>> {
        // Bypass the cache, which may be older than a cursor that another node has just issued.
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
    /// Returns the next batch of event frames. If there are no new events, the cached head answers
    /// without a database query.
    pub async fn next(&mut self) -> Result<Vec<Vec<u8>>> {
        if self.hold_repo.head().await?.sequence <= self.cursor {
            return Ok(Vec::new());
        }
        let events: Vec<(i64, Vec<u8>)> =
            sqlx::query_as("SELECT sequence, frame FROM roster_events WHERE sequence > $1 ORDER BY sequence LIMIT $2")
                .bind(self.cursor)
                .bind(EVENT_BATCH_SIZE)
                .fetch_all(self.hold_repo.context.store.reader())
                .await?;
        let mut frames = Vec::new();
        for (sequence, frame) in events {
            // A gap in the sequence means that events were pruned. Cursor 0 requests the oldest
            // available event, so it is never outdated.
            if sequence > self.cursor + 1 && self.cursor != 0 {
                frames.push(frames::outdated_cursor()?);
            }
            frames.push(frame);
            self.cursor = sequence;
        }
        Ok(frames)
    }
}
