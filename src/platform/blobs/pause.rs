//! Pauses the removal of blobs and keys while a backup reads them.
//!
//! Code that removes a blob or key must first commit that it is unused, and then check [`is_active`].
//! If a snapshot taken during a pause still refers to the item, that check is certain to see the
//! pause.

use std::convert::Infallible;
use std::time::Duration;

use sqlx::AnyExecutor;

use crate::error::Result;
use crate::platform::clock::SharedClock;
use crate::platform::store::Store;
use crate::types::{Timestamp, random};

/// How long a pause lasts without renewal, for example after the backup is killed.
const LEASE: Duration = Duration::from_mins(5);

pub async fn is_active(db: impl AnyExecutor<'_>, now: Timestamp) -> Result<bool> {
    let pause = sqlx::query("SELECT id FROM removal_pauses WHERE ends_at > $1 LIMIT 1");
    Ok(pause.bind(now).fetch_optional(db).await?.is_some())
}

/// Runs `work` with removals paused.
pub async fn during<T>(
    store: &Store,
    clock: &SharedClock,
    work: impl Future<Output = Result<T>>,
) -> Result<T> {
    let id = random::text::<15>();
    let set_expiry = async |time: Duration| {
        let mut tx = store.begin().await?;
        let clear = sqlx::query("DELETE FROM removal_pauses WHERE id = $1 OR ends_at <= $2");
        clear.bind(&id).bind(clock.now()).execute(tx.db()).await?;
        if !time.is_zero() {
            let insert = sqlx::query("INSERT INTO removal_pauses (id, ends_at) VALUES ($1, $2)");
            insert.bind(&id).bind(clock.now() + time).execute(tx.db()).await?;
        }
        tx.commit().await
    };
    set_expiry(LEASE).await?;
    let renewing = async {
        loop {
            tokio::time::sleep(LEASE / 10).await;
            set_expiry(LEASE).await.ok();
        }
    };
    let outcome = tokio::select! {
        outcome = work => outcome,
        never = renewing => {
            let never: Infallible = never;
            match never {}
        }
    };
    // If this fails, the pause ends when its lease expires.
    set_expiry(Duration::ZERO).await.ok();
    outcome
}
