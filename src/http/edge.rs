//! The steps that apply to every request, even one that matches no route: assign a request ID,
//! render any error in the surface's format, add security headers, and record metrics and a log
//! line.

use std::time::Duration;

use axum::Router;
use axum::body::HttpBody;
use axum::extract::Request;
use axum::http::header::{
    ACCEPT, CACHE_CONTROL, CONTENT_LENGTH, CONTENT_SECURITY_POLICY, REFERRER_POLICY,
    X_CONTENT_TYPE_OPTIONS, X_FRAME_OPTIONS,
};
use axum::http::{HeaderName, HeaderValue, Method};
use axum::response::{IntoResponse, Response};
use tower::{Layer, ServiceExt};

use super::pipeline::errors::Failure;
use super::pipeline::guard::Caller;
use super::pipeline::peer::{Client, Peer};
use super::pipeline::{Web, cors};
use super::surface::Surface;
use super::{admin, oci, pages, viewer};
use crate::error::{Code, Error};
use crate::platform::audit::Action;
use crate::policy::Listener;
use crate::types::random;

/// Security headers that a handler may override. The CSP sandbox is needed because layers are
/// untrusted content.
static DEFAULT_HEADERS: [(HeaderName, HeaderValue); 5] = [
    (CACHE_CONTROL, HeaderValue::from_static("no-store")),
    (
        CONTENT_SECURITY_POLICY,
        HeaderValue::from_static("default-src 'none'; frame-ancestors 'none'; sandbox"),
    ),
    (REFERRER_POLICY, HeaderValue::from_static("no-referrer")),
    (X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff")),
    (X_FRAME_OPTIONS, HeaderValue::from_static("DENY")),
];
const REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");

pub async fn handle(web: Web, router: Router, peer: Peer, mut request: Request) -> Response {
    let started = web.clock().monotonic();
    let request_id = random::request_id();
    let client = Client::of(&request, peer, &web.settings().trusted_proxies);
    if web.settings().viewer_legacy_alias {
        viewer::rewrite_legacy_path(&mut request);
    }
    let accept = request.headers().get(ACCEPT).and_then(|value| value.to_str().ok());
    let (method, uri) = (request.method().clone(), request.uri().clone());
    let surface = Surface::of(web.listener(), uri.path(), accept.unwrap_or_default());
    if surface == Surface::Oci {
        oci::prepare(&mut request);
    }
    request.extensions_mut().insert(client.clone());

    let Ok(mut response) = match cors::layer_for(&web, &request) {
        _ if lacks_certificate(&web, &client, uri.path()) => {
            Ok(Error::new(Code::CertificateRequired, "this listener takes a client certificate")
                .into_response())
        }
        Some(cors) => Box::pin(cors.layer(router).oneshot(request)).await,
        None if surface == Surface::Pages => {
            Ok(Box::pin(pages::serve(&web, router, request, &request_id)).await)
        }
        None => router.oneshot(request).await,
    };
    surface.error_format().render(&mut response, &request_id);
    if surface == Surface::Oci {
        oci::finish(&web, &client, &method, &uri, &mut response);
    }
    let headers = response.headers_mut();
    for (name, value) in &DEFAULT_HEADERS {
        headers.entry(name).or_insert_with(|| value.clone());
    }
    if let Ok(value) = request_id.parse() {
        headers.insert(REQUEST_ID, value);
    }
    if method == Method::HEAD {
        remove_body(&mut response);
    }
    let elapsed = web.clock().monotonic() - started;
    record_metrics(&web, &response, elapsed);
    log(&request_id, &method, &response, elapsed.as_micros() as f64 / 1000.0);
    response
}

/// Hyper omits the body of a response to `HEAD` only over HTTP/1. Over HTTP/2, clients treat one as a
/// protocol error.
fn remove_body(response: &mut Response) {
    if let Some(length @ 1..) = std::mem::take(response.body_mut()).size_hint().exact() {
        response.headers_mut().entry(CONTENT_LENGTH).or_insert(length.into());
    }
}

/// Whether the request lacks a client certificate that the private listener requires. Health probes
/// are exempt, because they have no certificate and learn only whether the server is up.
fn lacks_certificate(web: &Web, client: &Client, path: &str) -> bool {
    web.listener() == Listener::Private
        && web.settings().tls(Listener::Private).is_some_and(|tls| tls.asks_for_certificates)
        && !client.has_certificate
        && !admin::PROBES.contains(&path)
}

fn record_metrics(web: &Web, response: &Response, took: Duration) {
    let route = response.extensions().get::<Caller>().map(|caller| &caller.route);
    let (method, path) = route.map_or(("", "none"), |it| (it.method.as_str(), it.path.as_str()));
    web.metrics().count_request(
        [web.listener().name(), method, path],
        response.status().as_str(),
        took,
    );
}

/// Logs the route's pattern and never the URL, which can contain a name or a secret.
fn log(request_id: &str, method: &Method, response: &Response, ms: f64) {
    let caller = response.extensions().get::<Caller>();
    let error = response.extensions().get::<Failure>().map(|Failure(error)| error);
    let (status, route) = (response.status().as_u16(), caller.map(|it| it.route.path.as_str()));
    let method = method.as_str().get(..7).unwrap_or(method.as_str());
    let account = caller.and_then(|it| it.actor.account_id()).map(|id| &**id);
    let code = error.map(|error| error.code().api_name());

    match error {
        Some(error) if status >= 500 => {
            tracing::error!(request_id, method, route, status, ms, account, code, %error, "request");
        }
        // Use the debug level for probes, assets and allowed gate checks (which the proxy logs
        // itself), because they would flood the log.
        _ if caller.is_some_and(|it| {
            it.route.action.is_none_or(|it| it == Action::GateCheck && status == 200)
        }) =>
        {
            tracing::debug!(request_id, method, route, status, ms, "request");
        }
        _ => tracing::info!(request_id, method, route, status, ms, account, code, "request"),
    }
}
