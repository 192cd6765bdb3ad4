//! Deletes an incident's sharing data when `evidence` purges the incident.

use async_trait::async_trait;

use super::Sharing;
use crate::error::Result;
use crate::platform::events::Subscriber;
use crate::platform::store::Tx;
use crate::services::evidence::IncidentPurged;

#[async_trait]
impl Subscriber<IncidentPurged> for Sharing {
    async fn handle(&self, tx: &mut Tx, event: &IncidentPurged) -> Result<()> {
        // This order satisfies the foreign keys.
        for statement in [
            "DELETE FROM escalations WHERE incident_id = $1",
            "DELETE FROM escrowed_keys WHERE incident_id = $1",
            "DELETE FROM release_requests WHERE incident_id = $1",
            "DELETE FROM wrapped_keys WHERE incident_id = $1",
            "DELETE FROM sharing_grants WHERE incident_id = $1",
            "DELETE FROM viewer_links WHERE incident_id = $1",
        ] {
            sqlx::query(statement).bind(&event.incident_id).execute(tx.db()).await?;
        }
        Ok(())
    }
}
