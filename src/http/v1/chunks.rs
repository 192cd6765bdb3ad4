//! Uploading and listing evidence chunks, and checking whether an upload was stored.

use axum::Json;
use axum::extract::State;
use axum::http::HeaderMap;
use axum::response::IntoResponse;
use serde_json::json;
use utoipa::ToSchema;

use crate::error::{Code, Error, Result};
use crate::http::pipeline::Web;
use crate::http::pipeline::body::JsonBody;
use crate::http::pipeline::errors::set_body;
use crate::http::pipeline::extract::{Query, parse_pairs};
use crate::http::pipeline::multipart::Multipart;
use crate::http::pipeline::reply::{Reply, created, named, ok, page};
use crate::http::pipeline::route::{RateClass, Route, StepUp};
use crate::platform::audit::Action;
use crate::policy::{Permit, can};
use crate::services::evidence::{Chunk, ChunkFacts, Reconciliation, StagedChunk};
use crate::types::PageRequest;

/// The limit on text fields in an upload. It exceeds the number of valid fields, so that an unknown
/// field reaches the parser, whose error names the field.
const MAX_FIELDS: usize = 20;

pub fn routes() -> Vec<Route> {
    let routes = [
        Route::post("/v1/incidents/{incident_id}/chunks", upload, StepUp::NotRequired)
            .does(
                Action::ChunkAdd,
                "Upload an encrypted chunk. Send an Idempotency-Key header to retry safely",
            )
            .rate(RateClass::Upload)
            .multipart::<ChunkForm>()
            .status(201)
            .reply::<Chunk>(),
        Route::get("/v1/incidents/{incident_id}/chunks", list)
            .does(Action::IncidentRead, "List an incident's chunks")
            .reply_page::<Chunk>("chunks"),
        Route::post("/v1/incidents/{incident_id}/chunks/reconcile", reconcile, StepUp::NotRequired)
            .does(
                Action::ChunkReconcile,
                "Compare the client's record of a chunk with the stored chunk",
            )
            .rate(RateClass::Upload)
            .json::<ChunkFacts>()
            .reply_named::<Reconciliation>("reconciliation"),
    ];
    routes.map(Route::or_token).into()
}

#[derive(ToSchema)]
struct ChunkForm {
    #[schema(value_type = String, format = Binary)]
    file: StagedChunk,
    #[serde(flatten)]
    facts: ChunkFacts,
}

impl ChunkForm {
    async fn read(
        web: &Web,
        permit: &Permit<can::AddEvidence>,
        mut form: Multipart,
    ) -> Result<Self> {
        let (mut file, mut fields) = (None, Vec::new());
        while let Some(field) = form.next_field().await? {
            match field.name().to_owned() {
                name if name == "file" && file.is_none() => {
                    file = Some(web.evidence.stage_chunk(permit, field.into_stream()).await?);
                }
                name if name != "file" && fields.len() < MAX_FIELDS => {
                    fields.push((name, field.text().await?))
                }
                _ => {
                    return Err(Error::invalid("send exactly one file, and each other field once"));
                }
            }
        }
        let fields = form_urlencoded::Serializer::new(String::new()).extend_pairs(fields).finish();
        let file = file.ok_or_else(|| Error::invalid("missing field `file`"))?;
        Ok(Self { file, facts: parse_pairs(fields.as_bytes())? })
    }
}

async fn upload(
    State(web): State<Web>,
    permit: Permit<can::AddEvidence>,
    headers: HeaderMap,
    form: Multipart,
) -> Reply {
    let key = headers
        .get("idempotency-key")
        .map(|key| key.to_str().unwrap_or_default().parse())
        .transpose()?;
    let ChunkForm { file, facts } = ChunkForm::read(&web, &permit, form).await?;
    match web.evidence.add_chunk(&permit, facts, file, key).await? {
        (chunk, true) => Ok(([("idempotency-replayed", "true")], Json(chunk)).into_response()),
        (chunk, false) => created(chunk),
    }
}

async fn list(
    State(web): State<Web>,
    permit: Permit<can::ReadMetadata>,
    Query(request): Query<PageRequest>,
) -> Reply {
    page("chunks", web.evidence.chunks(&permit, &request).await?)
}

async fn reconcile(
    State(web): State<Web>,
    permit: Permit<can::ReadMetadata>,
    JsonBody(facts): JsonBody<ChunkFacts>,
) -> Reply {
    let reconciliation = web.evidence.reconcile(&permit, &facts).await?;
    if reconciliation.mismatched_fields.is_empty() {
        return ok(named("reconciliation", reconciliation));
    }
    let error = Error::new(Code::ChunkConflict, "the stored chunk does not match the request");
    let problem = json!({"code": error.code().api_name(), "message": error.message()});
    let mut response = error.into_response();
    set_body(&mut response, ok(json!({"error": problem, "reconciliation": reconciliation}))?);
    Ok(response)
}
