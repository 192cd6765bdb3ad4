//! Request body extractors, which enforce the route's size limit and an idle timeout. There is no
//! total timeout, so that a large layer can be uploaded over a slow connection.

use axum::body::{Body, HttpBody};
use axum::extract::{FromRequest, Request};
use bytes::{Bytes, BytesMut};
use bytesize::ByteSize;
use futures_util::{StreamExt, TryStreamExt, stream};
use serde::Deserialize;
use serde::de::{DeserializeOwned, IgnoredAny};
use utoipa::ToSchema;

use super::Web;
use super::extract::{caller, parse_pairs};
use super::guard::Caller;
use super::route::BodyKind;
use crate::error::{Code, Error, Result};
use crate::platform::blobs::Incoming;
use crate::platform::config::decode_text;
use crate::services::registry::{LARGE_MANIFEST_SIZE, MAX_MANIFEST_SIZE};
use crate::types::json;

const MAX_DOCUMENT_SIZE: u64 = 64 * 1024;

fn limited(web: &Web, kind: BodyKind, body: Body) -> Result<Incoming> {
    let settings = web.settings();
    let limit = match kind {
        BodyKind::None => 0,
        BodyKind::Json | BodyKind::Form => MAX_DOCUMENT_SIZE,
        BodyKind::Manifest | BodyKind::LargeJson | BodyKind::LargeForm => MAX_MANIFEST_SIZE as u64,
        BodyKind::Chunk => settings.max_chunk_size + MAX_DOCUMENT_SIZE,
        BodyKind::Blob => settings.max_blob_size,
    };
    let too_large = move || {
        Error::new(Code::BodyTooLarge, format!("the body is larger than {}", ByteSize(limit)))
    };
    if body.size_hint().lower() > limit {
        return Err(too_large());
    }

    let idle = settings.body_idle_timeout;
    let parts =
        stream::try_unfold((body.into_data_stream(), 0), move |(mut body, received)| async move {
            let next = tokio::time::timeout(idle, body.try_next()).await.map_err(|_| {
                let duration = humantime::format_duration(idle);
                Error::new(Code::BodyTimeout, format!("none of the body arrived for {duration}"))
            })?;
            let incomplete =
                |_| Error::new(Code::BodyIncomplete, "the body ended before it was complete");
            let Some(part) = next.map_err(incomplete)? else { return Ok(None) };
            match received + part.len() as u64 {
                received if received > limit => Err(too_large()),
                received => Ok(Some((part, (body, received)))),
            }
        });
    Ok(parts.boxed())
}

/// Reads a whole body into memory. A body over [`LARGE_MANIFEST_SIZE`] first waits for its share of the
/// listener's memory budget, and holds that share until the returned bytes are dropped.
pub async fn collect(web: &Web, caller: &Caller, body: Body) -> Result<Bytes> {
    let size = body.size_hint().exact().map_or(MAX_MANIFEST_SIZE, |size| size as usize);
    let (mut parts, mut whole, mut memory) =
        (limited(web, caller.route.body, body)?, BytesMut::new(), None);
    while let Some(part) = parts.try_next().await? {
        if memory.is_none() && whole.len() + part.len() > LARGE_MANIFEST_SIZE {
            memory = Some(web.acquire_manifest_memory(caller, size as u32).await?);
            whole.reserve(size.saturating_sub(whole.len()));
        }
        whole.extend_from_slice(&part);
    }
    Ok(match memory {
        Some(memory) => memory.attach_to(whole.freeze()),
        None => whole.freeze(),
    })
}

/// The body as a stream of bytes.
pub struct Streamed(pub Incoming);

impl FromRequest<Web> for Streamed {
    type Rejection = Error;

    async fn from_request(request: Request, web: &Web) -> Result<Self> {
        let kind = caller(request.extensions())?.route.body;
        limited(web, kind, request.into_body()).map(Self)
    }
}

/// The body, read fully into memory.
#[derive(Clone)]
pub struct Whole(pub Bytes);

impl FromRequest<Web> for Whole {
    type Rejection = Error;

    async fn from_request(request: Request, web: &Web) -> Result<Self> {
        let (mut parts, body) = request.into_parts();
        // The guard has usually read the body already.
        match parts.extensions.remove() {
            Some(whole) => Ok(whole),
            None => collect(web, caller(&parts.extensions)?, body).await.map(Self),
        }
    }
}

/// A JSON body. The content type is ignored, so that plain `curl -d` works. An empty body is read
/// as `{}`.
pub struct JsonBody<T>(pub T);

impl<T: DeserializeOwned> FromRequest<Web> for JsonBody<T> {
    type Rejection = Error;

    async fn from_request(request: Request, web: &Web) -> Result<Self> {
        let malformed =
            |why: String| Error::new(Code::InvalidJson, format!("the body is not JSON: {why}"));
        let Whole(bytes) = Whole::from_request(request, web).await?;
        let text = decode_text(&bytes).map_err(|invalid| malformed(invalid.to_string()))?;
        let text = if text.trim().is_empty() { "{}" } else { &text };
        serde_json::from_str::<IgnoredAny>(text).map_err(|error| malformed(error.to_string()))?;
        Ok(Self(json::parse(text.as_bytes())?))
    }
}

/// An empty JSON object. Any field is rejected.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NoFields {}

pub struct FormBody<T>(pub T);

impl<T: DeserializeOwned> FromRequest<Web> for FormBody<T> {
    type Rejection = Error;

    async fn from_request(request: Request, web: &Web) -> Result<Self> {
        parse_pairs(&Whole::from_request(request, web).await?.0).map(Self)
    }
}
