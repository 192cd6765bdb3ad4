//! What all pages share: their content policy, their files, and how they fail.

use askama::Template;
use axum::http::StatusCode;
use axum::http::header::{CONTENT_SECURITY_POLICY, CONTENT_TYPE};
use axum::response::{Html, IntoResponse, Response};

use super::reply::Reply;
use super::route::Route;
use crate::error::{Code, Error};
use crate::policy::Listener;

const POLICY: &str = "default-src 'none'; style-src 'self'; img-src 'self'; script-src 'self'; \
                      connect-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'";

const ASSETS: [(&str, &str, &str); 3] = [
    ("purser.css", "text/css; charset=utf-8", include_str!("../../static/purser.css")),
    ("icon.svg", "image/svg+xml", include_str!("../../static/icon.svg")),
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

#[derive(Template)]
#[template(path = "admin/failure.html")]
struct AdminFailure<'a> {
    title: &'a str,
    message: &'a str,
}

#[derive(Template)]
#[template(path = "viewer/failure.html")]
struct ViewerFailure<'a> {
    /// `None` when it is the link itself that does not work.
    message: Option<&'a str>,
}

pub fn failure(listener: Listener, status: StatusCode, code: Code, message: &str) -> Response {
    let page = match listener {
        Listener::Private => {
            render(&AdminFailure { title: status.canonical_reason().unwrap_or("Failed"), message })
        }
        Listener::Public => {
            render(&ViewerFailure { message: (code != Code::LinkInvalid).then_some(message) })
        }
    };
    page.unwrap_or_else(|_| message.to_owned().into_response())
}
