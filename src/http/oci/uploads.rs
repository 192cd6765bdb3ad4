//! Blob uploads: in one request, in two, in chunks, streamed, or by mounting from another
//! repository.

use axum::extract::{FromRequest, Request, State};
use axum::http::header::{CONTENT_RANGE, LOCATION, RANGE};
use axum::http::{HeaderName, StatusCode};
use axum::response::IntoResponse;
use serde::Deserialize;
use utoipa::IntoParams;

use super::CONTENT_DIGEST;
use crate::error::{Code, Error, Result};
use crate::http::pipeline::Web;
use crate::http::pipeline::body::Streamed;
use crate::http::pipeline::extract::{Path, PathPart, Query};
use crate::http::pipeline::reply::{Reply, no_content};
use crate::http::pipeline::route::{Accepts, BodyKind, RateClass, Route, StepUp};
use crate::platform::audit::Action;
use crate::policy::{Permit, can};
use crate::protocol::oci::ranges;
use crate::services::registry::Chunk;
use crate::types::{Algorithm, Digest, UploadId};

const PATH: &str = "/v2/{name}/blobs/uploads/{upload_id}";

pub fn routes() -> Vec<Route> {
    let routes = [
        Route::post("/v2/{name}/blobs/uploads/", start, StepUp::NotRequired)
            .does(Action::UploadStart, "Start a blob upload, upload a whole blob, or mount a blob")
            .query::<Start>()
            .body(BodyKind::Blob)
            .status(202),
        Route::get(PATH, progress)
            .does(Action::UploadRead, "Get the progress of a blob upload")
            .status(204),
        Route::patch(PATH, append, StepUp::NotRequired)
            .does(Action::UploadAppend, "Append a chunk to a blob upload")
            .body(BodyKind::Blob)
            .status(202),
        Route::put(PATH, finish, StepUp::NotRequired)
            .does(Action::BlobPush, "Finish a blob upload, with an optional last chunk")
            .query::<Finish>()
            .body(BodyKind::Blob)
            .status(201),
        Route::delete(PATH, cancel, StepUp::NotRequired)
            .does(Action::UploadCancel, "Cancel a blob upload"),
    ];
    routes.map(|route| route.accepts(Accepts::RegistryToken).rate(RateClass::Upload)).into()
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct Start {
    /// The blob's digest, when the request body is the whole blob.
    digest: Option<String>,
    /// The digest of a blob to mount.
    mount: Option<String>,
    /// The repository to mount the blob from.
    from: Option<String>,
    /// The algorithm of the digest that will finish the upload: `sha256` or `sha512`.
    #[serde(rename = "digest-algorithm")]
    algorithm: Option<String>,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct Finish {
    /// The digest of the whole blob.
    digest: Option<String>,
}

impl FromRequest<Web> for Chunk {
    type Rejection = Error;

    async fn from_request(request: Request, web: &Web) -> Result<Self> {
        let header = request.headers().get(CONTENT_RANGE);
        let range =
            header.map(|it| ranges::of_chunk(it.to_str().unwrap_or_default())).transpose()?;
        let Streamed(body) = Streamed::from_request(request, web).await?;
        Ok(Self { body, range })
    }
}

async fn start(
    State(web): State<Web>,
    permit: Permit<can::Push>,
    Query(query): Query<Start>,
    Streamed(body): Streamed,
) -> Reply {
    if let Some(digest) = query.digest {
        let digest = digest.parse().map_err(Digest::malformed)?;
        web.registry.upload_whole(&permit, &digest, body).await?;
        return blob_created(&permit, &digest);
    }
    // A mount that is not possible, for any reason, falls back to an ordinary upload.
    let mount = query.mount.and_then(|digest| digest.parse::<Digest>().ok());
    if let (Some(digest), Some(from)) = (&mount, query.from.and_then(|name| name.parse().ok()))
        && web.registry.mount(&permit, from, digest).await?
    {
        return blob_created(&permit, digest);
    }
    let algorithm = match query.algorithm {
        Some(name) => name.parse().map_err(Digest::malformed)?,
        None => mount.map_or(Algorithm::Sha256, |digest| digest.algorithm()),
    };
    let id = web.registry.start_upload(&permit, algorithm).await?;
    Ok((StatusCode::ACCEPTED, progress_headers(&permit, &id, 0)).into_response())
}

async fn progress(
    State(web): State<Web>,
    permit: Permit<can::Push>,
    Path(id): Path<UploadId>,
) -> Reply {
    let length = web.registry.upload_progress(&permit, &id).await?;
    Ok((StatusCode::NO_CONTENT, progress_headers(&permit, &id, length)).into_response())
}

async fn append(
    State(web): State<Web>,
    permit: Permit<can::Push>,
    Path(id): Path<UploadId>,
    chunk: Chunk,
) -> Reply {
    match web.registry.append(&permit, &id, chunk).await {
        Ok(length) => {
            Ok((StatusCode::ACCEPTED, progress_headers(&permit, &id, length)).into_response())
        }
        Err(error) => chunk_error(&web, &permit, &id, error).await,
    }
}

async fn finish(
    State(web): State<Web>,
    permit: Permit<can::Push>,
    Path(id): Path<UploadId>,
    Query(query): Query<Finish>,
    chunk: Chunk,
) -> Reply {
    let missing = || Error::new(Code::DigestInvalid, "closing an upload takes ?digest=");
    let digest = query.digest.ok_or_else(missing)?.parse().map_err(Digest::malformed)?;
    match web.registry.finish_upload(&permit, &id, &digest, chunk).await {
        Ok(()) => blob_created(&permit, &digest),
        Err(error) => chunk_error(&web, &permit, &id, error).await,
    }
}

async fn cancel(
    State(web): State<Web>,
    permit: Permit<can::Push>,
    Path(id): Path<UploadId>,
) -> Reply {
    web.registry.cancel_upload(&permit, &id).await?;
    no_content()
}

/// Returns the error. For an out-of-order chunk, adds headers that say where to resume.
async fn chunk_error(web: &Web, permit: &Permit<can::Push>, id: &UploadId, error: Error) -> Reply {
    if error.code() != Code::ChunkOutOfOrder {
        return Err(error);
    }
    let length = web.registry.upload_progress(permit, id).await?;
    Ok((progress_headers(permit, id, length), error).into_response())
}

/// Returns the headers that report an upload's progress. Docker reads a layer's size from `Range`,
/// which has no unit and is `0-0` for an empty upload.
fn progress_headers(
    permit: &Permit<can::Push>,
    id: &UploadId,
    length: u64,
) -> [(HeaderName, String); 3] {
    [
        (LOCATION, format!("/v2/{}/blobs/uploads/{id}", permit.name)),
        (RANGE, format!("0-{}", length.saturating_sub(1))),
        (HeaderName::from_static("docker-upload-uuid"), id.to_string()),
    ]
}

fn blob_created(permit: &Permit<can::Push>, digest: &Digest) -> Reply {
    let location = format!("/v2/{}/blobs/{digest}", permit.name);
    Ok((StatusCode::CREATED, [(LOCATION, location), (CONTENT_DIGEST, digest.to_string())])
        .into_response())
}
