//! What all pages share: their content policy.

use askama::Template;
use axum::http::header::CONTENT_SECURITY_POLICY;
use axum::response::{Html, IntoResponse};

use crate::error::Error;
use crate::http::pipeline::reply::Reply;

/// Decrypted media reaches a player as a `blob:`, and from nowhere else.
pub const POLICY: &str = "default-src 'none'; style-src 'self'; img-src 'self'; script-src 'self'; \
                          connect-src 'self'; media-src blob:; manifest-src 'self'; form-action 'self'; \
                          base-uri 'none'; frame-ancestors 'none'";

pub fn render(page: &impl Template) -> Reply {
    let html = page.render().map_err(Error::internal)?;
    Ok(([(CONTENT_SECURITY_POLICY, POLICY)], Html(html)).into_response())
}
