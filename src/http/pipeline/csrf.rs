//! CSRF protection. A browser attaches cookies to requests that any site triggers, so a change
//! authenticated by a cookie must also carry a token that only this server's pages and the
//! configured CORS origins can read.

use aws_lc_rs::constant_time::verify_slices_are_equal;
use axum::http::HeaderMap;
use axum::http::header::CONTENT_TYPE;
use data_encoding::HEXLOWER;

use super::Web;
use super::cookies::{Cookie, Jar};
use crate::error::{Code, Error, Result};

pub const HEADER: &str = "X-CSRF-Token";
pub const FIELD: &str = "csrf_token";

/// Returns the CSRF token for `cookie`. The token is a MAC of the cookie's value, so it is invalid
/// with any other cookie.
pub fn token(web: &Web, jar: &Jar, cookie: Cookie) -> Option<String> {
    Some(HEXLOWER.encode(&web.context().keys.mac("csrf token", &[jar.get(cookie)?.as_bytes()])))
}

pub fn check_header(web: &Web, jar: &Jar, headers: &HeaderMap) -> Result<()> {
    let given = headers.get(HEADER).and_then(|value| value.to_str().ok());
    token_matches(web, jar, Cookie::Session, given).then_some(()).ok_or_else(|| {
        let message = "with a cookie, send the csrf_token of GET /v1/auth/web/csrf as X-CSRF-Token";
        Error::new(Code::CsrfRequired, message)
    })
}

/// Checks a form's CSRF token, which must match one of the cookies in `bound_to`.
pub fn check_form(
    web: &Web,
    jar: &Jar,
    headers: &HeaderMap,
    bound_to: &[Cookie],
    given: Option<&str>,
) -> Result<()> {
    // A site on another port of this host can set the visitor cookie, but cannot forge
    // `Sec-Fetch-Site`.
    let is_cross_origin =
        headers.get("sec-fetch-site").is_some_and(|it| it == "cross-site" || it == "same-site");
    if is_cross_origin || !bound_to.iter().any(|cookie| token_matches(web, jar, *cookie, given)) {
        let message = "nothing was changed, because the form is out of date or came from another \
                       site; go back, reload the page, and check that cookies are allowed";
        return Err(Error::new(Code::CsrfRequired, message));
    }
    Ok(())
}

/// Requires `Content-Type: application/json`, which a cross-site form cannot send. This protects
/// the route that sets the session cookie, where there is no CSRF token yet.
pub fn check_json(headers: &HeaderMap) -> Result<()> {
    let essence =
        headers.get(CONTENT_TYPE).and_then(|value| value.to_str().ok()?.split(';').next());
    match essence.is_some_and(|it| it.trim().eq_ignore_ascii_case("application/json")) {
        true => Ok(()),
        false => {
            Err(Error::new(Code::NotJson, "with cookies, send Content-Type: application/json"))
        }
    }
}

fn token_matches(web: &Web, jar: &Jar, cookie: Cookie, given: Option<&str>) -> bool {
    token(web, jar, cookie).zip(given).is_some_and(|(expected, given)| {
        verify_slices_are_equal(expected.as_bytes(), given.trim().as_bytes()).is_ok()
    })
}
