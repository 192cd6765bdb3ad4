//! Resolves a single-use ATProto service token to an [`Actor`].

use std::time::Duration;

use crate::error::Result;
use crate::platform::jose::refused;
use crate::policy::{Actor, Assurance, AuthMethod, Delegator, Sealed};
use crate::protocol::atproto::{HOLD_SERVICE, ServiceToken};
use crate::services::identity::Identity;
use crate::services::identity::accounts::account::AccountRow;
use crate::services::identity::authenticate::invalid_token;
use crate::services::seal;
use crate::types::{Did, Timestamp};

/// How long a used token is remembered after it expires, so that a node with a slow clock still
/// rejects a replay.
const CLOCK_SKEW_MARGIN: Duration = Duration::from_mins(10);

impl Identity {
    pub async fn authenticate_service_token(&self, jwt: &str, method: &str) -> Result<Actor> {
        let token =
            ServiceToken::verify(jwt, &self.hold_audiences().await?, method, self.resolver()?)
                .await?;
        // Reject tokens for a method prefix. Every service behind the gate sees those tokens, and
        // must not be able to call Purser with them.
        if token.is_for_several_methods {
            return Err(refused("here its lxm must be the one method that is called"));
        }
        let actor = self.delegate(token.issuer.clone(), token.expires_at).await?;
        self.spend_service_token(&token).await.map(|()| actor)
    }

    pub(super) async fn hold_audiences(&self) -> Result<[String; 2]> {
        let hold = &self.hold_repo.head().await?.did;
        Ok([hold.to_string(), format!("{hold}{HOLD_SERVICE}")])
    }

    pub(super) async fn spend_service_token(&self, token: &ServiceToken) -> Result<()> {
        let id = token.id()?;
        let mut tx = self.context.store.begin().await?;
        sqlx::query("INSERT INTO spent_service_tokens (mac, expires_at) VALUES ($1, $2) ON CONFLICT DO NOTHING RETURNING mac")
            .bind(self.context.keys.mac("service token", &[token.issuer.as_bytes(), id.as_bytes()]))
            .bind(token.expires_at + CLOCK_SKEW_MARGIN)
            .fetch_optional(tx.db())
            .await?
            .ok_or_else(ServiceToken::replayed)?;
        tx.commit().await
    }

    /// Checks again that a service token has not expired and that its account is still active. The
    /// token itself cannot be presented again, because it is single-use.
    pub async fn recheck_delegator(&self, delegator: &Sealed<Delegator>) -> Result<Actor> {
        self.delegate(delegator.did.clone(), delegator.expires_at).await
    }

    /// Builds the actor for a DID whose service token is already verified. Fails if the token has
    /// expired, or if the DID is linked to an account that is not active.
    async fn delegate(&self, did: Did, expires_at: Timestamp) -> Result<Actor> {
        let account = AccountRow::by_did(self.context.store.reader(), &did).await?;
        if self.context.now() >= expires_at
            || account.as_ref().is_some_and(|account| !account.is_active())
        {
            return Err(invalid_token());
        }
        let account = account.map(|it| (it.id, it.username));
        let assurance = Assurance::for_did(AuthMethod::ServiceKey, self.context.now());
        Ok(Actor::Service(seal(Delegator { did, account, expires_at, assurance })))
    }
}
