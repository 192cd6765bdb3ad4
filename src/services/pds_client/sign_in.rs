//! Runs the OAuth flow with a user's PDS, either to sign in or to link a DID to an account.

use serde::{Deserialize, Serialize};
use url::Url;

use super::PdsClient;
use crate::error::{Error, Result};
use crate::platform::audit::{Action, Entry, Outcome};
use crate::platform::config::RegistrationMode;
use crate::platform::store::Tx;
use crate::policy::{
    AccountFacts, Actor, Denial, HoldFacts, JoinFacts, Listener, Permit, Rule, authorize, can,
};
use crate::protocol::atproto::oauth::{Callback, Grant, Pending};
use crate::services::hold::Person;
use crate::services::identity::{
    Account, Identity, ProvenDid, SessionOrigin, SignedIn, not_welcome,
};
use crate::types::{AtIdentifier, random};

/// The browser's request to the OAuth callback. A `state` value is accepted only with the visitor
/// cookie or session that started the flow.
pub struct CallbackRequest<'a> {
    pub actor: &'a Actor,
    pub visitor_cookie: &'a str,
    pub origin: SessionOrigin,
}

pub enum Return {
    SignedIn { signed_in: SignedIn, next: String },
    Linked(Account),
}

#[derive(Serialize, Deserialize)]
struct PendingLogin {
    pending: Pending,
    next: String,
}

impl PdsClient {
    /// Starts a sign-in and returns the authorization URL to redirect the browser to. After signing
    /// in, the browser is sent to `next`.
    pub async fn begin_sign_in(
        &self,
        who: &AtIdentifier,
        visitor_cookie: &str,
        next: &str,
    ) -> Result<Url> {
        self.begin(who, &format!("visitor {visitor_cookie}"), next).await
    }

    pub async fn begin_link(
        &self,
        permit: &Permit<can::ActOnFreshProof>,
        who: &AtIdentifier,
    ) -> Result<Url> {
        self.begin(who, &session_binding(permit.actor()), "").await
    }

    async fn begin(&self, who: &AtIdentifier, browser_binding: &str, next: &str) -> Result<Url> {
        let state = random::text::<20>();
        let (url, pending) = self.oauth()?.begin(who, &state).await?;
        let pending_login = PendingLogin { pending, next: next.to_owned() };
        self.identity
            .store_pending_login(&format!("{browser_binding} {state}"), &pending_login)
            .await?;
        Ok(url)
    }

    /// Handles the OAuth callback. Returns `None` if this browser started no flow with the
    /// callback's `state`.
    pub async fn finish(
        &self,
        callback_request: CallbackRequest<'_>,
        callback: Callback,
    ) -> Result<Option<Return>> {
        let CallbackRequest { actor, visitor_cookie, origin } = callback_request;
        let take = async |browser_binding: String| {
            self.identity.take_pending_login(&format!("{browser_binding} {}", callback.state)).await
        };
        let (PendingLogin { pending, next }, action) =
            match take(format!("visitor {visitor_cookie}")).await? {
                Some(pending_login) => (pending_login, Action::SignIn),
                None => match take(session_binding(actor)).await? {
                    Some(pending_login) => (pending_login, Action::DidLink),
                    None => return Ok(None),
                },
            };
        let mut proven_did = None;
        let outcome = async {
            let grant = self.oauth()?.finish(pending, callback).await?;
            proven_did = Some(grant.did.clone());
            let replaced = self.stored_grant(&grant.did).await?;
            let outcome = match action {
                Action::SignIn => self
                    .sign_in_with_grant(&grant, origin)
                    .await
                    .map(|signed_in| Return::SignedIn { signed_in, next }),
                _ => self.link(&grant, actor).await.map(Return::Linked),
            };
            // Revoke the grant that is not kept (the old grant on success, the new one on failure),
            // so that it does not stay in the user's list of authorized apps.
            if let Some(unused) = if outcome.is_ok() { replaced } else { Some(grant) } {
                self.oauth()?.revoke(&unused).await;
            }
            outcome
        };
        outcome.await.map(Some).inspect_err(|error| {
            let reason =
                error.denial().map_or(error.code().api_name(), |denial| denial.rule.name());
            let entry = Entry::new(actor, action, Outcome::Denied, reason);
            self.context
                .audit
                .record_batched(proven_did.iter().fold(entry, |entry, did| entry.detail(&**did)));
        })
    }

    async fn sign_in_with_grant(&self, grant: &Grant, origin: SessionOrigin) -> Result<SignedIn> {
        let (proven, person) = self.resolve_person(grant).await?;
        let registration_permit = match self.identity.find_by_did(&grant.did).await? {
            Some(_) => None,
            None => {
                let facts = JoinFacts {
                    standing: self.hold.standing_of(person).await?,
                    registration_is_open: self.context.settings.registration_mode
                        == RegistrationMode::Open,
                };
                let refusal = |denial: Denial| match denial.rule {
                    Rule::NotCrew => not_welcome(&grant.did),
                    _ => denial.into(),
                };
                Some(authorize(&Actor::Anonymous, facts, self.context.now()).map_err(refusal)?)
            }
        };
        self.identity
            .sign_in_by_did(
                self.begin_with_grant(grant).await?,
                &proven,
                registration_permit,
                origin,
            )
            .await
    }

    async fn link(&self, grant: &Grant, actor: &Actor) -> Result<Account> {
        let (account_id, now) = (actor.account_id().cloned(), self.context.now());
        let (proven, person) = self.resolve_person(grant).await?;
        if actor.did() != Some(&grant.did) {
            let standing =
                self.hold.standing_of(Person { account_id: account_id.clone(), ..person }).await?;
            authorize::<can::ChangeDid>(
                actor,
                HoldFacts { standing, listener: Listener::Public },
                now,
            )?;
        }
        let account_id = account_id.ok_or_else(|| Error::internal("a link without an account"))?;
        let permit = authorize(actor, AccountFacts { account_id }, now)?;
        self.identity.link_did(self.begin_with_grant(grant).await?, &permit, &proven).await
    }

    async fn resolve_person(&self, grant: &Grant) -> Result<(ProvenDid, Person)> {
        let did = &grant.did;
        let handle = self.identity.resolver()?.handle_of(did).await;
        let proven = ProvenDid::new(grant, handle.verified().cloned());
        Ok((proven, Person { account_id: None, did: Some(did.clone()), handle }))
    }

    /// Begins a transaction that locks the DID and stores the grant. The caller must commit.
    async fn begin_with_grant(&self, grant: &Grant) -> Result<Tx> {
        let mut tx = self.context.store.begin().await?;
        Identity::lock_did(&mut tx, &grant.did).await?;
        self.store_grant(&mut tx, grant).await?;
        Ok(tx)
    }
}

fn session_binding(actor: &Actor) -> String {
    format!("session {}", actor.session_id().map_or("none", |id| id))
}
