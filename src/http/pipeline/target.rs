//! Describes the request that the gate must decide about.

use axum::extract::OriginalUri;
use axum::http::request::Parts;
use axum::http::{HeaderMap, HeaderName};

use crate::policy::Target;

/// Returns the request that a proxy describes in its `X-Forwarded-` headers.
pub fn forwarded_target(headers: &HeaderMap) -> Target<'_> {
    Target {
        method: single_header(headers, "x-forwarded-method"),
        scheme: single_header(headers, "x-forwarded-proto"),
        authority: single_header(headers, "x-forwarded-host"),
        uri: single_header(headers, "x-forwarded-uri"),
    }
}

/// Returns this request itself. The path is the full path, even inside a nested router.
pub fn own_target(parts: &Parts) -> Target<'_> {
    let uri = parts.extensions.get().map_or(&parts.uri, |OriginalUri(whole)| whole);
    let authority = single_header(&parts.headers, "host").or(uri.authority().map(|it| it.as_str()));
    Target { method: Some(parts.method.as_str()), scheme: None, authority, uri: Some(uri.path()) }
}

/// Returns a header's value, or `None` if the header is missing or repeated. When a proxy's header
/// is repeated, one of the copies came from the client.
pub(super) fn single_header<'a>(headers: &'a HeaderMap, name: &'static str) -> Option<&'a str> {
    let mut values = headers.get_all(HeaderName::from_static(name)).iter();
    str::from_utf8(values.next()?.as_bytes()).ok().filter(|_| values.next().is_none())
}
