//! Blob routes: download (whole or in ranges), existence check and deletion.

use std::ops::Range;

use axum::body::Body;
use axum::extract::State;
use axum::http::header::{
    ACCEPT_RANGES, CONTENT_LENGTH, CONTENT_RANGE, CONTENT_TYPE, IF_RANGE, RANGE,
};
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Redirect, Response};
use bytes::Bytes;
use futures_util::future::ready;
use futures_util::{StreamExt, TryStreamExt, stream};

use super::{digest_headers, matches_if_none_match};
use crate::error::{Code, Error, Result};
use crate::http::pipeline::Web;
use crate::http::pipeline::extract::Path;
use crate::http::pipeline::reply::Reply;
use crate::http::pipeline::route::{Accepts, Route, StepUp};
use crate::platform::audit::Action;
use crate::platform::blobs::one_at_a_time;
use crate::policy::{Permit, can};
use crate::protocol::oci::ranges::{self, Wanted};
use crate::services::registry::Blob;
use crate::types::{Digest, random};

const PATH: &str = "/v2/{name}/blobs/{digest}";
const BYTES: &str = "application/octet-stream";

pub fn routes() -> Vec<Route> {
    vec![
        Route::get(PATH, pull)
            .does(Action::BlobPull, "Download a blob, whole or in byte ranges")
            .accepts(Accepts::RegistryTokenOrNone),
        Route::head(PATH, probe)
            .does(Action::BlobPull, "Check that a blob exists in a repository, and get its size")
            .accepts(Accepts::RegistryTokenOrNone),
        Route::delete(PATH, delete, StepUp::NotRequired)
            .does(Action::BlobDelete, "Remove a blob from a repository")
            .accepts(Accepts::RegistryToken)
            .status(202),
    ]
}

async fn pull(
    State(web): State<Web>,
    permit: Permit<can::Pull>,
    Path(digest): Path<Digest>,
    headers: HeaderMap,
) -> Reply {
    let blob = web.registry.blob(&permit, digest).await?;
    // Redirect only simple requests to the object store, because it uses a different ETag for the
    // blob and serves at most one range.
    let can_redirect = !matches_if_none_match(&headers, blob.digest())
        && match requested_ranges(&headers, &blob) {
            Wanted::Whole => !headers.contains_key(RANGE),
            Wanted::Parts(parts) => parts.len() == 1 && !headers.contains_key(IF_RANGE),
            Wanted::Unsatisfiable => false,
        };
    if can_redirect && let Some(url) = web.registry.presigned_url(&blob).await? {
        return Ok(Redirect::temporary(url.as_str()).into_response());
    }
    send_blob(web, blob, &headers).await
}

pub async fn send_blob(web: Web, blob: Blob, headers: &HeaderMap) -> Reply {
    let size = blob.size();
    let response = match requested_ranges(headers, &blob) {
        _ if matches_if_none_match(headers, blob.digest()) => {
            StatusCode::NOT_MODIFIED.into_response()
        }
        Wanted::Whole => read(&web, &blob, 0..size).await?,
        Wanted::Parts(parts) => match parts.as_slice() {
            [only] => {
                let position = [(CONTENT_RANGE, content_range(only, size))];
                let content = read(&web, &blob, only.clone()).await?;
                (StatusCode::PARTIAL_CONTENT, position, content).into_response()
            }
            _ => (StatusCode::PARTIAL_CONTENT, multipart(web, blob.clone(), parts)).into_response(),
        },
        Wanted::Unsatisfiable => {
            let message = format!("that is not a range within the blob's {size} bytes");
            let error = Error::new(Code::RangeNotSatisfiable, message);
            return Ok(([(CONTENT_RANGE, format!("bytes */{size}"))], error).into_response());
        }
    };
    Ok(with_blob_headers(&blob, response))
}

async fn probe(
    State(web): State<Web>,
    permit: Result<Permit<can::Pull>>,
    Path(digest): Path<Digest>,
    headers: HeaderMap,
) -> Reply {
    // A push starts with this HEAD request, whose response has no body to explain a denial. Report
    // the blob as missing, so that the client starts an upload and gets a denial that names the
    // rule.
    let permit = permit.map_err(|error| match error.code() {
        Code::Forbidden => error.disguised_as(Error::unknown_repository()),
        _ => error,
    })?;
    let blob = web.registry.probe_blob(&permit, digest).await?;
    let response = match matches_if_none_match(&headers, blob.digest()) {
        true => StatusCode::NOT_MODIFIED.into_response(),
        false => response_with_length(BYTES, blob.size(), Body::empty()),
    };
    Ok(with_blob_headers(&blob, response))
}

async fn delete(
    State(web): State<Web>,
    permit: Permit<can::Delete>,
    Path(digest): Path<Digest>,
) -> Reply {
    web.registry.delete_blob(&permit, &digest).await?;
    Ok(StatusCode::ACCEPTED.into_response())
}

fn with_blob_headers(blob: &Blob, response: Response) -> Response {
    (digest_headers(blob.digest()), [(ACCEPT_RANGES, "bytes")], response).into_response()
}

fn requested_ranges(headers: &HeaderMap, blob: &Blob) -> Wanted {
    let text = |name| headers.get(name).and_then(|value| value.to_str().ok());
    let is_same_blob = text(IF_RANGE).is_none_or(|tag| tag.trim_matches('"') == &**blob.digest());
    let range = text(RANGE).filter(|_| is_same_blob);
    range.map_or(Wanted::Whole, |range| ranges::wanted(range, blob.size()))
}

async fn read(web: &Web, blob: &Blob, range: Range<u64>) -> Reply {
    let length = range.end - range.start;
    let pieces = one_at_a_time(web.registry.read_blob(blob, range).await?);
    Ok(response_with_length(BYTES, length, Body::from_stream(pieces)))
}

fn multipart(web: Web, blob: Blob, parts: Vec<Range<u64>>) -> Response {
    let boundary = random::text::<20>();
    let heading = |part: &Range<u64>| {
        let position = content_range(part, blob.size());
        format!("\r\n--{boundary}\r\nContent-Type: {BYTES}\r\nContent-Range: {position}\r\n\r\n")
    };
    let parts: Vec<_> = parts.into_iter().map(|part| (heading(&part), part)).collect();
    let ending = format!("\r\n--{boundary}--\r\n");
    let lengths = parts.iter().map(|(heading, part)| heading.len() as u64 + part.end - part.start);
    let length = lengths.sum::<u64>() + ending.len() as u64;

    let text = |text: String| stream::once(ready(Ok(Bytes::from(text))));
    let sections = stream::iter(parts).then(move |(heading, part)| {
        let (web, blob) = (web.clone(), blob.clone());
        async move {
            let content =
                web.registry.read_blob(&blob, part).await.map_err(std::io::Error::other)?;
            Ok::<_, std::io::Error>(text(heading).chain(content))
        }
    });
    let body = Body::from_stream(one_at_a_time(sections.try_flatten().chain(text(ending)).boxed()));
    response_with_length(&format!("multipart/byteranges; boundary={boundary}"), length, body)
}

fn content_range(range: &Range<u64>, size: u64) -> String {
    format!("bytes {}-{}/{size}", range.start, range.end - 1)
}

fn response_with_length(media_type: &str, length: u64, body: Body) -> Response {
    ([(CONTENT_TYPE, media_type), (CONTENT_LENGTH, &length.to_string())], body).into_response()
}
