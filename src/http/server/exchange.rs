//! One request and its answer, as its connection sees them.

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

use super::slots::Presence;
use crate::http::edge;
use crate::http::pipeline::Web;
use crate::http::pipeline::peer::Peer;

/// A body that trickles in less than this is not getting anywhere.
const STRIDE: usize = 4096;

pub async fn exchange(
    web: Web,
    router: Router,
    peer: Peer,
    presence: Arc<Presence>,
    request: Request<Incoming>,
) -> Response<Metered<Body>> {
    let mut under_way = UnderWay::begin(presence.clone());
    let mut request = request.map(|body| match body.is_end_stream() {
        true => Body::empty(),
        false => {
            Body::new(Metered { body, presence: presence.clone(), passed: 0, _under_way: None })
        }
    });
    // HTTP/2 has it in the URI.
    if let Some(host) = request.uri().authority().and_then(|it| it.as_str().parse().ok()) {
        request.headers_mut().entry(HOST).or_insert(host);
    }
    let response = edge::handle(web, router, peer, request).await;
    under_way.answer();
    response.map(|body| Metered { body, presence, passed: 0, _under_way: Some(under_way) })
}

struct UnderWay {
    presence: Arc<Presence>,
    is_answered: bool,
}

impl UnderWay {
    fn begin(presence: Arc<Presence>) -> Self {
        presence.begin_exchange();
        presence.unanswered.fetch_add(1, Relaxed);
        Self { presence, is_answered: false }
    }

    fn answer(&mut self) {
        if !std::mem::replace(&mut self.is_answered, true) {
            self.presence.advance();
            self.presence.unanswered.fetch_sub(1, Relaxed);
        }
    }
}

impl Drop for UnderWay {
    fn drop(&mut self) {
        self.answer();
        self.presence.end_exchange();
    }
}

/// Tells its connection that it is getting somewhere.
pub struct Metered<B> {
    body: B,
    presence: Arc<Presence>,
    passed: usize,
    _under_way: Option<UnderWay>,
}

impl<B: HttpBody<Data = Bytes> + Unpin> HttpBody for Metered<B> {
    type Data = Bytes;
    type Error = B::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, B::Error>>> {
        let frame = ready!(Pin::new(&mut self.body).poll_frame(context));
        self.passed +=
            frame.as_ref().and_then(|it| it.as_ref().ok()?.data_ref()).map_or(0, Bytes::len);
        if self.passed >= STRIDE {
            self.passed = 0;
            self.presence.advance();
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
