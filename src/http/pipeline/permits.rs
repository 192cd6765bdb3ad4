//! The [`Permit`] extractor. It loads the facts and runs the policy before the handler's body is
//! parsed.

use axum::extract::FromRequestParts;
use axum::http::request::Parts;

use super::Web;
use super::extract::{Path, caller, path_part};
use crate::error::{Error, Result};
use crate::policy::{
    Ability, AccountFacts, Actor, Denial, HoldFacts, IncidentFacts, Permit, RepositoryFacts,
    ResourceFacts, Rule, Server, TeamFacts, authorize,
};
use crate::services::sharing::Part;
use crate::types::IncidentId;

/// Policy facts that can be loaded from a request's path and listener alone.
pub trait FactsFromRequest: Sized {
    fn permit<A: Ability<Facts = Self>>(
        web: &Web,
        actor: &Actor,
        parts: &mut Parts,
    ) -> impl Future<Output = Result<Permit<A>>> + Send;
}

impl<A: Ability<Facts: FactsFromRequest>> FromRequestParts<Web> for Permit<A> {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, web: &Web) -> Result<Self> {
        let actor = caller(&parts.extensions)?.actor.clone();
        A::Facts::permit(web, &actor, parts).await
    }
}

/// These methods give a handler a second permit, besides the one in its arguments. Handlers do not call
/// `authorize` themselves, because they could then make up the facts.
impl Web {
    pub fn permit<A: Ability<Facts = Server>>(&self, actor: &Actor) -> Result<Permit<A>> {
        Ok(authorize(actor, Server, self.now())?)
    }

    pub fn permit_on_own_account<A: Ability<Facts = AccountFacts>>(
        &self,
        actor: &Actor,
    ) -> Result<Permit<A>> {
        let account_id = actor.account_id().ok_or(Denial::from(Rule::NotSignedIn))?.clone();
        Ok(authorize(actor, AccountFacts { account_id }, self.now())?)
    }
}

impl FactsFromRequest for Server {
    async fn permit<A: Ability<Facts = Self>>(
        web: &Web,
        actor: &Actor,
        _: &mut Parts,
    ) -> Result<Permit<A>> {
        web.permit(actor)
    }
}

/// Uses the account in the path, or else the caller's own account.
impl FactsFromRequest for AccountFacts {
    async fn permit<A: Ability<Facts = Self>>(
        web: &Web,
        actor: &Actor,
        parts: &mut Parts,
    ) -> Result<Permit<A>> {
        let named = path_part(parts)
            .await?
            .or_else(|| actor.own_principal().map(|it| it.account_id.clone()));
        let account_id = named.ok_or(Denial::from(Rule::NotSignedIn))?;
        Ok(authorize(actor, Self { account_id }, web.now())?)
    }
}

impl FactsFromRequest for HoldFacts {
    async fn permit<A: Ability<Facts = Self>>(
        web: &Web,
        actor: &Actor,
        _: &mut Parts,
    ) -> Result<Permit<A>> {
        web.hold.authorize_on_hold(actor, web.listener()).await
    }
}

impl FactsFromRequest for TeamFacts {
    async fn permit<A: Ability<Facts = Self>>(
        web: &Web,
        actor: &Actor,
        parts: &mut Parts,
    ) -> Result<Permit<A>> {
        let browse = web.hold.authorize_on_hold(actor, web.listener()).await?;
        let Path(name) = Path::from_request_parts(parts, web).await?;
        web.hold.authorize_on_team(&browse, name).await
    }
}

impl FactsFromRequest for ResourceFacts {
    async fn permit<A: Ability<Facts = Self>>(
        web: &Web,
        actor: &Actor,
        parts: &mut Parts,
    ) -> Result<Permit<A>> {
        let Path(id) = Path::from_request_parts(parts, web).await?;
        Ok(authorize(actor, web.gate.resource_facts(id).await?, web.now())?)
    }
}

/// Finds the repository by name on registry routes, and by ID on API routes and in forms.
impl FactsFromRequest for RepositoryFacts {
    async fn permit<A: Ability<Facts = Self>>(
        web: &Web,
        actor: &Actor,
        parts: &mut Parts,
    ) -> Result<Permit<A>> {
        match path_part(parts).await? {
            Some(name) => web.hold.authorize(actor, name).await,
            None => {
                let Path(id) = Path::from_request_parts(parts, web).await?;
                web.hold.authorize_by_id(actor, web.listener(), &id).await
            }
        }
    }
}

/// Includes the stream ID if the path has one.
impl FactsFromRequest for IncidentFacts {
    async fn permit<A: Ability<Facts = Self>>(
        web: &Web,
        actor: &Actor,
        parts: &mut Parts,
    ) -> Result<Permit<A>> {
        let id = incident_id(web, actor, parts).await?;

        let facts = match caller(&parts.extensions)?.route.is_for_trusted_contact {
            true => web.sharing.contact_facts(actor, id).await?,
            false => web.evidence.facts(id).await?,
        };
        Ok(authorize(actor, Self { stream_id: path_part(parts).await?, ..facts }, web.now())?)
    }
}

async fn incident_id(web: &Web, actor: &Actor, parts: &mut Parts) -> Result<IncidentId> {
    if let Actor::Viewer(link) = actor {
        return Ok(link.incident_id.clone());
    }
    let part = (path_part(parts).await?.map(Part::Grant))
        .or(path_part(parts).await?.map(Part::WrappedKey))
        .or(path_part(parts).await?.map(Part::Link));
    match part {
        Some(part) => web.sharing.incident_of(&part).await,
        None => Ok(Path::from_request_parts(parts, web).await?.0),
    }
}
