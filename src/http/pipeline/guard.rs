//! Enforces a route's spec: authenticates the caller, applies the rate and concurrency limits,
//! checks for CSRF, and audits denials.

use std::net::IpAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use axum::body::{Body, HttpBody};
use axum::extract::Request;
use axum::http::Method;
use axum::http::header::{AUTHORIZATION, COOKIE};
use axum::http::request::Parts;

use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use futures_util::future::BoxFuture;

use super::Web;
use super::body::{self, Whole};
use super::cookies::{Cookie, Jar};
use super::credentials::authenticate;
use super::errors::Failure;
use super::fields::Fields;
use super::peer::Client;
use super::route::{Accepts, BodyKind, BoxedHandler, Spec};
use super::{csrf, submissions};
use crate::error::{Code, Error, Result};
use crate::platform::audit::{Action, Entry, Outcome};
use crate::platform::concurrency::Slot;
use crate::platform::store::OUTAGE_TIMEOUT;
use crate::policy::{Actor, Carrier, Denial, Rule, Server, authorize, can};
use crate::types::random;

/// The caller and the route being called. Every handler can extract this.
#[derive(Clone)]
pub struct Caller {
    pub actor: Actor,
    pub address: IpAddr,
    pub route: Arc<Spec>,
    /// The fields of a submitted page form, set after its CSRF token has been checked.
    pub form: Option<Arc<Fields>>,
}

pub async fn guard(
    web: Web,
    route: Arc<Spec>,
    handler: BoxedHandler,
    request: Request,
) -> Response {
    let Some(&Client { address, .. }) = request.extensions().get() else {
        return Error::internal("a request reached the guard without a client address")
            .into_response();
    };
    let mut caller = Caller { actor: Actor::Anonymous, address, route, form: None };
    let (mut parts, body) = request.into_parts();
    let new_cookies = [Cookie::Visitor, Cookie::Device]
        .map(|cookie| add_random_cookie(&web, &caller.route, &mut parts, cookie));
    let mut response = match admit(&web, &mut caller, parts, body).await {
        Ok((request, slot)) => {
            let form = caller.form.as_ref().map(|fields| (request.uri().clone(), fields));
            let mut handling = (handler.call)(request, web.clone());
            if let Some((uri, fields)) = form {
                handling = submissions::once(&web, &uri.to_string(), fields, handling);
            }
            run(&web, &caller.route, handling, slot).await.into_response()
        }
        Err(error) => error.into_response(),
    };
    if let (Some(action), Some(Failure(error))) = (caller.route.action, response.extensions().get())
        && let Some(entry) = denial_entry(&caller.actor, action, error)
    {
        web.audit().record_batched(entry);
    }
    // Listing writes no audit entry, but the access review must still show that the access token
    // was used.
    if caller.route.accepts == Accepts::SessionOrToken
        && caller.route.method.is_safe()
        && caller.actor.token_id().is_some()
    {
        web.audit().record_batched(Entry::new(
            &caller.actor,
            Action::TokenUse,
            Outcome::Allowed,
            "read",
        ));
    }
    for (jar, cookie, value) in new_cookies.into_iter().flatten() {
        jar.set(&mut response, cookie, &value);
    }
    response.extensions_mut().insert(caller);
    response
}

async fn run(
    web: &Web,
    route: &Spec,
    handling: BoxFuture<'static, Response>,
    slot: Slot,
) -> Result<Response> {
    let store = &web.context().store;
    if route.action.is_none() {
        return Ok(handling.await);
    }
    if route.method.is_safe() {
        return store.unless_down(Duration::ZERO, handling).await;
    }
    // Run a change in its own task, so that a client disconnect cannot leave it half done.
    let change = web.tasks().spawn({
        let store = store.clone();
        async move {
            let _held_until_done = slot;
            store.unless_down(OUTAGE_TIMEOUT, handling).await
        }
    });
    match route.body {
        // Uploads need the database only when they finish, and an outage may be over by then.
        BodyKind::Blob | BodyKind::Chunk => change.await?,
        _ => store.unless_down(Duration::ZERO, change).await??,
    }
}

/// On a page that comes before sign-in, creates `cookie` if the request lacks it. The cookie is added to
/// the request too, so that the page's CSRF tokens and a new session can be bound to it.
fn add_random_cookie(
    web: &Web,
    route: &Spec,
    parts: &mut Parts,
    cookie: Cookie,
) -> Option<(Jar, Cookie, String)> {
    let jar = (route.accepts == Accepts::CookieOrNone).then(|| Jar::of(web, parts))?;
    let value = jar.get(cookie).is_none().then(random::text::<20>)?;
    parts.headers.append(COOKIE, jar.pair(cookie, &value).ok()?);
    Some((jar, cookie, value))
}

async fn admit(
    web: &Web,
    caller: &mut Caller,
    mut parts: Parts,
    mut body: Body,
) -> Result<(Request, Slot)> {
    let route = caller.route.clone();
    let mut slot = web.acquire_slot(caller).await?;
    let authenticated = identify(web, &route, &parts).await;
    caller.actor = authenticated.as_ref().map_or(Actor::Anonymous, Actor::clone);
    web.limiter().admit(caller)?;
    check_credential_kind(&authenticated?, route.accepts)?;
    check_query(&route, parts.uri.query())?;

    let mut document = Bytes::new();
    let can_be_revoked =
        matches!(caller.actor, Actor::Service(_)) || caller.actor.own_principal().is_some();
    if route.body != BodyKind::None {
        // Release the slot while reading the body, so a slow client cannot hold it. Uploads use a
        // separate pool.
        drop(slot);
        let upload =
            web.acquire_upload_slot(caller, parts.version, body.size_hint().exact()).await?;
        if route.body.is_document() && (can_be_revoked || route.body != BodyKind::Manifest) {
            document = body::collect(web, caller, body).await?;
            parts.extensions.insert(Whole(document.clone()));
            body = Body::empty();
        }
        slot = match upload {
            Some(upload) => upload,
            None => web.acquire_slot(caller).await?,
        };
    }
    // A client can take days to send a body, so authenticate again once it has arrived, before the
    // policy runs. Otherwise a request could outlive a revocation. Streamed bodies are exempt.
    if route.body.is_document() && (route.is_page || can_be_revoked) {
        caller.actor = match &caller.actor {
            // A service token is single-use, so recheck the delegator instead of the token.
            Actor::Service(delegator) => web.identity.recheck_delegator(delegator).await?,
            _ => identify(web, &route, &parts).await?,
        };
    }
    if !parts.method.is_safe() {
        caller.form = check_csrf(web, caller, &parts, &document)?;
    }
    if route.requires_step_up(web.listener()) {
        authorize::<can::ActSensitively>(&caller.actor, Server, web.now())?;
    }
    parts.extensions.insert(caller.clone());
    Ok((Request::from_parts(parts, body), slot))
}

async fn identify(web: &Web, route: &Spec, parts: &Parts) -> Result<Actor> {
    let store = &web.context().store;
    // Pin the future here, so that every request's future stores one copy of it instead of two.
    let identifying = pin!(async {
        if route.action.is_some() {
            store.check_reachable()?;
            // The caller's previous request may have gone to another node, and this request must
            // see its changes.
            if web.settings().may_have_peers() {
                Box::pin(store.confirm_caches()).await?;
            }
        }
        authenticate(web, route.accepts, parts).await
    });
    store.unless_down(Duration::ZERO, identifying).await?
}

/// Runs the CSRF checks that apply to the request. For a page's form, returns the form's fields.
fn check_csrf(
    web: &Web,
    caller: &Caller,
    parts: &Parts,
    body: &[u8],
) -> Result<Option<Arc<Fields>>> {
    if caller.route.is_page {
        let bound_to: &[_] = match caller.route.accepts {
            Accepts::CookieOrNone => &[Cookie::Session, Cookie::Visitor],
            _ => &[Cookie::Session],
        };
        let fields = Fields::parse(body);
        csrf::check_form(
            web,
            &Jar::of(web, parts),
            &parts.headers,
            bound_to,
            fields.get(csrf::FIELD),
        )?;
        return Ok(Some(Arc::new(fields)));
    }
    if caller.actor.carrier().is_some_and(|carrier| carrier != Carrier::Bearer) {
        csrf::check_header(web, &Jar::of(web, parts), &parts.headers)?;
        if matches!(caller.route.body, BodyKind::Json | BodyKind::LargeJson) && !body.is_empty() {
            csrf::check_json(&parts.headers)?;
        }
    }
    // The JWT cookie has no CSRF token, so require a JSON content type, which a form cannot send.
    // Other methods need no check, because POST is the only unsafe method that a form can use.
    let is_by_jwt_cookie =
        matches!(caller.actor, Actor::Guest(_)) && !parts.headers.contains_key(AUTHORIZATION);
    if is_by_jwt_cookie && parts.method == Method::POST {
        csrf::check_json(&parts.headers)?;
    }
    Ok(None)
}

/// Rejects unknown query parameters, so that a mistyped filter does not silently return everything.
/// Only the API is this strict, because registry clients add their own parameters.
fn check_query(route: &Spec, query: Option<&str>) -> Result<()> {
    let is_api =
        matches!(route.accepts, Accepts::Session | Accepts::SessionOrToken | Accepts::SessionOrJwt);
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

fn check_credential_kind(actor: &Actor, accepts: Accepts) -> Result<()> {
    let takes_no_token = matches!(
        accepts,
        Accepts::Session | Accepts::SessionOrJwt | Accepts::Service | Accepts::ServiceOrNone
    );
    if takes_no_token && actor.token_id().is_some() {
        return Err(Denial::from(Rule::SessionRequired).into());
    }
    Ok(())
}

/// Returns the audit entry for a denied request, or `None` if the error is not audited.
pub fn denial_entry(actor: &Actor, action: Action, error: &Error) -> Option<Entry> {
    match (error.denial(), error.code()) {
        // Not audited, because every registry client starts with an unauthenticated ping.
        (_, Code::AuthenticationRequired) if action == Action::RegistryPing => None,
        (Some(denial), _) => Some(Entry::denied(actor, action, denial)),
        (
            None,
            code @ (Code::InvalidToken
            | Code::LinkInvalid
            | Code::RateLimited
            | Code::CsrfRequired
            | Code::OAuthStateInvalid
            | Code::OverQuota
            | Code::AmbiguousCredentials
            | Code::UserCodeInvalid),
        ) => Some(Entry::new(actor, action, Outcome::Denied, code.api_name())),
        (None, _) => None,
    }
}
