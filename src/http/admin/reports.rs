//! Admin routes for the audit log, the overview, the access review, policy explanations, garbage
//! collection and background jobs.

use axum::extract::State;
use serde::Deserialize;
use utoipa::IntoParams;

use super::exports;
use crate::http::pipeline::Web;
use crate::http::pipeline::body::{JsonBody, NoFields};
use crate::http::pipeline::export::Export;
use crate::http::pipeline::extract::{Path, Query};
use crate::http::pipeline::reply::{Reply, named, ok, page};
use crate::http::pipeline::route::{Feature, RateClass, Route, StepUp};
use crate::platform::audit::{Action, Feed, FeedPosition, Filter, Recorded};
use crate::platform::jobs::{Job, JobState};
use crate::policy::{Permit, can};
use crate::services::registry::{Collect, Collected};
use crate::services::reports::{Answer, ChainCheck, Finding, Overview, Question, Review};
use crate::types::{JobId, PageRequest};

pub fn routes() -> Vec<Route> {
    vec![
        Route::get("/admin/api/audit", audit)
            .does(Action::AuditRead, "Read the audit log, newest first")
            .or_token()
            .query::<Filter>()
            .reply_page::<Recorded>("entries"),
        Route::get("/admin/api/audit/export", export_audit)
            .does(Action::AuditExport, "Download all matching audit entries as CSV or JSON Lines")
            .or_token()
            .query::<Filter>()
            .query::<Export>(),
        Route::get("/admin/api/audit/feed", feed)
            .does(Action::AuditExport, "Read the audit entries after a cursor, oldest first")
            .or_token()
            .query::<FeedPosition>()
            .reply::<Feed>(),
        Route::post("/admin/api/audit/verify", check_chain, StepUp::NotRequired)
            .does(Action::AuditVerify, "Verify the audit log's whole hash chain")
            .or_token()
            .json::<NoFields>()
            .reply::<ChainCheck>(),
        Route::get("/admin/api/overview", overview)
            .does(Action::OverviewRead, "Read storage and activity figures for the last 30 days")
            .reply::<Overview>(),
        Route::get("/admin/api/access-review", review)
            .does(Action::AccessReview, "List access that never expires or is unused")
            .or_token()
            .query::<Review>()
            .reply_page::<Finding>("findings"),
        Route::get("/admin/api/access-review/export", export_review)
            .does(Action::AccessReview, "Download the access review as CSV or JSON Lines")
            .or_token()
            .query::<Review>()
            .query::<Export>(),
        Route::post("/admin/api/policy/explain", explain, StepUp::NotRequired)
            .does(
                Action::PolicyExplain,
                "Explain why the policy allows or denies an action for an account",
            )
            .or_token()
            .rate(RateClass::Read)
            .json::<Question>()
            .reply::<Answer>(),
        Route::post("/admin/api/gc", collect, StepUp::Required)
            .does(
                Action::Collect,
                "Apply retention rules and delete unreferenced registry data, or do a dry run",
            )
            .needs(Feature::Registry)
            .json::<Collect>()
            .reply::<Collected>(),
        Route::get("/admin/api/jobs", jobs)
            .does(Action::JobList, "List background jobs")
            .or_token()
            .query::<ByState>()
            .reply_page::<Job>("jobs"),
        Route::post("/admin/api/jobs/{job_id}/retry", retry, StepUp::Required)
            .does(Action::JobRetry, "Schedule a dead or waiting job to run now")
            .or_token()
            .json::<NoFields>()
            .reply_named::<Job>("job"),
    ]
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct ByState {
    #[param(inline)]
    state: Option<JobState>,
}

async fn audit(
    State(web): State<Web>,
    permit: Permit<can::Audit>,
    Query(filter): Query<Filter>,
    Query(request): Query<PageRequest>,
) -> Reply {
    page("entries", web.audit().list(&permit, &filter, &request).await?)
}

async fn export_audit(
    State(web): State<Web>,
    permit: Permit<can::Audit>,
    Query(filter): Query<Filter>,
    Query(export): Query<Export>,
) -> Reply {
    exports::audit(web, permit, filter, export)
}

async fn feed(
    State(web): State<Web>,
    permit: Permit<can::Audit>,
    Query(position): Query<FeedPosition>,
) -> Reply {
    ok(web.audit().feed(&permit, position).await?)
}

async fn check_chain(
    State(web): State<Web>,
    permit: Permit<can::Audit>,
    _: JsonBody<NoFields>,
) -> Reply {
    ok(web.reports.check_chain(&permit).await?)
}

async fn overview(State(web): State<Web>, permit: Permit<can::ViewOverview>) -> Reply {
    ok(web.reports.overview(&permit).await?)
}

async fn review(
    State(web): State<Web>,
    permit: Permit<can::Audit>,
    Query(review): Query<Review>,
    Query(request): Query<PageRequest>,
) -> Reply {
    page("findings", web.reports.review(&permit, review, &request).await?)
}

async fn export_review(
    State(web): State<Web>,
    permit: Permit<can::Audit>,
    Query(review): Query<Review>,
    Query(export): Query<Export>,
) -> Reply {
    exports::review(web, permit, review, export)
}

async fn explain(
    State(web): State<Web>,
    permit: Permit<can::Audit>,
    JsonBody(question): JsonBody<Question>,
) -> Reply {
    ok(web.reports.explain(&permit, question).await?)
}

async fn collect(
    State(web): State<Web>,
    permit: Permit<can::Collect>,
    JsonBody(options): JsonBody<Collect>,
) -> Reply {
    ok(web.registry.collect(&permit, options).await?)
}

async fn jobs(
    State(web): State<Web>,
    permit: Permit<can::ManageJobs>,
    Query(filter): Query<ByState>,
    Query(request): Query<PageRequest>,
) -> Reply {
    page("jobs", web.jobs.list(&permit, filter.state, &request).await?)
}

async fn retry(
    State(web): State<Web>,
    permit: Permit<can::ManageJobs>,
    Path(id): Path<JobId>,
    _: JsonBody<NoFields>,
) -> Reply {
    ok(named("job", web.jobs.retry(&permit, &id).await?))
}
