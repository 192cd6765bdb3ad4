//! Queues publishing jobs when another service changes what a user's PDS should show.

use async_trait::async_trait;

use super::{PUBLISH_RECORDS, PdsClient, REVIEW_RECORDS};
use crate::error::Result;
use crate::platform::events::Subscriber;
use crate::platform::store::Tx;
use crate::services::hold::PullAccessChanged;
use crate::services::identity::events::{DidAuthenticated, DidUnlinked};
use crate::services::registry::ContentChanged;

#[async_trait]
impl Subscriber<DidAuthenticated> for PdsClient {
    /// Retries the records that could not be published while the user had no OAuth session.
    async fn handle(&self, tx: &mut Tx, event: &DidAuthenticated) -> Result<()> {
        self.jobs.request(tx, PUBLISH_RECORDS, &event.did).await
    }
}

#[async_trait]
impl Subscriber<DidUnlinked> for PdsClient {
    /// Deletes the account's stars, and queues a job to delete Purser's records from the PDS.
    async fn handle(&self, tx: &mut Tx, event: &DidUnlinked) -> Result<()> {
        let unstar = sqlx::query("DELETE FROM stars WHERE account_id = $1");
        unstar.bind(&event.account_id).execute(tx.db()).await?;
        self.jobs.request(tx, PUBLISH_RECORDS, &event.did).await
    }
}

#[async_trait]
impl Subscriber<ContentChanged> for PdsClient {
    /// Queues a job for the repository's owner, unless the repository is private or the owner has no
    /// OAuth session.
    async fn handle(&self, tx: &mut Tx, event: &ContentChanged) -> Result<()> {
        let owner = sqlx::query_scalar(
            "SELECT did FROM repositories r JOIN namespaces n ON n.name = r.namespace
             JOIN accounts a ON a.id = n.account_id JOIN oauth_sessions USING (did)
             WHERE r.id = $1 AND r.visibility <> 'private'",
        );
        match owner.bind(&event.repository_id).fetch_optional(tx.db()).await? {
            Some(did) => self.jobs.request(tx, PUBLISH_RECORDS, &did).await,
            None => Ok(()),
        }
    }
}

#[async_trait]
impl Subscriber<PullAccessChanged> for PdsClient {
    async fn handle(&self, tx: &mut Tx, event: &PullAccessChanged) -> Result<()> {
        match self.context.settings.atproto {
            Some(_) => self.jobs.request(tx, REVIEW_RECORDS, &event.repository_id).await,
            // No job is needed, because a server that starts with ATProto enabled reviews all records.
            None => Ok(()),
        }
    }
}
