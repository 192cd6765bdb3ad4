//! Incidents, their streams and their check-ins.

use axum::extract::State;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::http::pipeline::Web;
use crate::http::pipeline::body::{JsonBody, NoFields};
use crate::http::pipeline::extract::Query;
use crate::http::pipeline::reply::{Reply, accepted, created, named, ok, page};
use crate::http::pipeline::route::{Route, StepUp};
use crate::platform::audit::{Action, Visit};
use crate::policy::{Permit, can};
use crate::services::evidence::{
    Checkin, Deletion, DeletionRequest, Incident, IncidentChange, NewCheckin, NewIncident,
    NewStream, Stream,
};
use crate::types::{Cursor, IncidentId, Label, PageRequest, Text};

pub fn routes() -> Vec<Route> {
    let session_or_token_routes = [
        Route::post("/v1/incidents", open, StepUp::NotRequired)
            .does(Action::IncidentOpen, "Open an incident")
            .json::<NewIncident>()
            .status(201)
            .reply::<Changed>(),
        Route::get("/v1/incidents", list)
            .does(Action::IncidentList, "List the caller's incidents, newest first")
            .reply_page::<Incident>("incidents"),
        Route::get("/v1/incidents/{incident_id}", read)
            .does(Action::IncidentRead, "Read an incident, including its streams")
            .reply::<WithStreams<Incident>>(),
        Route::get("/v1/incidents/{incident_id}/notes", notes)
            .does(Action::IncidentRead, "Read an incident's notes")
            .reply::<Notes>(),
        Route::get("/v1/incidents/{incident_id}/access-log", access_log)
            .does(Action::IncidentRead, "List other people's reads of an incident, newest first")
            .reply_page::<Visit>("entries"),
        Route::post("/v1/incidents/{incident_id}/close", close, StepUp::NotRequired)
            .does(Action::IncidentClose, "Close an incident to further evidence")
            .json::<NoFields>()
            .reply::<Changed>(),
        Route::post("/v1/incidents/{incident_id}/checkins", check_in, StepUp::NotRequired)
            .does(
                Action::CheckinAdd,
                "Add a check-in. Check-ins are not encrypted and are readable by the server",
            )
            .json::<NewCheckin>()
            .status(201)
            .reply::<Checkin>(),
        checkins_route("/v1/incidents/{incident_id}/checkins"),
        Route::post("/v1/incidents/{incident_id}/streams", open_stream, StepUp::NotRequired)
            .does(Action::StreamOpen, "Open a stream for a new recording")
            .json::<NewStream>()
            .status(201)
            .reply_named::<Stream>("stream"),
        Route::get("/v1/incidents/{incident_id}/streams", streams)
            .does(Action::IncidentRead, "List an incident's streams")
            .reply_page::<Stream>("streams"),
        Route::get("/v1/incidents/{incident_id}/streams/{stream_id}", stream)
            .does(Action::IncidentRead, "Read a stream")
            .reply_named::<Stream>("stream"),
        Route::post(
            "/v1/incidents/{incident_id}/streams/{stream_id}/complete",
            complete,
            StepUp::NotRequired,
        )
        .does(Action::StreamComplete, "Mark a stream as complete, with all chunks uploaded")
        .json::<Completion>()
        .reply_named::<Stream>("stream"),
        Route::post(
            "/v1/incidents/{incident_id}/streams/{stream_id}/fail",
            fail,
            StepUp::NotRequired,
        )
        .does(Action::StreamFail, "Mark a stream as failed. Uploaded chunks are kept")
        .json::<StreamFailure>()
        .reply_named::<Stream>("stream"),
    ];
    let session_only_routes = [
        Route::patch("/v1/incidents/{incident_id}", rename, StepUp::NotRequired)
            .does(Action::IncidentRename, "Rename an incident")
            .json::<IncidentChange>()
            .reply::<Changed>(),
        Route::post("/v1/incidents/{incident_id}/deletion", delete, StepUp::Required)
            .does(
                Action::IncidentDelete,
                "Delete an incident: end all access now and queue the evidence for removal",
            )
            .json::<DeletionRequest>()
            .status(202)
            .reply_named::<Deletion>("deletion"),
        Route::get("/v1/incidents/{incident_id}/deletion", deletion)
            .does(Action::IncidentRead, "Read the progress of an incident's deletion")
            .reply_named::<Deletion>("deletion"),
    ];
    session_or_token_routes.map(Route::or_token).into_iter().chain(session_only_routes).collect()
}

pub fn checkins_route(path: &str) -> Route {
    Route::get(path, checkins)
        .does(Action::CheckinRead, "List an incident's check-ins, newest first")
        .reply_page::<Checkin>("checkins")
}

#[derive(Serialize, ToSchema)]
#[schema(as = ChangedIncident)]
struct Changed {
    incident_id: IncidentId,
    #[serde(flatten)]
    incident: Incident,
}

impl From<Incident> for Changed {
    fn from(incident: Incident) -> Self {
        Self { incident_id: incident.id.clone(), incident }
    }
}

#[derive(Serialize, ToSchema)]
pub struct WithStreams<T> {
    pub incident: T,
    pub streams: Vec<Stream>,
}

#[derive(Serialize, ToSchema)]
struct Notes {
    notes: Option<Text>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct Completion {
    expected_chunk_count: u32,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct StreamFailure {
    failure_reason: Option<Label>,
}

async fn open(
    State(web): State<Web>,
    permit: Permit<can::OpenIncident>,
    JsonBody(new): JsonBody<NewIncident>,
) -> Reply {
    created(Changed::from(web.sharing.open_incident(&permit, new).await?))
}

async fn list(
    State(web): State<Web>,
    permit: Permit<can::BrowseEvidence>,
    Query(request): Query<PageRequest>,
) -> Reply {
    page("incidents", web.evidence.incidents(&permit, &request).await?)
}

async fn read(State(web): State<Web>, permit: Permit<can::ReadMetadata>) -> Reply {
    let incident = web.evidence.incident(&permit).await?;
    ok(WithStreams { incident, streams: web.evidence.streams(&permit).await? })
}

async fn notes(State(web): State<Web>, permit: Permit<can::ReadPrivate>) -> Reply {
    ok(Notes { notes: web.evidence.notes(&permit).await? })
}

async fn access_log(
    State(web): State<Web>,
    permit: Permit<can::ReadPrivate>,
    Query(request): Query<PageRequest>,
) -> Reply {
    page("entries", web.audit().visits(&permit, &request).await?)
}

async fn rename(
    State(web): State<Web>,
    permit: Permit<can::ShareIncident>,
    JsonBody(change): JsonBody<IncidentChange>,
) -> Reply {
    ok(Changed::from(web.evidence.rename(&permit, change).await?))
}

async fn close(
    State(web): State<Web>,
    permit: Permit<can::AddEvidence>,
    _: JsonBody<NoFields>,
) -> Reply {
    ok(Changed::from(web.evidence.close(&permit).await?))
}

async fn check_in(
    State(web): State<Web>,
    permit: Permit<can::AddEvidence>,
    JsonBody(new): JsonBody<NewCheckin>,
) -> Reply {
    created(web.evidence.check_in(&permit, new).await?)
}

async fn checkins(
    State(web): State<Web>,
    permit: Permit<can::ReadCheckins>,
    Query(request): Query<PageRequest>,
) -> Reply {
    page("checkins", web.evidence.checkins(&permit, &request).await?)
}

async fn open_stream(
    State(web): State<Web>,
    permit: Permit<can::AddEvidence>,
    JsonBody(new): JsonBody<NewStream>,
) -> Reply {
    created(named("stream", web.evidence.open_stream(&permit, new).await?))
}

async fn streams(
    State(web): State<Web>,
    permit: Permit<can::ReadMetadata>,
    Query(request): Query<PageRequest>,
) -> Reply {
    let key = |stream: &Stream| Cursor::created(stream.created_at, &stream.id);
    let mut streams = web.evidence.streams(&permit).await?;
    streams.retain(|stream| key(stream) > request.cursor);
    page("streams", request.page(streams, key))
}

async fn stream(State(web): State<Web>, permit: Permit<can::ReadMetadata>) -> Reply {
    ok(named("stream", web.evidence.stream(&permit).await?))
}

async fn complete(
    State(web): State<Web>,
    permit: Permit<can::AddEvidence>,
    JsonBody(body): JsonBody<Completion>,
) -> Reply {
    ok(named("stream", web.evidence.complete_stream(&permit, body.expected_chunk_count).await?))
}

async fn fail(
    State(web): State<Web>,
    permit: Permit<can::AddEvidence>,
    JsonBody(body): JsonBody<StreamFailure>,
) -> Reply {
    ok(named("stream", web.evidence.fail_stream(&permit, body.failure_reason).await?))
}

async fn delete(
    State(web): State<Web>,
    permit: Permit<can::DeleteIncident>,
    JsonBody(request): JsonBody<DeletionRequest>,
) -> Reply {
    let deletion = web.evidence.delete(&permit, request).await?;
    accepted(named("deletion", deletion))
}

async fn deletion(State(web): State<Web>, permit: Permit<can::DeleteIncident>) -> Reply {
    ok(named("deletion", web.evidence.deletion(&permit).await?))
}
