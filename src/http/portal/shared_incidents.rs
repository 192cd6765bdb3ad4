//! The incidents that others have shared with an account.

use askama::Template;
use axum::extract::State;

use crate::http::pages::html::render;
use crate::http::pages::humanize;
use crate::http::pages::{PageContext, Paging};
use crate::http::pipeline::Web;
use crate::http::pipeline::reply::Reply;
use crate::http::pipeline::route::Route;
use crate::platform::audit::Action;
use crate::policy::{Permit, can};
use crate::services::evidence::{IncidentStatus, Latest, Stream};
use crate::services::sharing::{SharedIncident, Trigger};
use crate::types::Page;

/// Under this path, the policy treats the caller as a trusted contact, even if the caller owns the
/// incident.
const BASE_PATH: &str = "/account/shared";

pub fn routes() -> Vec<Route> {
    vec![
        Route::page(BASE_PATH, list).does(Action::IncidentList, "List incidents shared with you"),
        Route::page(format!("{BASE_PATH}/{{incident_id}}"), show)
            .does(Action::IncidentRead, "Show an incident shared with you"),
    ]
}

#[derive(Template)]
#[template(path = "portal/shared_list.html")]
struct ListPage {
    context: PageContext,
    incidents: Page<SharedIncident>,
}

#[derive(Template)]
#[template(path = "portal/shared.html")]
struct IncidentPage {
    context: PageContext,
    shared: SharedIncident,
    streams: Vec<Stream>,
    /// `None` if the grant covers only one stream, because such a grant gives no access to
    /// locations.
    latest: Option<Latest>,
    ciphertext: Option<Permit<can::ReadUnfinished>>,
}

impl IncidentPage {
    fn may_download(&self, stream: &Stream) -> bool {
        self.ciphertext.as_ref().is_some_and(|permit| permit.reaches(&stream.id, self.context.now))
    }
}

async fn list(
    State(web): State<Web>,
    permit: Permit<can::BrowseShared>,
    context: PageContext,
    Paging(request): Paging,
) -> Reply {
    render(&ListPage { context, incidents: web.sharing.shared_incidents(&permit, &request).await? })
}

async fn show(
    State(web): State<Web>,
    permit: Permit<can::ReadMetadata>,
    context: PageContext,
) -> Reply {
    let latest = match permit.also(context.now) {
        Ok(checkins) => Some(web.evidence.latest_checkins(&checkins).await?),
        Err(_) => None,
    };
    render(&IncidentPage {
        shared: web.sharing.shared_incident(&permit).await?,
        streams: web.evidence.streams(&permit).await?,
        ciphertext: permit.also(context.now).ok(),
        latest,
        context,
    })
}
