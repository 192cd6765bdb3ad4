//! Reads and sets a listener's cookies. Browsers do not isolate cookies by port, so each listener
//! uses different cookie names.

use std::time::Duration;

use axum::extract::FromRequestParts;
use axum::http::header::{COOKIE, SET_COOKIE};
use axum::http::request::Parts;
use axum::http::{HeaderMap, HeaderValue};
use axum::response::Response;
use data_encoding::BASE64URL_NOPAD;

use super::Web;
use super::peer::Client;
use crate::error::{Error, Result};
use crate::policy::{Carrier, Listener};
use crate::services::identity::{JWT_LIFETIME, SESSION_LIFETIME};

const MAX_NOTICE_LENGTH: usize = 500;
const NOTICE_CONTEXT: &str = "notice";
const JWT: &str = "purser_jwt";
/// Uses the `__Secure-` prefix, because `__Host-` forbids the `Domain` attribute.
const SECURE_JWT: &str = "__Secure-purser_jwt";

#[derive(Clone, Copy)]
pub enum Cookie {
    Session,
    /// A random value that CSRF tokens are bound to on forms shown before sign-in.
    Visitor,
    /// The device key, which ties this browser's sessions, tokens and passkeys together.
    Device,
    /// A flash message: the result of a form, for the next page to show.
    Notice,
    /// Identifies the page whose form was interrupted by a step-up.
    Draft,
    /// The gate JWT, for services behind the gate. They may be on other hosts under
    /// `gate.cookie_domain`.
    Jwt,
}

#[derive(Clone)]
pub struct Jar {
    listener: Listener,
    secure: bool,
    jwt_domain: Option<String>,
    received: Vec<HeaderValue>,
}

impl Jar {
    pub fn of(web: &Web, parts: &Parts) -> Self {
        let (listener, settings) = (web.listener(), web.settings());
        let configured = match listener {
            Listener::Public => &settings.base_url,
            Listener::Private => &settings.admin_url,
        };
        let secure = configured.as_ref().is_some_and(|origin| origin.is_secure())
            || parts.extensions.get().is_some_and(|client: &Client| client.secure);
        let jwt_domain = settings.gate.cookie_domain.clone();
        Self {
            listener,
            secure,
            jwt_domain,
            received: parts.headers.get_all(COOKIE).iter().cloned().collect(),
        }
    }

    pub fn carrier(&self) -> Carrier {
        match self.listener {
            Listener::Public => Carrier::PortalCookie,
            Listener::Private => Carrier::DashboardCookie,
        }
    }

    pub fn get(&self, cookie: Cookie) -> Option<&str> {
        find(&self.received, &self.name(cookie))
    }

    /// Formats the cookie as `name=value`, for a request's `Cookie` header.
    pub fn pair(&self, cookie: Cookie, value: &str) -> Result<HeaderValue> {
        format!("{}={value}", self.name(cookie)).parse().map_err(Error::internal)
    }

    /// An empty value removes the cookie.
    pub fn set(&self, response: &mut Response, cookie: Cookie, value: &str) {
        let lifetime = match cookie {
            _ if value.is_empty() => Duration::ZERO,
            Cookie::Session => SESSION_LIFETIME,
            Cookie::Jwt => JWT_LIFETIME,
            Cookie::Visitor => Duration::from_hours(24),
            // Browsers keep no cookie for longer.
            Cookie::Device => Duration::from_hours(400 * 24),
            Cookie::Notice => Duration::from_secs(30),
            Cookie::Draft => Duration::from_mins(30),
        };
        // The portal uses `Lax`, because with `Strict` a user who follows a link from an email or a
        // terminal would arrive signed out.
        let scope = match self.listener {
            Listener::Public => "Path=/; SameSite=Lax",
            Listener::Private => "Path=/admin; SameSite=Strict",
        };
        let (name, seconds) = (self.name(cookie), lifetime.as_secs());
        let secure = if self.secure { "; Secure" } else { "" };
        let domain = match (cookie, &self.jwt_domain) {
            (Cookie::Jwt, Some(domain)) => format!("; Domain={domain}"),
            _ => String::new(),
        };
        let line = format!("{name}={value}; {scope}{domain}; Max-Age={seconds}; HttpOnly{secure}");
        if let Ok(line) = line.parse() {
            response.headers_mut().append(SET_COOKIE, line);
        }
    }

    /// Sets the message for the next page to show. The cookie is encrypted, so that another site
    /// cannot forge a message.
    pub fn set_notice(&self, web: &Web, response: &mut Response, notice: &str) -> Result<()> {
        let notice: String = notice.chars().take(MAX_NOTICE_LENGTH).collect();
        let sealed = web.context().keys.seal(NOTICE_CONTEXT, &notice)?;
        self.set(response, Cookie::Notice, &BASE64URL_NOPAD.encode(&sealed));
        Ok(())
    }

    pub fn notice(&self, web: &Web) -> Option<String> {
        let sealed = BASE64URL_NOPAD.decode(self.get(Cookie::Notice)?.as_bytes()).ok()?;
        web.context().keys.unseal(NOTICE_CONTEXT, &sealed).ok()
    }

    /// Removes the session cookie, and on the public listener the JWT cookie, if the request sent
    /// them.
    pub fn clear(&self, response: &mut Response) {
        let credentials = [Cookie::Session]
            .into_iter()
            .chain((self.listener == Listener::Public).then_some(Cookie::Jwt));
        credentials
            .filter(|cookie| self.get(*cookie).is_some())
            .for_each(|cookie| self.set(response, cookie, ""));
    }

    fn name(&self, cookie: Cookie) -> String {
        let stem = match (self.listener, self.secure) {
            (Listener::Public, false) => "purser",
            (Listener::Public, true) => "__Host-purser",
            (Listener::Private, false) => "purser_admin",
            // `__Host-` requires `Path=/`, but this listener's cookies use `Path=/admin`.
            (Listener::Private, true) => "__Secure-purser_admin",
        };
        match cookie {
            Cookie::Session => format!("{stem}_session"),
            Cookie::Visitor => format!("{stem}_visitor"),
            Cookie::Device => format!("{stem}_device"),
            Cookie::Notice => format!("{stem}_notice"),
            Cookie::Draft => format!("{stem}_draft"),
            Cookie::Jwt if self.secure => SECURE_JWT.into(),
            Cookie::Jwt => JWT.into(),
        }
    }
}

/// Finds the gate JWT under either cookie name, for a service that does not know whether Purser is
/// served over HTTPS.
pub fn find_jwt(headers: &HeaderMap) -> Option<&str> {
    [SECURE_JWT, JWT].into_iter().find_map(|name| find(headers.get_all(COOKIE), name))
}

fn find<'a>(lines: impl IntoIterator<Item = &'a HeaderValue>, name: &str) -> Option<&'a str> {
    // Decode each pair separately, because another application's cookie may not be ASCII.
    let pairs = lines.into_iter().flat_map(|line| line.as_bytes().split(|&b| b == b';'));
    let value = |pair| str::from_utf8(pair).ok()?.trim().strip_prefix(name)?.strip_prefix('=');
    pairs.filter_map(value).find(|value| !value.is_empty())
}

impl FromRequestParts<Web> for Jar {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, web: &Web) -> Result<Self> {
        Ok(Self::of(web, parts))
    }
}
