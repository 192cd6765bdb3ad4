//! Evidence routes for operators, who can see counts, reassign unowned incidents and delete
//! incidents. These routes give no access to the contents of an incident.

use axum::extract::State;

use crate::http::pipeline::Web;
use crate::http::pipeline::body::JsonBody;
use crate::http::pipeline::extract::{Path, Query};
use crate::http::pipeline::reply::{Reply, accepted, named, ok, page};
use crate::http::pipeline::route::{Route, StepUp};
use crate::platform::audit::Action;
use crate::policy::{Permit, can};
use crate::services::evidence::{Deletion, DeletionRequest, IncidentCounts, Reassignment};
use crate::types::{IncidentId, PageRequest};

pub fn routes() -> Vec<Route> {
    vec![
        Route::get("/admin/api/incidents/unowned", unowned)
            .does(Action::IncidentList, "List unowned incidents, with counts but no contents")
            .reply_page::<IncidentCounts>("incidents"),
        Route::post("/admin/api/incidents/{incident_id}/reassignment", reassign, StepUp::Required)
            .does(
                Action::IncidentReassign,
                "Assign an owner to an unowned incident, or leave the incident unowned",
            )
            .json::<Reassignment>()
            .reply_named::<IncidentCounts>("incident"),
        Route::post("/admin/api/incidents/{incident_id}/deletion", delete, StepUp::Required)
            .does(Action::IncidentDelete, "Delete any account's incident")
            .json::<DeletionRequest>()
            .status(202)
            .reply_named::<Deletion>("deletion"),
        Route::get("/admin/api/incidents/{incident_id}/deletion", deletion)
            .does(Action::IncidentRead, "Read the progress of an incident's deletion")
            .reply_named::<Deletion>("deletion"),
    ]
}

async fn unowned(
    State(web): State<Web>,
    permit: Permit<can::OperateEvidence>,
    Query(request): Query<PageRequest>,
) -> Reply {
    page("incidents", web.evidence.unowned(&permit, &request).await?)
}

async fn reassign(
    State(web): State<Web>,
    permit: Permit<can::OperateEvidence>,
    Path(id): Path<IncidentId>,
    JsonBody(decision): JsonBody<Reassignment>,
) -> Reply {
    ok(named("incident", web.evidence.reassign(&permit, &id, decision).await?))
}

async fn delete(
    State(web): State<Web>,
    permit: Permit<can::OperateEvidence>,
    Path(id): Path<IncidentId>,
    JsonBody(request): JsonBody<DeletionRequest>,
) -> Reply {
    let deletion = web.evidence.delete_as_operator(&permit, &id, request).await?;
    accepted(named("deletion", deletion))
}

async fn deletion(
    State(web): State<Web>,
    permit: Permit<can::OperateEvidence>,
    Path(id): Path<IncidentId>,
) -> Reply {
    ok(named("deletion", web.evidence.deletion_as_operator(&permit, &id).await?))
}
