//! The incidents that others have shared with an account.

use askama::Template;
use axum::extract::State;

use crate::http::pages::html::render;
use crate::http::pages::humanize;
use crate::http::pages::incident_view::{IncidentView, Status};
use crate::http::pages::{PageContext, Paging};
use crate::http::pipeline::Web;
use crate::http::pipeline::reply::Reply;
use crate::http::pipeline::route::Route;
use crate::platform::audit::Action;
use crate::policy::{Permit, can};
use crate::services::evidence::IncidentStatus;
use crate::services::sharing::SharedIncident;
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
    lacks_address: bool,
}

#[derive(Template)]
#[template(path = "portal/shared.html")]
struct IncidentPage {
    context: PageContext,
    view: IncidentView,
    name: String,
    status: Status,
    has_escalated: bool,
}

async fn list(
    State(web): State<Web>,
    permit: Permit<can::BrowseShared>,
    context: PageContext,
    Paging(request): Paging,
) -> Reply {
    let address = web.identity.alert_address(&permit.also(context.now)?).await?;
    let lacks_address = context.can_mail() && address.email.is_none();
    render(&ListPage {
        context,
        lacks_address,
        incidents: web.sharing.shared_incidents(&permit, &request).await?,
    })
}

async fn show(
    State(web): State<Web>,
    permit: Permit<can::ReadMetadata>,
    context: PageContext,
) -> Reply {
    let SharedIncident { owner_name, escalation, escalated_at, .. } =
        web.sharing.shared_incident(&permit).await?;
    let (view, name) = (IncidentView::load(&web, &permit).await?, owner_name.unwrap_or_default());
    let status = view.status(&name, escalation.as_ref());
    render(&IncidentPage { context, view, name, status, has_escalated: escalated_at.is_some() })
}
