//! Enforces a route's row: authenticates, limits the rate, and audits whatever is refused.

use std::net::IpAddr;
use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::HeaderMap;
use axum::http::header::AUTHORIZATION;
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};

use super::Web;
use super::client::Client;
use super::dialect::Failure;
use super::route::{Accepts, Spec};
use crate::audit::{Action, Entry, Outcome};
use crate::error::{Code, Error, Result};
use crate::policy::{Actor, Denial, Rule};

/// Who is calling which route. Every handler can extract it.
#[derive(Clone)]
pub struct Caller {
    pub actor: Actor,
    pub address: IpAddr,
    pub route: Arc<Spec>,
}

pub async fn guard(
    State((web, route)): State<(Web, Arc<Spec>)>,
    axum::Extension(client): axum::Extension<Client>,
    mut request: Request,
    next: Next,
) -> Response {
    let (actor, authenticated) = match authenticate(&web, route.accepts, request.headers()).await {
        Ok(actor) => (actor.clone(), check_kind(&actor, route.accepts)),
        Err(error) => (Actor::Anonymous, Err(error)),
    };
    let caller = Caller { actor, address: client.address, route };
    request.extensions_mut().insert(caller.clone());

    let mut response = match web.limiter().admit(&caller).and(authenticated) {
        Err(error) => error.into_response(),
        Ok(()) if request.method().is_safe() => next.run(request).await,
        // A change runs to its end even if the caller hangs up, so none is left half made.
        Ok(()) => web.tasks().spawn(next.run(request)).await.map_err(Error::from).into_response(),
    };
    if let (Some(action), Some(Failure(error))) = (caller.route.action, response.extensions().get())
        && let Some(entry) = refusal(&caller.actor, action, error)
    {
        web.base.audit.count(entry);
    }
    response.extensions_mut().insert(caller);
    response
}

async fn authenticate(web: &Web, accepts: Accepts, headers: &HeaderMap) -> Result<Actor> {
    if accepts == Accepts::Nothing {
        return Ok(Actor::Anonymous);
    }
    match (accepts, credential(headers, "Bearer")?) {
        (Accepts::RegistryTokenOrNone, None) => Ok(Actor::Anonymous),
        (_, None) => Err(Denial::from(Rule::NotSignedIn).into()),
        (Accepts::RegistryToken | Accepts::RegistryTokenOrNone, Some(jwt)) => {
            web.identity.authenticate_registry_token(jwt).await
        }
        (_, Some(bearer)) => web.identity.authenticate(bearer).await,
    }
}

fn check_kind(actor: &Actor, accepts: Accepts) -> Result<()> {
    if accepts == Accepts::Session && actor.session_id().is_none() {
        return Err(Denial::from(Rule::SessionRequired).into());
    }
    Ok(())
}

/// What follows `scheme` in the `Authorization` header. Anything else there is an error, so that
/// a credential is never silently ignored.
pub fn credential<'a>(headers: &'a HeaderMap, scheme: &str) -> Result<Option<&'a str>> {
    let mut values = headers.get_all(AUTHORIZATION).iter();
    let Some(value) = values.next() else { return Ok(None) };
    match value.to_str().ok().and_then(|text| text.split_once(' ')) {
        Some((found, rest)) if found.eq_ignore_ascii_case(scheme) && values.next().is_none() => {
            Ok(Some(rest.trim()))
        }
        _ => {
            let message =
                format!("this route takes one header of the form Authorization: {scheme} …");
            Err(Error::new(Code::InvalidToken, message))
        }
    }
}

fn refusal(actor: &Actor, action: Action, error: &Error) -> Option<Entry> {
    match (error.denial(), error.code()) {
        // Every registry client begins by being challenged.
        (_, Code::AuthenticationRequired) if action == Action::RegistryPing => None,
        (Some(denial), _) => Some(Entry::denied(actor, action, denial)),
        (None, code @ (Code::InvalidToken | Code::RateLimited)) => {
            Some(Entry::new(actor, action, Outcome::Denied, code.api_name()))
        }
        (None, _) => None,
    }
}
