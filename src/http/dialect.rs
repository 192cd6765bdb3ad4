//! One error, in the words of whichever surface it happened on.

use std::sync::Arc;

use axum::Json;
use axum::http::header::{CONTENT_LENGTH, CONTENT_TYPE, RETRY_AFTER, WWW_AUTHENTICATE};
use axum::http::{HeaderValue, StatusCode};
use axum::response::{IntoResponse, Response};
use serde_json::json;

use super::html;
use crate::error::Error;
use crate::policy::Listener;

/// Rides on a response, for the guard to audit and the edge to render and log.
#[derive(Clone)]
pub struct Failure(pub Arc<Error>);

impl IntoResponse for Error {
    fn into_response(self) -> Response {
        let status = StatusCode::from_u16(self.code().status());
        let mut response = status.unwrap_or(StatusCode::INTERNAL_SERVER_ERROR).into_response();
        if let Some(wait) = self.retry_after() {
            let seconds = wait.as_secs() + u64::from(wait.subsec_nanos() > 0);
            response.headers_mut().insert(RETRY_AFTER, seconds.max(1).into());
        }
        response.extensions_mut().insert(Failure(Arc::new(self)));
        response
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Dialect {
    Api,
    Oci,
    Html(Listener),
}

impl Dialect {
    /// By path, so that an unknown route fails in the dialect of its neighbours.
    pub fn of(listener: Listener, path: &str, is_browser: bool) -> Self {
        let under = |prefix| {
            path.strip_prefix(prefix)
                .is_some_and(|rest| matches!(rest.bytes().next(), None | Some(b'/')))
        };
        match listener {
            Listener::Public if under("/v2") || under("/auth/token") => Self::Oci,
            Listener::Private
                if under("/admin") && !under("/admin/api") && !under("/admin/health") =>
            {
                Self::Html(listener)
            }
            Listener::Public if under("/i") && is_browser => Self::Html(listener),
            Listener::Public | Listener::Private => Self::Api,
        }
    }

    /// Gives a failed response its body, unless the handler has.
    pub fn render(self, response: &mut Response, request_id: &str) {
        let Some(Failure(error)) = response.extensions().get().cloned() else { return };
        if response.headers().contains_key(CONTENT_TYPE) {
            return;
        }
        let code = error.code();
        let message = if response.status().is_server_error() {
            format!("{} (request {request_id} in its log)", error.message())
        } else {
            error.message().to_owned()
        };
        let body = match self {
            Self::Api => Json(json!({"error": {"code": code.api_name(), "message": message}}))
                .into_response(),
            Self::Oci => Json(json!({"errors": [{"code": code.oci_name(), "message": message}]}))
                .into_response(),
            Self::Html(listener) => html::failure(listener, response.status(), code, &message),
        };
        if self == Self::Api && response.status() == StatusCode::UNAUTHORIZED {
            response.headers_mut().insert(WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
        }
        set_body(response, body);
    }
}

/// Puts another response's headers and body on a failure, which keeps its status.
pub fn set_body(failure: &mut Response, from: Response) {
    let (parts, body) = from.into_parts();
    failure.headers_mut().remove(CONTENT_LENGTH);
    failure.headers_mut().extend(parts.headers);
    *failure.body_mut() = body;
}
