//! From a JWT at the gate to an [`Actor`]: Purser's own, a trusted issuer's, or a service's.

use std::sync::Arc;

use crate::error::Result;
use crate::platform::store::Topic;
use crate::policy::{Actor, Guest};
use crate::protocol::jwt::{self, Jwt, Presented, refused};
use crate::services::identity::Identity;
use crate::services::identity::accounts::account::AccountRow;
use crate::services::identity::authenticate::{Lookup, invalid_token};
use crate::services::identity::secret::Hash;
use crate::types::Timestamp;

/// A token whose signature has been checked.
#[derive(Clone)]
pub(in crate::services::identity) struct Admitted {
    guest: Arc<Guest>,
    expires_at: Timestamp,
    bound_to: Option<Arc<str>>,
    pub weight: usize,
}

impl Identity {
    /// `may_resolve` is asked before a service's DID is looked up, which anyone can cause.
    pub async fn authenticate_guest(
        &self,
        presented: Presented<'_>,
        may_resolve: impl FnOnce() -> Result<()>,
    ) -> Result<Actor> {
        let Some(admitted) = self.admit(presented.token).await? else {
            may_resolve()?;
            return Box::pin(self.admit_service(presented)).await;
        };
        presented.check_binding(admitted.bound_to.as_deref(), &self.proofs, self.context.now())?;
        Ok(Actor::Guest(admitted.guest))
    }

    /// Takes only Purser's own.
    pub async fn authenticate_jwt(&self, token: &str) -> Result<Actor> {
        let own = self.admit(token).await?.filter(|it| it.guest.session.is_some());
        own.map(|it| Actor::Guest(it.guest)).ok_or_else(invalid_token)
    }

    /// `None` for a service's, which is judged afresh for each request.
    async fn admit(&self, token: &str) -> Result<Option<Admitted>> {
        // The minute is part of the key, so that a key which its issuer has withdrawn stops counting.
        let key = (Hash::of(token), self.context.clock.monotonic().as_secs() / 60);
        let admitted = self.guests.get(key, &[Topic::ACCESS], || self.check_jwt(token)).await?;
        admitted
            .iter()
            .try_for_each(|it| jwt::check_unexpired(it.expires_at, self.context.now()))?;
        Ok(admitted)
    }

    async fn check_jwt(&self, token: &str) -> Result<Option<Admitted>> {
        let (jwt, origin) = (Jwt::parse(token)?, self.context.settings.public_origin().to_string());
        // One of Purser's own is never passed on to an issuer, who would not know that it was revoked.
        let (guest, expires_at) = if jwt.text("iss") == Some(&origin) && jwt.claim("sid").is_some()
        {
            (self.own_guest(&jwt, &origin).await?, jwt.check_in_force(self.context.now())?)
        } else if jwt.is_self_signed() {
            return Ok(None);
        } else {
            let (_, expires_at) = self.issuers.verify(&jwt).await?;
            (self.with_account(jwt.guest(Some(jwt.did()?))).await?, expires_at)
        };
        let (guest, bound_to) = (Arc::new(guest), jwt.bound_to()?.map(Into::into));
        Ok(Some(Admitted { guest, expires_at, bound_to, weight: 2 * token.len() }))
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

    /// One for a single method is good once. One for a prefix is made for many calls.
    async fn admit_service(&self, presented: Presented<'_>) -> Result<Actor> {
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
        Ok(Actor::Guest(Arc::new(guest)))
    }

    /// A DID that has an account here has that account's roles, and acts only while it is active.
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
