//! Probes. They take no credential, so they tell only up or down.

use axum::extract::State;

use crate::error::{Code, Error};
use crate::http::Web;
use crate::http::reply::{Reply, named, ok};
use crate::http::route::Route;

pub fn routes() -> Vec<Route> {
    vec![
        Route::get("/admin/health/live", async || ok(named("status", "ok")))
            .open_to_all("Whether the process answers")
            .reply_named::<String>("status"),
        Route::get("/admin/health/ready", ready)
            .open_to_all("Whether the store and the blob storage answer")
            .reply_named::<String>("status"),
    ]
}

async fn ready(State(web): State<Web>) -> Reply {
    let not_ready = |cause| Error::new(Code::Unavailable, "not ready").caused_by(cause);
    web.check_ready().await.map_err(not_ready)?;
    ok(named("status", "ok"))
}
