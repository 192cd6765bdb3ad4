//! What all pages share: their content policy, and their files.

use askama::Template;
use axum::http::header::{CONTENT_SECURITY_POLICY, CONTENT_TYPE};
use axum::response::{Html, IntoResponse};

use super::reply::Reply;
use super::route::Route;
use crate::error::Error;

const POLICY: &str = "default-src 'none'; style-src 'self'; img-src 'self'; script-src 'self'; \
                      connect-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'";

const ASSETS: [(&str, &str, &str); 5] = [
    ("purser.css", "text/css; charset=utf-8", include_str!("../../static/purser.css")),
    ("icon.svg", "image/svg+xml", include_str!("../../static/icon.svg")),
    ("pages.js", "text/javascript; charset=utf-8", include_str!("../../static/pages.js")),
    ("passkeys.js", "text/javascript; charset=utf-8", include_str!("../../static/passkeys.js")),
    ("viewer.js", "text/javascript; charset=utf-8", include_str!("../../static/viewer.js")),
];

pub fn asset_routes(folder: &str) -> Vec<Route> {
    let route = |(name, media_type, content): (&str, &'static str, &'static str)| {
        Route::get(format!("{folder}/{name}"), async move || {
            ([(CONTENT_TYPE, media_type)], content)
        })
        .open_to_all("A file that the pages use")
    };
    ASSETS.map(route).into()
}

pub fn render(page: &impl Template) -> Reply {
    let html = page.render().map_err(Error::internal)?;
    Ok(([(CONTENT_SECURITY_POLICY, POLICY)], Html(html)).into_response())
}
