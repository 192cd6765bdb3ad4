//! Finds the credential that a request brings, among those that its route takes.

use axum::http::HeaderMap;
use axum::http::header::AUTHORIZATION;
use axum::http::request::Parts;

use super::client::Client;
use super::cookies::{Cookie, Jar};
use super::route::Accepts;
use super::{Web, viewer};
use crate::error::{Code, Error, Result};
use crate::policy::{Actor, Denial, Rule};

pub async fn authenticate(web: &Web, accepts: Accepts, parts: &Parts) -> Result<Actor> {
    let bearer = credential(&parts.headers, "Bearer");
    match accepts {
        Accepts::Nothing => Ok(Actor::Anonymous),
        Accepts::ViewerLink => {
            Box::pin(web.sharing.open_link(viewer::token(parts.uri.path()))).await
        }
        Accepts::RegistryToken | Accepts::RegistryTokenOrNone => match bearer? {
            Some(jwt) => web.identity.authenticate_registry_token(jwt).await,
            None if accepts == Accepts::RegistryTokenOrNone => Ok(Actor::Anonymous),
            None => Err(not_signed_in()),
        },
        Accepts::Session | Accepts::SessionOrToken => {
            let jar = Jar::of(web, parts);
            match bearer? {
                Some(_) if jar.get(Cookie::Session).is_some() => Err(ambiguous()),
                Some(bearer) => web.identity.authenticate(bearer).await,
                None => by_cookie(web, &jar).await,
            }
        }
        Accepts::Service | Accepts::ServiceOrNone => {
            let has_cookie = Jar::of(web, parts).get(Cookie::Session).is_some();
            match bearer? {
                None if accepts == Accepts::ServiceOrNone && !has_cookie => Ok(Actor::Anonymous),
                Some(jwt) if jwt.contains('.') && !has_cookie => {
                    Box::pin(by_service_token(web, parts, jwt)).await
                }
                _ => Box::pin(authenticate(web, Accepts::Session, parts)).await,
            }
        }
        // Any other scheme is let be, since a proxy before the pages may have its own sign-in.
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

async fn by_service_token(web: &Web, parts: &Parts, jwt: &str) -> Result<Actor> {
    let client: &Client =
        parts.extensions.get().ok_or_else(|| Error::internal("a request came by no edge"))?;
    web.limiter().admit_service_token(client.address)?;
    let method = parts.uri.path().trim_start_matches("/xrpc/");
    web.identity.authenticate_service_token(jwt, method).await
}

pub async fn by_cookie(web: &Web, jar: &Jar) -> Result<Actor> {
    let secret = jar.get(Cookie::Session).ok_or_else(not_signed_in)?;
    web.identity.authenticate_cookie(secret, jar.carrier()).await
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

fn not_signed_in() -> Error {
    Denial::from(Rule::NotSignedIn).into()
}

fn ambiguous() -> Error {
    Error::new(Code::AmbiguousCredentials, "send a bearer token or a session cookie, not both")
}
