//! Handles one request, and reports its progress to the connection's activity record.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};

use axum::Router;
use axum::body::{Body, HttpBody};
use axum::http::header::HOST;
use axum::http::{Request, Response};
use bytes::Bytes;
use hyper::body::{Frame, Incoming, SizeHint};

use super::slots::ConnectionActivity;
use crate::http::edge;
use crate::http::pipeline::Web;
use crate::http::pipeline::peer::Peer;

/// A body counts as making progress each time it transfers this many bytes.
const MIN_PROGRESS_BYTES: usize = 4096;

pub async fn handle_request(
    web: Web,
    router: Router,
    peer: Peer,
    activity: Arc<ConnectionActivity>,
    request: Request<Incoming>,
) -> Response<TrackedBody<Body>> {
    let mut in_flight = InFlightRequest::begin(activity.clone());
    let mut request = request.map(|body| match body.is_end_stream() {
        true => Body::empty(),
        false => Body::new(TrackedBody {
            body,
            activity: activity.clone(),
            bytes_since_progress: 0,
            _in_flight: None,
        }),
    });
    // HTTP/2 carries the host in the URI instead of a `Host` header.
    if let Some(host) = request.uri().authority().and_then(|it| it.as_str().parse().ok()) {
        request.headers_mut().entry(HOST).or_insert(host);
    }
    let response = edge::handle(web, router, peer, request).await;
    in_flight.start_response();
    response.map(|body| TrackedBody {
        body,
        activity,
        bytes_since_progress: 0,
        _in_flight: Some(in_flight),
    })
}

/// Counts a request as in flight until its response body is dropped.
struct InFlightRequest {
    activity: Arc<ConnectionActivity>,
    has_response: bool,
}

impl InFlightRequest {
    fn begin(activity: Arc<ConnectionActivity>) -> Self {
        activity.begin_request();
        activity.awaiting_response.fetch_add(1, Relaxed);
        Self { activity, has_response: false }
    }

    fn start_response(&mut self) {
        if !std::mem::replace(&mut self.has_response, true) {
            self.activity.record_progress();
            self.activity.awaiting_response.fetch_sub(1, Relaxed);
        }
    }
}

impl Drop for InFlightRequest {
    fn drop(&mut self) {
        self.start_response();
        self.activity.end_request();
    }
}

/// A request or response body that records its progress as activity on the connection.
pub struct TrackedBody<B> {
    body: B,
    activity: Arc<ConnectionActivity>,
    bytes_since_progress: usize,
    _in_flight: Option<InFlightRequest>,
}

impl<B: HttpBody<Data = Bytes> + Unpin> HttpBody for TrackedBody<B> {
    type Data = Bytes;
    type Error = B::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, B::Error>>> {
        let frame = ready!(Pin::new(&mut self.body).poll_frame(context));
        self.bytes_since_progress +=
            frame.as_ref().and_then(|it| it.as_ref().ok()?.data_ref()).map_or(0, Bytes::len);
        if self.bytes_since_progress >= MIN_PROGRESS_BYTES {
            self.bytes_since_progress = 0;
            self.activity.record_progress();
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
