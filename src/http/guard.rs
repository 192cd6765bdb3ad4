//! Enforces a route's row: authenticates, limits the rate, and audits whatever is refused.

use std::net::IpAddr;
use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::HeaderMap;
use axum::http::header::AUTHORIZATION;
use axum::http::request::Parts;
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};

use super::client::Client;
use super::dialect::Failure;
use super::route::{Accepts, Spec};
use super::{Web, body, viewer};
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
    request: Request,
    next: Next,
) -> Response {
    let mut caller = Caller { actor: Actor::Anonymous, address: client.address, route };
    let mut response = match admit(&web, &mut caller, request).await {
        Err(error) => error.into_response(),
        Ok(request) if request.method().is_safe() => next.run(request).await,
        // A change runs to its end even if the caller hangs up, so none is left half made.
        Ok(request) => {
            web.tasks().spawn(next.run(request)).await.map_err(Error::from).into_response()
        }
    };
    if let (Some(action), Some(Failure(error))) = (caller.route.action, response.extensions().get())
        && let Some(entry) = refusal(&caller.actor, action, error)
    {
        web.base.audit.count(entry);
    }
    response.extensions_mut().insert(caller);
    response
}

async fn admit(web: &Web, caller: &mut Caller, request: Request) -> Result<Request> {
    let (route, (mut parts, mut body)) = (caller.route.clone(), request.into_parts());
    let authenticated = authenticate(web, route.accepts, &parts).await;
    caller.actor = authenticated.as_ref().map_or(Actor::Anonymous, Actor::clone);
    web.limiter().admit(caller)?;
    check_kind(&authenticated?, route.accepts)?;
    check_query(&route, parts.uri.query())?;

    // A body can be trickled in for days. Unless it is a stream of content, the credential and
    // then the policy are judged once it is all here, so no request outlives a revocation.
    if route.body.is_document() && caller.actor.principal().is_some() {
        body = body::collect(body::limited(web, route.body, body)?).await?.into();
        caller.actor = authenticate(web, route.accepts, &parts).await?;
    }
    parts.extensions.insert(caller.clone());
    Ok(Request::from_parts(parts, body))
}

async fn authenticate(web: &Web, accepts: Accepts, parts: &Parts) -> Result<Actor> {
    match accepts {
        Accepts::Nothing => return Ok(Actor::Anonymous),
        Accepts::ViewerLink => return web.sharing.open_link(viewer::token(parts.uri.path())).await,
        _ => {}
    }
    match (accepts, credential(&parts.headers, "Bearer")?) {
        (Accepts::RegistryTokenOrNone, None) => Ok(Actor::Anonymous),
        (_, None) => Err(Denial::from(Rule::NotSignedIn).into()),
        (Accepts::RegistryToken | Accepts::RegistryTokenOrNone, Some(jwt)) => {
            web.identity.authenticate_registry_token(jwt).await
        }
        (_, Some(bearer)) => web.identity.authenticate(bearer).await,
    }
}

/// A mistyped filter must not pass for an answer about everything. Registry clients add
/// parameters of their own, so only the API is this strict.
fn check_query(route: &Spec, query: Option<&str>) -> Result<()> {
    let is_api = matches!(route.accepts, Accepts::Session | Accepts::SessionOrToken);
    let Some(query) = query.filter(|_| is_api && !route.query.is_empty()) else { return Ok(()) };
    let known: Vec<_> = route.query.iter().map(|parameter| parameter.name.as_str()).collect();
    match form_urlencoded::parse(query.as_bytes()).find(|(name, _)| !known.contains(&&**name)) {
        Some((name, _)) => Err(Error::invalid(format!(
            "unknown parameter `{name}`; there are {}",
            known.join(", ")
        ))),
        None => Ok(()),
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
        (None, code @ (Code::InvalidToken | Code::LinkInvalid | Code::RateLimited)) => {
            Some(Entry::new(actor, action, Outcome::Denied, code.api_name()))
        }
        (None, _) => None,
    }
}
