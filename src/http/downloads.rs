//! Routes that download an incident's ciphertext. Owners, trusted contacts and viewer links use the
//! same handlers under different paths, and the policy decides what each caller may read.

use axum::body::Body;
use axum::extract::State;
use axum::http::header::{CONTENT_DISPOSITION, CONTENT_LENGTH, CONTENT_TYPE};
use axum::response::IntoResponse;
use serde::Deserialize;
use utoipa::IntoParams;

use super::pipeline::Web;
use super::pipeline::extract::{Path, Query};
use super::pipeline::reply::{Reply, ok};
use super::pipeline::route::Route;
use crate::error::Result;
use crate::platform::audit::Action;
use crate::policy::{Permit, can};
use crate::services::evidence::{Download, Playlist};
use crate::types::{ChunkIndex, Yes};

/// Returns an incident's download routes, mounted under `prefix`. The whole incident's ZIP is at
/// `{prefix}/{bundle_path}`.
pub fn routes(prefix: &str, bundle_path: &str) -> [Route; 4] {
    [
        Route::get(format!("{prefix}/{bundle_path}"), bundle)
            .does(Action::BundleRead, "Download an incident's finished streams as a ZIP")
            .query::<Partial>(),
        Route::get(format!("{prefix}/streams/{{stream_id}}/download"), bundle)
            .does(Action::BundleRead, "Download one stream as a ZIP")
            .query::<Partial>(),
        Route::get(format!("{prefix}/streams/{{stream_id}}/chunks"), playlist)
            .does(Action::IncidentRead, "List a stream's chunks for playback")
            .query::<CompleteOnly>()
            .query::<After>()
            .reply::<Playlist>(),
        Route::get(format!("{prefix}/streams/{{stream_id}}/chunks/{{chunk_index}}"), chunk)
            .does(Action::ChunkRead, "Download one chunk's ciphertext")
            .query::<CompleteOnly>(),
    ]
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct Partial {
    /// Also include the chunks received so far for unfinished streams.
    #[serde(default)]
    #[param(value_type = Option<bool>)]
    partial: Yes,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct CompleteOnly {
    /// Succeed only if the stream is complete. Required for a viewer link that is not live.
    #[serde(default)]
    #[param(value_type = Option<bool>)]
    complete: Yes,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct After {
    /// List only the chunks after this index.
    after: Option<u32>,
}

impl CompleteOnly {
    /// Authorizes reading unfinished streams, unless the caller asked only for a complete stream.
    fn unfinished(
        &self,
        web: &Web,
        permit: &Permit<can::ReadCiphertext>,
    ) -> Result<Option<Permit<can::ReadUnfinished>>> {
        Ok((!self.complete.0).then(|| permit.also(web.now())).transpose()?)
    }
}

async fn bundle(
    State(web): State<Web>,
    permit: Permit<can::ReadCiphertext>,
    Query(query): Query<Partial>,
) -> Reply {
    let partial = query.partial.0.then(|| permit.also(web.now())).transpose()?;
    send("application/zip", web.evidence.bundle(&permit, partial.as_ref()).await?)
}

async fn playlist(
    State(web): State<Web>,
    permit: Permit<can::ReadCiphertext>,
    Query(query): Query<CompleteOnly>,
    Query(After { after }): Query<After>,
) -> Reply {
    let unfinished = query.unfinished(&web, &permit)?;
    ok(web.evidence.playlist(&permit, unfinished.as_ref(), after.unwrap_or_default()).await?)
}

async fn chunk(
    State(web): State<Web>,
    permit: Permit<can::ReadCiphertext>,
    Path(index): Path<ChunkIndex>,
    Query(query): Query<CompleteOnly>,
) -> Reply {
    let unfinished = query.unfinished(&web, &permit)?;
    send(
        "application/octet-stream",
        web.evidence.read_chunk(&permit, unfinished.as_ref(), index).await?,
    )
}

pub fn send(media_type: &str, Download { name, length, content }: Download) -> Reply {
    let headers = [
        (CONTENT_TYPE, media_type.to_owned()),
        (CONTENT_LENGTH, length.to_string()),
        (CONTENT_DISPOSITION, format!("attachment; filename=\"{name}\"")),
    ];
    Ok((headers, Body::from_stream(content)).into_response())
}
