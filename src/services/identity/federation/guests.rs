//! Resolves a JWT presented at the gate to a guest [`Actor`]. The JWT may be signed by Purser, by a
//! trusted issuer, or by a DID (an ATProto service token).

use std::sync::Arc;

use crate::error::Result;
use crate::platform::jose::{Jwt, TokenKind, refused};
use crate::platform::store::Topic;
use crate::policy::{Actor, Guest, Sealed};
use crate::protocol::jwt::{self, Presented};
use crate::services::identity::Identity;
use crate::services::identity::accounts::account::AccountRow;
use crate::services::identity::authenticate::{Lookup, invalid_token};
use crate::services::identity::secret::Hash;
use crate::services::seal;
use crate::types::Timestamp;

/// The cached result of verifying a guest's JWT.
#[derive(Clone)]
pub(in crate::services::identity) struct VerifiedGuest {
    guest: Sealed<Guest>,
    expires_at: Timestamp,
    bound_to: Option<Arc<str>>,
    pub weight: usize,
}

impl Identity {
    /// Authenticates a JWT at the gate. Any anonymous caller can trigger a DID lookup by sending a
    /// service token, so `may_resolve` is called first and can apply a rate limit.
    pub async fn authenticate_guest(
        &self,
        presented: Presented<'_>,
        may_resolve: impl FnOnce() -> Result<()>,
    ) -> Result<Actor> {
        let Some(verified) = self.verify_guest_cached(presented.token).await? else {
            may_resolve()?;
            return Box::pin(self.authenticate_service_guest(presented)).await;
        };
        presented.check_binding(
            verified.bound_to.as_deref(),
            &self.dpop_replays,
            self.context.now(),
        )?;
        Ok(Actor::Guest(verified.guest))
    }

    /// Authenticates a gate JWT that Purser issued. Rejects JWTs from any other issuer.
    pub async fn authenticate_jwt(&self, token: &str) -> Result<Actor> {
        let own = self.verify_guest_cached(token).await?.filter(|it| it.guest.session.is_some());
        own.map(|it| Actor::Guest(it.guest)).ok_or_else(invalid_token)
    }

    /// Verifies a JWT, using the cache. Returns `None` for a service token, which the caller must
    /// verify on every request.
    async fn verify_guest_cached(&self, token: &str) -> Result<Option<VerifiedGuest>> {
        // The cache key includes the current minute, so a token stops working within a minute of
        // Purser learning that the issuer withdrew its signing key.
        let key = (Hash::of(token), self.context.clock.monotonic().as_secs() / 60);
        let verified = self.guests.get(key, &[Topic::ACCESS], || self.verify_guest(token)).await?;
        verified
            .iter()
            .try_for_each(|it| jwt::check_unexpired(it.expires_at, self.context.now()))?;
        Ok(verified)
    }

    async fn verify_guest(&self, token: &str) -> Result<Option<VerifiedGuest>> {
        let (jwt, origin) = (Jwt::parse(token)?, self.context.settings.public_origin().to_string());
        // Never check Purser's own JWTs as if they came from a trusted issuer, because that check
        // would not notice a revoked session.
        let (guest, expires_at) = if (TokenKind::Session { origin: &origin }).is_claimed_by(&jwt) {
            (self.own_guest(&jwt, &origin).await?, jwt.check_valid_now(self.context.now())?)
        } else if jwt.is_self_signed() {
            return Ok(None);
        } else {
            let (_, expires_at) = self.issuers.verify(&jwt).await?;
            (self.with_account(jwt.guest(Some(jwt.did()?))).await?, expires_at)
        };
        let (guest, bound_to) = (seal(guest), jwt.bound_to()?.map(Into::into));
        Ok(Some(VerifiedGuest { guest, expires_at, bound_to, weight: 2 * token.len() }))
    }

    async fn own_guest(&self, jwt: &Jwt<'_>, origin: &str) -> Result<Guest> {
        if !self.has_signed(jwt).await? || !jwt.is_for(origin) {
            return Err(refused("this server has not signed it, or has changed its key"));
        }
        let family = jwt.text("sid").and_then(|id| id.parse().ok()).ok_or_else(invalid_token)?;
        let session = self.principal(Lookup::Family(family)).await?;
        let names = [Some(&*session.account_id), session.did.as_deref()];
        if jwt.text("sub").is_none_or(|sub| !names.contains(&Some(sub))) {
            return Err(invalid_token());
        }
        Ok(Guest {
            did: session.did.clone(),
            account: Some((session.account_id.clone(), session.username.clone())),
            roles: session.roles.clone(),
            scopes: Some(jwt.scopes()),
            assurance: session.assurance,
            session: Some(session),
        })
    }

    /// Authenticates a service token at the gate. A token for a single method can be used once. A
    /// token for a method prefix is meant for many calls and can be reused.
    async fn authenticate_service_guest(&self, presented: Presented<'_>) -> Result<Actor> {
        let audiences = match &self.context.settings.gate.service_audiences {
            none if none.is_empty() && self.resolver.is_some() => {
                self.hold_audiences().await?.into()
            }
            listed => listed.clone(),
        };
        let token = presented.as_service_token(&audiences, self.resolver.as_deref()).await?;
        let guest =
            self.with_account(jwt::self_signed(token.issuer.clone(), self.context.now())).await?;
        if !token.is_for_several_methods {
            self.spend_service_token(&token).await?;
        }
        Ok(Actor::Guest(seal(guest)))
    }

    /// If the guest's DID is linked to an account, adds that account and its gate roles to the
    /// guest. Fails if the account is not active.
    async fn with_account(&self, guest: Guest) -> Result<Guest> {
        let Some(did) = &guest.did else { return Ok(guest) };
        match AccountRow::by_did(self.context.store.reader(), did).await? {
            None => Ok(guest),
            Some(account) if !account.is_active() => Err(refused("its account here is not active")),
            Some(AccountRow { id, username, gate_roles, .. }) => {
                Ok(Guest { account: Some((id, username)), roles: gate_roles, ..guest })
            }
        }
    }
}
