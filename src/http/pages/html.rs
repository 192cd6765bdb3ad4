//! Renders a template as a response with the Content Security Policy that all pages share.

use askama::Template;
use axum::http::header::CONTENT_SECURITY_POLICY;
use axum::response::{Html, IntoResponse};

use crate::error::Error;
use crate::http::pipeline::reply::Reply;

/// `media-src` allows only `blob:` URLs, which is how the player receives decrypted media.
pub const PAGE_CSP: &str = "default-src 'none'; style-src 'self'; img-src 'self'; script-src 'self'; \
                          connect-src 'self'; media-src blob:; manifest-src 'self'; form-action 'self'; \
                          base-uri 'none'; frame-ancestors 'none'";

pub fn render(page: &impl Template) -> Reply {
    let html = page.render().map_err(Error::internal)?;
    Ok(([(CONTENT_SECURITY_POLICY, PAGE_CSP)], Html(html)).into_response())
}
