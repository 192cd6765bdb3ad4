//! What was shared with the caller. All of it is read-only.

use axum::extract::State;

use super::incidents::{WithStreams, checkins_route};
use super::sharing::wrapped_key_route;
use crate::error::{Code, Result};
use crate::http::downloads;
use crate::http::pipeline::Web;
use crate::http::pipeline::errors::Failure;
use crate::http::pipeline::extract::Query;
use crate::http::pipeline::reply::{Reply, ok, page};
use crate::http::pipeline::route::{Accepts, Route};
use crate::platform::audit::Action;
use crate::policy::{Permit, can};
use crate::services::sharing::{SharedIncident, WrappedKey};
use crate::types::{Page, PageRequest};

/// Under this, a caller is judged as a contact, and never as the owner.
const PREFIX: &str = "/v1/trusted-contact/";

pub fn routes() -> Vec<Route> {
    let incident = format!("{PREFIX}incidents/{{incident_id}}");
    let routes = [
        Route::get(format!("{PREFIX}incidents"), list)
            .does(Action::IncidentList, "List the incidents shared with the caller, newest first")
            .reply_page::<SharedIncident>("incidents"),
        Route::get(&incident, read)
            .does(Action::IncidentRead, "Read a shared incident, and its shared streams")
            .reply::<WithStreams<SharedIncident>>(),
        Route::get(format!("{incident}/wrapped-keys"), keys)
            .does(Action::WrappedKeyRead, "List the keys wrapped for the caller")
            .reply_page::<WrappedKey>("wrapped_keys"),
        checkins_route(&format!("{incident}/checkins")),
        wrapped_key_route(&format!("{PREFIX}wrapped-keys/{{wrapped_key_id}}")),
    ];
    let routes = routes.into_iter().chain(downloads::routes(&incident, "download"));
    routes.map(|route| route.accepts(Accepts::SessionOrToken)).collect()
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

/// Without access the list is empty. The refusal still rides along, for the audit log.
async fn keys(
    State(web): State<Web>,
    permit: Result<Permit<can::ReadWrappedKeys>>,
    Query(request): Query<PageRequest>,
) -> Reply {
    match permit {
        Ok(permit) => page("wrapped_keys", web.sharing.wrapped_keys(&permit, &request).await?),
        Err(hidden) if hidden.code() == Code::IncidentUnknown => {
            let mut empty =
                page("wrapped_keys", Page::<WrappedKey> { items: Vec::new(), next: None })?;
            empty.extensions_mut().insert(Failure(hidden.into()));
            Ok(empty)
        }
        Err(error) => Err(error),
    }
}
