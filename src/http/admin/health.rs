//! Health probes and metrics. The probes need no credential, so they report only up or down.

use std::time::Duration;

use axum::extract::State;
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;

use crate::error::{Code, Error};
use crate::http::pipeline::Web;
use crate::http::pipeline::reply::{Reply, named, ok};
use crate::http::pipeline::route::Route;
use crate::platform::audit::Action;
use crate::policy::{Permit, can};

pub const PROBES: [&str; 2] = ["/admin/health/live", "/admin/health/ready"];

pub fn routes() -> Vec<Route> {
    vec![
        Route::get(PROBES[0], async || ok(named("status", "ok")))
            .open_to_all("Check that the process is responding")
            .reply_named::<String>("status"),
        Route::get(PROBES[1], ready)
            .open_to_all("Check that the database and the blob storage are responding")
            .reply_named::<String>("status"),
        Route::get("/admin/metrics", metrics)
            .does(Action::MetricsRead, "Read this node's metrics in the Prometheus text format")
            .or_token(),
    ]
}

async fn ready(State(web): State<Web>) -> Reply {
    let not_ready = |cause| {
        Error::new(Code::Unavailable, "not ready").retry_in(Duration::from_secs(5)).caused_by(cause)
    };
    web.check_ready().await.map_err(not_ready)?;
    ok(named("status", "ok"))
}

async fn metrics(State(web): State<Web>, permit: Permit<can::ReadMetrics>) -> Reply {
    let text = web.reports.metrics(&permit).await?;
    Ok(([(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], text).into_response())
}
