//! Read-only routes for incidents that were shared with the caller as a trusted contact.

use axum::extract::State;

use super::incidents::{WithStreams, checkins_route};
use super::sharing::wrapped_key_route;
use crate::error::{Code, Result};
use crate::http::downloads;
use crate::http::pipeline::Web;
use crate::http::pipeline::errors::Failure;
use crate::http::pipeline::extract::Query;
use crate::http::pipeline::reply::{Reply, ok, page};
use crate::http::pipeline::route::Route;
use crate::platform::audit::Action;
use crate::policy::{Permit, can};
use crate::services::sharing::{SharedIncident, WrappedKey};
use crate::types::{Page, PageRequest};

/// Routes under this prefix authorize the caller as a trusted contact, never as the owner.
const PREFIX: &str = "/v1/trusted-contact/";

pub fn routes() -> Vec<Route> {
    let incident = format!("{PREFIX}incidents/{{incident_id}}");
    let routes = [
        Route::get(format!("{PREFIX}incidents"), list)
            .does(Action::IncidentList, "List the incidents shared with the caller, newest first")
            .reply_page::<SharedIncident>("incidents"),
        Route::get(&incident, read)
            .does(Action::IncidentRead, "Read a shared incident, including the shared streams")
            .reply::<WithStreams<SharedIncident>>(),
        Route::get(format!("{incident}/wrapped-keys"), keys)
            .does(
                Action::WrappedKeyRead,
                "List a shared incident's media keys that are wrapped for the caller",
            )
            .reply_page::<WrappedKey>("wrapped_keys"),
        checkins_route(&format!("{incident}/checkins")),
        wrapped_key_route(&format!("{PREFIX}wrapped-keys/{{wrapped_key_id}}")),
    ];
    let routes = routes.into_iter().chain(downloads::routes(&incident, "download"));
    routes.map(Route::or_token).collect()
}

async fn list(
    State(web): State<Web>,
    permit: Permit<can::BrowseShared>,
    Query(request): Query<PageRequest>,
) -> Reply {
    page("incidents", web.sharing.shared_incidents(&permit, &request).await?)
}

async fn read(State(web): State<Web>, permit: Permit<can::ReadMetadata>) -> Reply {
    let incident = web.sharing.shared_incident(&permit).await?;
    ok(WithStreams { incident, streams: web.evidence.streams(&permit).await? })
}

/// Returns an empty list if the caller has no access. The denial is attached to the response, so
/// that it is still written to the audit log.
async fn keys(
    State(web): State<Web>,
    permit: Result<Permit<can::ReadWrappedKeys>>,
    Query(request): Query<PageRequest>,
) -> Reply {
    match permit {
        Ok(permit) => page("wrapped_keys", web.sharing.wrapped_keys(&permit, &request).await?),
        Err(denial) if denial.code() == Code::IncidentUnknown => {
            let mut empty =
                page("wrapped_keys", Page::<WrappedKey> { items: Vec::new(), next: None })?;
            empty.extensions_mut().insert(Failure(denial.into()));
            Ok(empty)
        }
        Err(error) => Err(error),
    }
}
