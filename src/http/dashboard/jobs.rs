//! The page that lists background jobs by state, and retries failed jobs.

use askama::Template;
use axum::extract::State;
use serde::Deserialize;

use crate::http::pages::html::render;
use crate::http::pages::{PageContext, Paging, Search};
use crate::http::pipeline::Web;
use crate::http::pipeline::extract::Path;
use crate::http::pipeline::reply::Reply;
use crate::http::pipeline::route::{Route, StepUp};
use crate::platform::audit::Action;
use crate::platform::jobs::{Job, JobState};
use crate::policy::{Permit, can};
use crate::types::{JobId, Page};

pub fn routes() -> Vec<Route> {
    vec![
        Route::page("/admin/jobs", page).does(Action::JobList, "List background jobs"),
        Route::submit("/admin/jobs/{job_id}/retry", retry, StepUp::Required)
            .does(Action::JobRetry, "Retry a job"),
    ]
}

#[derive(Template)]
#[template(path = "dashboard/jobs.html")]
struct JobsPage {
    context: PageContext,
    state: JobState,
    jobs: Page<Job>,
}

#[derive(Deserialize)]
struct ByState {
    state: Option<JobState>,
}

async fn page(
    State(web): State<Web>,
    permit: Permit<can::ManageJobs>,
    context: PageContext,
    Search(filter): Search<ByState>,
    Paging(request): Paging,
) -> Reply {
    let state = filter.state.unwrap_or(JobState::Dead);
    render(&JobsPage { context, state, jobs: web.jobs.list(&permit, Some(state), &request).await? })
}

async fn retry(
    State(web): State<Web>,
    permit: Permit<can::ManageJobs>,
    context: PageContext,
    Path(id): Path<JobId>,
) -> Reply {
    web.jobs.retry(&permit, &id).await?;
    context.done("The job will run again now.")
}
