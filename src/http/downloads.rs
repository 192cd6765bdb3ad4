//! Ciphertext going out. Owners, contacts and links have the same handlers under different paths:
//! it is the policy that tells them apart.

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

/// `whole` is the last part of the path to the whole incident's bundle.
pub fn routes(incident: &str, whole: &str) -> [Route; 4] {
    [
        Route::get(format!("{incident}/{whole}"), bundle)
            .does(Action::BundleRead, "Download the incident's finished streams as a ZIP")
            .query::<Partial>(),
        Route::get(format!("{incident}/streams/{{stream_id}}/download"), bundle)
            .does(Action::BundleRead, "Download one stream as a ZIP")
            .query::<Partial>(),
        Route::get(format!("{incident}/streams/{{stream_id}}/chunks"), playlist)
            .does(Action::IncidentRead, "List a stream's chunks, as a player needs them")
            .query::<Piecemeal>()
            .query::<After>()
            .reply::<Playlist>(),
        Route::get(format!("{incident}/streams/{{stream_id}}/chunks/{{chunk_index}}"), chunk)
            .does(Action::ChunkRead, "Download one chunk's ciphertext")
            .query::<Piecemeal>(),
    ]
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct Partial {
    /// Also what has arrived of unfinished streams.
    #[serde(default)]
    #[param(value_type = Option<bool>)]
    partial: Yes,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct Piecemeal {
    /// Only if the stream is complete, which is all that a link that is not live may ask.
    #[serde(default)]
    #[param(value_type = Option<bool>)]
    complete: Yes,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct After {
    /// The last index that the caller has.
    after: Option<u32>,
}

impl Piecemeal {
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
    Query(query): Query<Piecemeal>,
    Query(After { after }): Query<After>,
) -> Reply {
    let unfinished = query.unfinished(&web, &permit)?;
    ok(web.evidence.playlist(&permit, unfinished.as_ref(), after.unwrap_or_default()).await?)
}

async fn chunk(
    State(web): State<Web>,
    permit: Permit<can::ReadCiphertext>,
    Path(index): Path<ChunkIndex>,
    Query(query): Query<Piecemeal>,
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
