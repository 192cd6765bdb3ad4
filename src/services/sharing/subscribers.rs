//! Deletes an incident's sharing data when `evidence` purges the incident.

use std::sync::atomic::Ordering::Relaxed;

use async_trait::async_trait;

use super::Sharing;
use crate::error::Result;
use crate::platform::events::Subscriber;
use crate::platform::store::{Tx, is_full_batch};
use crate::services::evidence::IncidentPurged;

#[async_trait]
impl Subscriber<IncidentPurged> for Sharing {
    async fn handle(&self, tx: &mut Tx, event: &IncidentPurged) -> Result<()> {
        // This order satisfies the foreign keys.
        for table in [
            "escalations",
            "escrowed_keys",
            "release_requests",
            "wrapped_keys",
            "sharing_grants",
            "viewer_links",
        ] {
            let delete = tx.batch_delete(table, "incident_id = $1").bind(&event.incident_id);
            if is_full_batch(&delete.execute(tx.db()).await?) {
                event.has_more.store(true, Relaxed);
                break;
            }
        }
        Ok(())
    }
}
