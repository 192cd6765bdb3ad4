//! From a service token to an [`Actor`], once.

use std::sync::Arc;
use std::time::Duration;

use super::Identity;
use super::account::AccountRow;
use super::authenticate::invalid_token;
use crate::atproto::ServiceToken;
use crate::error::Result;
use crate::policy::{Actor, Delegator};
use crate::types::{Did, Timestamp};

/// How long after its expiry a token is still known as spent, for a node whose clock is behind.
const MARGIN: Duration = Duration::from_mins(10);

impl Identity {
    pub async fn authenticate_service_token(&self, jwt: &str, method: &str) -> Result<Actor> {
        let hold = self.roster.head().await?;
        let token = ServiceToken::verify(jwt, &hold.did, method, self.resolver()?).await?;
        let actor = self.delegate(token.issuer.clone(), token.expires_at).await?;
        let mut tx = self.base.store.begin_shared().await?;
        sqlx::query("INSERT INTO spent_service_tokens (mac, expires_at) VALUES ($1, $2) ON CONFLICT DO NOTHING RETURNING mac")
            .bind(self.base.keys.mac("service token", &[token.issuer.as_bytes(), token.id.as_bytes()]))
            .bind(token.expires_at + MARGIN)
            .fetch_optional(tx.db())
            .await?
            .ok_or_else(ServiceToken::replayed)?;
        tx.commit().await.map(|()| actor)
    }

    /// For a DID whose token has been checked. One that has an account here acts only while that is active.
    pub async fn delegate(&self, did: Did, until: Timestamp) -> Result<Actor> {
        let account = AccountRow::by_did(self.base.store.reader(), &did).await?;
        if self.base.now() >= until || account.as_ref().is_some_and(|account| !account.is_active())
        {
            return Err(invalid_token());
        }
        let account = account.map(|it| (it.id, it.username));
        Ok(Actor::Service(Arc::new(Delegator { did, account, until })))
    }
}
