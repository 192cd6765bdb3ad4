//! Deletes a DID's role grants when `identity` deletes the DID's account.

use async_trait::async_trait;

use super::Gate;
use crate::error::Result;
use crate::platform::events::Subscriber;
use crate::platform::store::Tx;
use crate::services::identity::events::DidAccountDeleted;

#[async_trait]
impl Subscriber<DidAccountDeleted> for Gate {
    async fn handle(&self, tx: &mut Tx, event: &DidAccountDeleted) -> Result<()> {
        let delete = sqlx::query("DELETE FROM role_grants WHERE subject = $1");
        delete.bind(&event.did).execute(tx.db()).await?;
        Ok(())
    }
}
