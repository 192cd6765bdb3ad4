//! Allows pages from the origins in `cors.origins` to call `/v1`. Other origins get no CORS
//! headers.

use std::time::Duration;

use axum::extract::Request;
use axum::http::header::{AUTHORIZATION, CONTENT_DISPOSITION, CONTENT_TYPE, ORIGIN, RETRY_AFTER};
use axum::http::{HeaderName, Method};
use tower_http::cors::{AllowOrigin, CorsLayer};

use super::Web;
use crate::policy::Listener;

pub fn layer_for(web: &Web, request: &Request) -> Option<CorsLayer> {
    let origin = request.headers().get(ORIGIN)?;
    let is_api = web.listener() == Listener::Public && request.uri().path().starts_with("/v1/");
    let is_listed = web.settings().cors_origins.iter().any(|it| *origin == it.to_string());
    let name = HeaderName::from_static;
    (is_api && is_listed).then(|| {
        CorsLayer::new()
            .allow_origin(AllowOrigin::list([origin.clone()]))
            .allow_credentials(true)
            .allow_methods([Method::GET, Method::POST, Method::PUT, Method::PATCH, Method::DELETE])
            .allow_headers([
                AUTHORIZATION,
                CONTENT_TYPE,
                name("x-csrf-token"),
                name("idempotency-key"),
            ])
            .expose_headers([CONTENT_DISPOSITION, RETRY_AFTER, name("x-request-id")])
            .max_age(Duration::from_mins(10))
    })
}
