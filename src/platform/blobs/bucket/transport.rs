//! Times out an upload to the bucket when it stops making progress, however long it takes in total.
//!
//! The HTTP library's read timeout runs from the start of a request until the response's headers, so
//! on its own it would limit the time that a part may take to send.

use std::time::Duration;

use async_trait::async_trait;
use axum::http::header::CONTENT_LENGTH;
use axum::http::{Method, Response};
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use object_store::ClientOptions;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse,
    HttpResponseBody, HttpService, ReqwestConnector,
};
use tokio::sync::watch;
use tokio::time::timeout;

/// An upload's progress is noted each time that the connection accepts this many bytes.
const PIECE_SIZE: usize = 32 << 10;
/// The connection accepts bytes long before they arrive, and hides their progress. So the timeout
/// is extended by the time that this much data takes at [`SLOW_LINK_RATE`].
const MAX_BUFFERED: usize = 4 << 20;
/// In bytes per second.
const SLOW_LINK_RATE: f64 = 100_000.0;

#[derive(Debug)]
pub struct Connector {
    pub timeout: Duration,
    pub is_plain_http: bool,
}

impl HttpConnector for Connector {
    fn connect(&self, options: &ClientOptions) -> object_store::Result<HttpClient> {
        let uploads = reqwest::Client::builder().http1_only().connect_timeout(self.timeout);
        let uploads =
            if self.is_plain_http { uploads.tls_certs_only([]) } else { uploads.https_only(true) };
        let uploads = uploads
            .build()
            .map_err(|cause| object_store::Error::Generic { store: "S3", source: cause.into() })?;
        let others = ReqwestConnector::default().connect(options)?;
        Ok(HttpClient::new(Transport { uploads, others, timeout: self.timeout }))
    }
}

#[derive(Debug)]
struct Transport {
    uploads: reqwest::Client,
    others: HttpClient,
    timeout: Duration,
}

#[async_trait]
impl HttpService for Transport {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        if request.method() != Method::PUT || request.body().content_length() <= PIECE_SIZE {
            return self.others.execute(request).await;
        }
        // The sender is kept here, so that the wait continues after the whole body is sent.
        let (progress, sent) = watch::channel(0);
        tokio::select! {
            response = self.upload(request, progress.clone()) => {
                response.map_err(|cause| HttpError::new(HttpErrorKind::Request, cause.without_url()))
            }
            silence = self.until_silent(sent) => Err(HttpError::new(HttpErrorKind::Timeout, silence)),
        }
    }
}

impl Transport {
    async fn upload(
        &self,
        request: HttpRequest,
        progress: watch::Sender<usize>,
    ) -> reqwest::Result<HttpResponse> {
        let (head, body) = request.into_parts();
        let mut headers = head.headers;
        headers.insert(CONTENT_LENGTH, body.content_length().into());
        let pieces = HttpResponseBody::new(body)
            .bytes_stream()
            .map_ok(|bytes| stream::iter(split(bytes)).map(Ok::<_, HttpError>))
            .try_flatten()
            .inspect_ok(move |piece| progress.send_modify(|sent| *sent += piece.len()));
        let request = self.uploads.put(head.uri.to_string()).headers(headers);
        let answer = request.body(reqwest::Body::wrap_stream(pieces)).send().await?;

        let (status, headers) = (answer.status(), answer.headers().clone());
        let mut response = Response::new(answer.bytes().await?.into());
        (*response.status_mut(), *response.headers_mut()) = (status, headers);
        Ok(response)
    }

    async fn until_silent(&self, mut sent: watch::Receiver<usize>) -> tokio::time::error::Elapsed {
        loop {
            let buffered = MAX_BUFFERED.min(*sent.borrow_and_update());
            let allowed = self.timeout + Duration::from_secs_f64(buffered as f64 / SLOW_LINK_RATE);
            if let Err(silence) = timeout(allowed, sent.changed()).await {
                return silence;
            }
        }
    }
}

fn split(mut bytes: Bytes) -> impl Iterator<Item = Bytes> {
    std::iter::from_fn(move || {
        (!bytes.is_empty()).then(|| bytes.split_to(PIECE_SIZE.min(bytes.len())))
    })
}
