//! The operator's pages for incidents, which show only counts and states.

use askama::Template;
use axum::extract::State;
use axum::response::{IntoResponse, Redirect};
use serde::Deserialize;

use crate::error::{Code, Result};
use crate::http::pages::html::render;
use crate::http::pages::humanize;
use crate::http::pages::{Form, PageContext, Paging, Search};
use crate::http::pipeline::Web;
use crate::http::pipeline::extract::Path;
use crate::http::pipeline::reply::Reply;
use crate::http::pipeline::route::{Route, StepUp};
use crate::platform::audit::Action;
use crate::policy::{Permit, can};
use crate::services::evidence::{
    Deletion, DeletionRequest, Disposition, IncidentCounts, IncidentStatus, Reassignment,
};
use crate::services::reports::{Measure, Overview};
use crate::types::{IncidentId, Page, ReasonCode, Username};

pub fn routes() -> Vec<Route> {
    let at = |rest| format!("/admin/incidents/{{incident_id}}{rest}");
    vec![
        Route::page("/admin/incidents", list)
            .does(Action::IncidentList, "Show incident totals and unowned incidents"),
        Route::page(at(""), show).does(Action::IncidentList, "Show an incident's counts and state"),
        Route::submit(at("/reassign"), reassign, StepUp::Required)
            .does(Action::IncidentReassign, "Assign an incident an owner, or keep it unowned"),
        Route::submit(at("/delete"), delete, StepUp::Required)
            .does(Action::IncidentDelete, "Delete an incident")
            .confirms(
                "Delete this incident",
                "Its recordings are erased for everyone. This cannot be undone.",
            ),
    ]
}

#[derive(Template)]
#[template(path = "dashboard/incidents.html")]
struct ListPage {
    context: PageContext,
    overview: Overview,
    unowned: Page<IncidentCounts>,
}

#[derive(Template)]
#[template(path = "dashboard/incident.html")]
struct IncidentPage {
    context: PageContext,
    incident: IncidentCounts,
    deletion: Option<Deletion>,
}

#[derive(Deserialize)]
struct SearchQuery {
    id: Option<IncidentId>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct OwnerForm {
    /// If absent, the incident is kept without an owner.
    new_owner: Option<Username>,
    reason_code: ReasonCode,
}

async fn list(
    State(web): State<Web>,
    permit: Permit<can::OperateEvidence>,
    view_overview: Permit<can::ViewOverview>,
    context: PageContext,
    Search(find): Search<SearchQuery>,
    Paging(request): Paging,
) -> Reply {
    if let Some(id) = find.id {
        return Ok(Redirect::to(&format!("/admin/incidents/{id}")).into_response());
    }
    let overview = web.reports.overview(&view_overview).await?;
    render(&ListPage { context, overview, unowned: web.evidence.unowned(&permit, &request).await? })
}

async fn show(
    State(web): State<Web>,
    permit: Permit<can::OperateEvidence>,
    context: PageContext,
    Path(id): Path<IncidentId>,
) -> Reply {
    let incident = web.evidence.counts(&permit, &id).await?;
    let deletion: Result<_> = match web.evidence.deletion_as_operator(&permit, &id).await {
        Err(error) if error.code() == Code::NotFound => Ok(None),
        found => found.map(Some),
    };
    render(&IncidentPage { context, incident, deletion: deletion? })
}

async fn reassign(
    State(web): State<Web>,
    permit: Permit<can::OperateEvidence>,
    context: PageContext,
    Path(id): Path<IncidentId>,
    Form(OwnerForm { new_owner, reason_code }): Form<OwnerForm>,
) -> Reply {
    let (action, new_owner_account_id, notice) = match new_owner {
        Some(name) => {
            let id = web.identity.find(&name).await?.id;
            (Disposition::AssignOwner, Some(id), format!("The incident now belongs to {name}."))
        }
        None => {
            (Disposition::KeepUnowned, None, "The incident is kept without an owner.".to_owned())
        }
    };
    web.evidence
        .reassign(&permit, &id, Reassignment { action, new_owner_account_id, reason_code })
        .await?;
    context.done(notice)
}

async fn delete(
    State(web): State<Web>,
    permit: Permit<can::OperateEvidence>,
    context: PageContext,
    Path(id): Path<IncidentId>,
    Form(request): Form<DeletionRequest>,
) -> Reply {
    web.evidence.delete_as_operator(&permit, &id, request).await?;
    context.done("Nobody can reach the incident any more, and it is being erased.")
}
