//! One error, in the words of whichever surface it happened on.

use std::sync::Arc;

use axum::Json;
use axum::http::header::{CONTENT_LENGTH, CONTENT_TYPE, RETRY_AFTER, WWW_AUTHENTICATE};
use axum::http::{HeaderValue, StatusCode};
use axum::response::{IntoResponse, Response};
use serde_json::json;

use crate::error::{Code, Error};
use crate::http::v1::devices;
use crate::http::{gate, viewer, xrpc};
use crate::policy::Listener;
use crate::services::gate::PdsProxy;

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
    OAuth,
    Xrpc,
    Gate,
    Viewer,
    /// The portal or the dashboard.
    Page,
}

impl Dialect {
    /// By path, so that an unknown route fails in the dialect of its neighbours.
    pub fn of(listener: Listener, path: &str, accept: &str) -> Self {
        let under = |prefix| {
            path.strip_prefix(prefix)
                .is_some_and(|rest| matches!(rest.bytes().next(), None | Some(b'/')))
        };
        let is_browser = accept.contains("text/html");
        let is_page = match listener {
            Listener::Public if under("/v2") || under("/auth/token") => return Self::Oci,
            Listener::Public if path == gate::CHECK => return Self::Gate,
            Listener::Public
                if [devices::CODE, devices::TOKEN, PdsProxy::SIGN_IN].contains(&path) =>
            {
                return Self::OAuth;
            }
            Listener::Public if under("/xrpc") => return Self::Xrpc,
            Listener::Public if under("/i") && is_browser => return Self::Viewer,
            Listener::Public => {
                under("/account") || under("/auth/oauth") || is_browser && !under("/v1")
            }
            Listener::Private
                if under("/admin/api") || under("/admin/health") || under("/admin/metrics") =>
            {
                false
            }
            Listener::Private => under("/admin") || is_browser,
        };
        // A page's script asks for JSON.
        if is_page && accept != "application/json" { Self::Page } else { Self::Api }
    }

    /// Gives a failed response its body, unless the handler has.
    pub fn render(self, response: &mut Response, request_id: &str) {
        let Some(Failure(error)) = response.extensions().get().cloned() else { return };
        if response.headers().contains_key(CONTENT_TYPE) {
            return;
        }
        let code = error.code();
        let message = public_message(&error, request_id);
        let body = match self {
            Self::Api | Self::Page => {
                Json(json!({"error": {"code": code.api_name(), "message": message}}))
                    .into_response()
            }
            Self::Oci => Json(json!({"errors": [{"code": code.oci_name(), "message": message}]}))
                .into_response(),
            Self::OAuth => Json(json!({"error": code.api_name(), "error_description": message}))
                .into_response(),
            Self::Xrpc => {
                Json(json!({"error": xrpc::error_name(code), "message": message})).into_response()
            }
            Self::Gate => gate::failure(code, &message),
            Self::Viewer => viewer::failure(code, &message),
        };
        if matches!(self, Self::Api | Self::Xrpc | Self::Gate)
            && response.status() == StatusCode::UNAUTHORIZED
        {
            response.headers_mut().insert(WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
        }
        set_body(response, body);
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

/// Puts another response's headers and body on a failure, which keeps its status.
pub fn set_body(failure: &mut Response, from: Response) {
    let (parts, body) = from.into_parts();
    failure.headers_mut().remove(CONTENT_LENGTH);
    failure.headers_mut().extend(parts.headers);
    *failure.body_mut() = body;
}
