//! A browser sends cookies with whatever any site tells it to send. So a change that rests on a
//! cookie must also bring a token that only this server's pages, and listed origins, can read.

use aws_lc_rs::constant_time::verify_slices_are_equal;
use axum::http::HeaderMap;
use axum::http::header::CONTENT_TYPE;
use data_encoding::HEXLOWER;

use super::Web;
use super::cookies::{Cookie, Jar};
use crate::error::{Code, Error, Result};

pub const HEADER: &str = "X-CSRF-Token";
pub const FIELD: &str = "csrf_token";

/// A MAC of the cookie, and so of no use with any other.
pub fn token(web: &Web, jar: &Jar, cookie: Cookie) -> Option<String> {
    Some(HEXLOWER.encode(&web.context().keys.mac("csrf token", &[jar.get(cookie)?.as_bytes()])))
}

pub fn check_header(web: &Web, jar: &Jar, headers: &HeaderMap) -> Result<()> {
    let given = headers.get(HEADER).and_then(|value| value.to_str().ok());
    fits(web, jar, Cookie::Session, given).then_some(()).ok_or_else(|| {
        let message = "with a cookie, send the csrf_token of GET /v1/auth/web/csrf as X-CSRF-Token";
        Error::new(Code::CsrfRequired, message)
    })
}

/// `bound_to` is the cookies whose tokens will do.
pub fn check_form(
    web: &Web,
    jar: &Jar,
    headers: &HeaderMap,
    bound_to: &[Cookie],
    given: Option<&str>,
) -> Result<()> {
    // Another port of this host can plant a visitor's cookie, but cannot forge this header.
    let is_foreign =
        headers.get("sec-fetch-site").is_some_and(|it| it == "cross-site" || it == "same-site");
    if is_foreign || !bound_to.iter().any(|cookie| fits(web, jar, *cookie, given)) {
        let message = "nothing was changed, because the form is out of date or came from another \
                       site; go back, reload the page, and check that cookies are allowed";
        return Err(Error::new(Code::CsrfRequired, message));
    }
    Ok(())
}

/// No form on another site can send this type, which is what guards the route that makes a cookie.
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

fn fits(web: &Web, jar: &Jar, cookie: Cookie, given: Option<&str>) -> bool {
    token(web, jar, cookie).zip(given).is_some_and(|(expected, given)| {
        verify_slices_are_equal(expected.as_bytes(), given.trim().as_bytes()).is_ok()
    })
}
