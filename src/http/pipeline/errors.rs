//! Turns an [`Error`] into a response, in the format of the surface where it happened.

use std::sync::Arc;

use axum::Json;
use axum::http::header::{CONTENT_LENGTH, CONTENT_TYPE, RETRY_AFTER, WWW_AUTHENTICATE};
use axum::http::{HeaderValue, StatusCode};
use axum::response::{IntoResponse, Response};
use serde_json::json;

use crate::error::{Code, Error};

/// A response extension that carries the error, so that it can be audited, rendered and logged
/// after the handler has returned.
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

/// How a surface reports errors.
#[derive(Clone, Copy)]
pub struct ErrorFormat {
    /// The name of the body's schema in the OpenAPI document, or `None` if errors are HTML pages.
    pub schema: Option<&'static str>,
    /// Whether a 401 response gets the header `WWW-Authenticate: Bearer`.
    pub has_bearer_challenge: bool,
    /// Builds the body from the error's code and message.
    pub body: fn(Code, &str) -> Response,
}

pub const API: ErrorFormat = ErrorFormat {
    schema: Some("Error"),
    has_bearer_challenge: true,
    body: |code, message| {
        Json(json!({"error": {"code": code.api_name(), "message": message}})).into_response()
    },
};

pub const OAUTH: ErrorFormat = ErrorFormat {
    schema: Some("OAuthError"),
    has_bearer_challenge: false,
    body: |code, message| {
        Json(json!({"error": code.api_name(), "error_description": message})).into_response()
    },
};

impl ErrorFormat {
    /// Adds the error body to a failed response, unless the response already has a body.
    pub fn render(self, response: &mut Response, request_id: &str) {
        let Some(Failure(error)) = response.extensions().get().cloned() else { return };
        if response.headers().contains_key(CONTENT_TYPE) {
            return;
        }
        if self.has_bearer_challenge && response.status() == StatusCode::UNAUTHORIZED {
            response.headers_mut().insert(WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
        }
        set_body(response, (self.body)(error.code(), &public_message(&error, request_id)));
    }
}

pub fn public_message(error: &Error, request_id: &str) -> String {
    match error.code() {
        Code::Internal | Code::Unavailable | Code::Setup => {
            format!("{} (request {request_id} in its log)", error.message())
        }
        _ => error.message().to_owned(),
    }
}

/// Copies the headers and body of `from` to `failure`, which keeps its status.
pub fn set_body(failure: &mut Response, from: Response) {
    let (parts, body) = from.into_parts();
    failure.headers_mut().remove(CONTENT_LENGTH);
    failure.headers_mut().extend(parts.headers);
    *failure.body_mut() = body;
}
