//! Authenticates a request, using only the kinds of credential that its route accepts.

use axum::http::HeaderMap;
use axum::http::header::AUTHORIZATION;
use axum::http::request::Parts;

use super::Web;
use super::cookies::{Cookie, Jar};
use super::peer::Client;
use super::route::Accepts;
use super::target::{forwarded_target, own_target, single_header};
use crate::error::{Code, Error, Result};
use crate::platform::jose;
use crate::policy::{Actor, Carrier, Denial, Listener, Rule, Target};
use crate::protocol::jwt::Presented;

pub async fn authenticate(web: &Web, accepts: Accepts, parts: &Parts) -> Result<Actor> {
    let actor = identify(web, accepts, parts).await?;
    // Skip the network check. A bearer session authenticates on the public listener, and reaching
    // the private listener through a tunnel must not count as a change of network.
    if web.listener() == Listener::Private && actor.carrier() == Some(Carrier::Bearer) {
        return Ok(actor);
    }
    Ok(web
        .identity
        .check_network(actor, parts.extensions.get().map(|client: &Client| client.address)))
}

async fn identify(web: &Web, accepts: Accepts, parts: &Parts) -> Result<Actor> {
    let bearer = credential(&parts.headers, "Bearer");
    match accepts {
        Accepts::Nothing => Ok(Actor::Anonymous),
        Accepts::ViewerLink => Box::pin(web.sharing.open_link(link_token(parts.uri.path()))).await,
        Accepts::RegistryToken | Accepts::RegistryTokenOrNone => match bearer? {
            Some(jwt) => web.identity.authenticate_registry_token(jwt).await,
            None if accepts == Accepts::RegistryTokenOrNone => Ok(Actor::Anonymous),
            None => Err(not_signed_in()),
        },
        Accepts::Session | Accepts::SessionOrToken => {
            // Only a host command can construct this actor, and only `InProcess` attaches it.
            if let Some(host @ Actor::Host(_)) = parts.extensions.get() {
                return Ok(host.clone());
            }
            let jar = Jar::of(web, parts);
            match bearer? {
                Some(_) if jar.get(Cookie::Session).is_some() => Err(ambiguous()),
                Some(bearer) => web.identity.authenticate(bearer).await,
                None if jar.get(Cookie::Session).is_some() => by_cookie(web, &jar).await,
                None => {
                    by_certificate(web, parts.extensions.get()).await?.ok_or_else(not_signed_in)
                }
            }
        }
        Accepts::Service | Accepts::ServiceOrNone => {
            let has_cookie = Jar::of(web, parts).get(Cookie::Session).is_some();
            match bearer? {
                None if accepts == Accepts::ServiceOrNone && !has_cookie => Ok(Actor::Anonymous),
                Some(jwt) if jwt.contains('.') && !has_cookie => {
                    Box::pin(by_service_token(web, parts, jwt)).await
                }
                _ => Box::pin(identify(web, Accepts::Session, parts)).await,
            }
        }
        Accepts::SessionOrJwt => {
            let jar = Jar::of(web, parts);
            let jwt = bearer?.or(jar.get(Cookie::Jwt)).filter(|it| it.contains('.'));
            match jwt.filter(|_| jar.get(Cookie::Session).is_none()) {
                Some(jwt) => Box::pin(web.identity.authenticate_jwt(jwt)).await,
                None => Box::pin(identify(web, Accepts::Session, parts)).await,
            }
        }
        Accepts::Gate => Box::pin(identify_for_gate(web, parts, own_target(parts))).await,
        Accepts::Forwarded => {
            let target = forwarded_target(&parts.headers);
            let is_open = || {
                let demands = target.demands(&web.settings().gate.routes);
                demands.is_ok_and(|all| all.iter().all(|demand| demand.rules.is_none()))
            };
            // On an open route, ignore an invalid credential. It may be meant for the service
            // behind the gate.
            Box::pin(identify_for_gate(web, parts, target))
                .await
                .or_else(|error| is_open().then_some(Actor::Anonymous).ok_or(error))
        }
        // Schemes other than Bearer are ignored, because a proxy in front of the pages may have its
        // own authentication.
        Accepts::Cookie | Accepts::CookieOrNone => {
            let jar = Jar::of(web, parts);
            if matches!(bearer, Ok(Some(_))) && jar.get(Cookie::Session).is_some() {
                return Err(ambiguous());
            }
            match by_cookie(web, &jar).await {
                Err(error) if accepts == Accepts::CookieOrNone && error.code().status() == 401 => {
                    Ok(Actor::Anonymous)
                }
                result => result,
            }
        }
    }
}

/// The `Authorization` header takes precedence over cookies, because a browser sends cookies even
/// when a script means to use another credential.
async fn identify_for_gate(web: &Web, parts: &Parts, target: Target<'_>) -> Result<Actor> {
    match presented(&parts.headers, target)? {
        Some(jwt) if jwt.token.contains('.') => {
            web.identity.authenticate_guest(jwt, || limit_service_tokens(web, parts)).await
        }
        Some(opaque) => web.identity.authenticate(opaque.token).await,
        None => {
            let jar = Jar::of(web, parts);
            match (by_cookie(web, &jar).await, jar.get(Cookie::Jwt)) {
                (Err(_), Some(jwt)) => web.identity.authenticate_jwt(jwt).await,
                (by_session, _) => by_session,
            }
        }
    }
}

/// Returns the token in the `Authorization` header, under the Bearer or the DPoP scheme.
pub fn presented<'a>(headers: &'a HeaderMap, target: Target<'a>) -> Result<Option<Presented<'a>>> {
    let (token, proof) = match credential(headers, "Bearer") {
        Ok(token) => (token, None),
        Err(error) => {
            let token = credential(headers, "DPoP").map_err(|_| error)?;
            let missing = || jose::refused("under DPoP, it needs one DPoP header");
            (token, Some(single_header(headers, "dpop").ok_or_else(missing)?))
        }
    };
    Ok(token.map(|token| Presented { token, proof, target }))
}

/// Returns the token in a viewer link's path, which is the path's second segment.
pub fn link_token(path: &str) -> &str {
    path.split('/').nth(2).unwrap_or_default()
}

async fn by_service_token(web: &Web, parts: &Parts, jwt: &str) -> Result<Actor> {
    limit_service_tokens(web, parts)?;
    let method = parts.uri.path().trim_start_matches("/xrpc/");
    web.identity.authenticate_service_token(jwt, method).await
}

/// Applies the per-address rate limit for service tokens. The embedded middleware may not know the
/// client's address, in which case all callers share one limit.
fn limit_service_tokens(web: &Web, parts: &Parts) -> Result<()> {
    let address = parts.extensions.get().map(|client: &Client| client.address);
    web.limiter().admit_service_token(address.unwrap_or(std::net::Ipv4Addr::UNSPECIFIED.into()))
}

pub async fn by_certificate(web: &Web, client: Option<&Client>) -> Result<Option<Actor>> {
    match client.and_then(|client| client.certified_as.as_ref()) {
        Some(names) => Box::pin(web.identity.authenticate_certificate(web.listener(), names)).await,
        None => Ok(None),
    }
}

pub async fn by_cookie(web: &Web, jar: &Jar) -> Result<Actor> {
    let secret = jar.get(Cookie::Session).ok_or_else(not_signed_in)?;
    web.identity.authenticate_cookie(secret, jar.carrier()).await
}

/// Returns the text after `scheme` in the `Authorization` header. Another scheme or a repeated
/// header is an error, so that a credential is never silently ignored.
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

fn not_signed_in() -> Error {
    Denial::from(Rule::NotSignedIn).into()
}

fn ambiguous() -> Error {
    Error::new(Code::AmbiguousCredentials, "send a bearer token or a session cookie, not both")
}
