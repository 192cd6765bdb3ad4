//! Makes a double click on a form act once.
//!
//! Each rendering of a page puts a random `form_id` in its forms. A submission that repeats an earlier one
//! exactly, with the same ID, waits for the earlier one and gets the same response. That response may have
//! the only copy of a secret, and the browser has already abandoned it. Failures are not remembered.

use std::sync::Arc;
use std::time::Duration;

use axum::body::{Body, HttpBody};
use axum::http::response::Parts;
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use futures_util::future::BoxFuture;
use quick_cache::sync::Cache;

use super::Web;
use super::errors::Failure;
use super::fields::Fields;
use crate::error::Error;
use crate::types::{Algorithm, Digest};

pub const FORM_ID: &str = "form_id";
const LIFETIME: Duration = Duration::from_mins(2);
const CAPACITY: usize = 512;
const MAX_RESPONSE_SIZE: usize = 32 << 10;

pub struct Submissions(Cache<Digest, Arc<Remembered>>);

struct Remembered {
    head: Parts,
    body: Bytes,
    /// On the monotonic clock.
    expires_at: Duration,
}

impl Default for Submissions {
    fn default() -> Self {
        Self(Cache::new(CAPACITY))
    }
}

/// Wraps the handling of a form whose CSRF token has been checked. That token is among the fields, so only
/// the same browser can repeat a submission.
pub fn once(
    web: &Web,
    path: &str,
    form: &Fields,
    handling: BoxFuture<'static, Response>,
) -> BoxFuture<'static, Response> {
    if form.get(FORM_ID).is_none() {
        return handling;
    }
    let (web, key) = (
        web.clone(),
        Digest::of(Algorithm::Sha256, format!("{path}?{}", form.encode()).as_bytes()),
    );
    Box::pin(async move {
        let (Submissions(cache), now) = (web.submissions(), web.clock().monotonic());
        cache.retain(|_, it| now < it.expires_at);
        let first = match cache.get_value_or_guard_async(&key).await {
            Ok(earlier) => return earlier.response(),
            Err(first) => first,
        };
        let response = handling.await;
        let is_small =
            response.body().size_hint().exact().is_some_and(|it| it <= MAX_RESPONSE_SIZE as u64);
        if !is_small || response.extensions().get::<Failure>().is_some() {
            return response;
        }
        let (head, body) = response.into_parts();
        match axum::body::to_bytes(body, MAX_RESPONSE_SIZE).await {
            Ok(body) => {
                let remembered = Arc::new(Remembered { head, body, expires_at: now + LIFETIME });
                first.insert(remembered.clone()).ok();
                remembered.response()
            }
            Err(error) => Error::internal(error).into_response(),
        }
    })
}

impl Remembered {
    fn response(&self) -> Response {
        Response::from_parts(self.head.clone(), Body::from(self.body.clone()))
    }
}
