//! Pages for an account's own incidents: their recordings, sharing and access history.

use std::time::Duration;

use askama::Template;
use axum::extract::State;

use crate::http::pages::html::render;
use crate::http::pages::humanize;
use crate::http::pages::incident_view::IncidentView;
use crate::http::pages::wording;
use crate::http::pages::{Form, PageContext, Paging, ShownOnce};
use crate::http::pipeline::Web;
use crate::http::pipeline::extract::Path;
use crate::http::pipeline::reply::Reply;
use crate::http::pipeline::route::{Route, StepUp};
use crate::platform::audit::{Action, Visit};
use crate::policy::{DataClass, Permit, ReleaseState, can};
use crate::services::evidence::{DeletionRequest, Incident, IncidentChange, IncidentStatus};
use crate::services::reports::{Audience, Reach};
use crate::services::sharing::{
    Escrow, GrantRevocation, GrantState, NewLink, NewSharingGrant, Readiness, SharingGrant,
    ViewerLink,
};
use crate::types::{Cursor, LinkId, Page, PageRequest, SharingGrantId, Text};

pub fn routes() -> Vec<Route> {
    let at = |rest| format!("/account/incidents/{{incident_id}}{rest}");
    vec![
        Route::page("/account/incidents", list).does(Action::IncidentList, "List your incidents"),
        Route::page(at(""), show).does(Action::IncidentRead, "Show an incident"),
        Route::page(at("/sharing"), sharing)
            .does(Action::ShareRead, "List who has access to an incident"),
        Route::page(at("/visits"), visits)
            .does(Action::IncidentRead, "List who opened an incident"),
        Route::submit(at("/name"), rename, StepUp::NotRequired)
            .does(Action::IncidentRename, "Rename an incident"),
        Route::submit(at("/close"), close, StepUp::NotRequired)
            .does(Action::IncidentClose, "Close an incident"),
        Route::submit(at("/delete"), delete, StepUp::Required)
            .does(Action::IncidentDelete, "Delete an incident")
            .confirms(
                "Delete this recording",
                "It is erased for you and for everyone you shared it with. This cannot be undone.",
            ),
        Route::submit(at("/grants"), grant, StepUp::NotRequired)
            .does(Action::ShareAdd, "Share with a contact"),
        Route::submit(at("/links"), mint_link, StepUp::NotRequired)
            .does(Action::LinkAdd, "Create a viewer link")
            .status(200),
        Route::submit(
            "/account/sharing-grants/{sharing_grant_id}/revoke",
            revoke_grant,
            StepUp::NotRequired,
        )
        .does(Action::ShareRevoke, "Stop sharing with a contact")
        .confirms(
            "Stop sharing",
            "They can no longer open this recording. What they have already saved stays with them.",
        ),
        Route::submit("/account/links/{link_id}/revoke", revoke_link, StepUp::NotRequired)
            .does(Action::LinkRevoke, "Revoke a viewer link")
            .confirms("Revoke this link", "The link stops working for everyone who has it."),
    ]
}

#[derive(Template)]
#[template(path = "portal/incidents.html")]
struct ListPage {
    context: PageContext,
    incidents: Page<Incident>,
}

#[derive(Template)]
#[template(path = "portal/incident.html")]
struct IncidentPage {
    context: PageContext,
    view: IncidentView,
    notes: Option<Text>,
}

#[derive(Template)]
#[template(path = "portal/sharing.html")]
struct SharingPage {
    context: PageContext,
    incident: Incident,
    reach: Vec<Reach>,
    grants: Vec<SharingGrant>,
    links: Vec<ViewerLink>,
    contacts: Readiness,
    readiness: Readiness,
    /// The name that a new link shows unless the owner changes it.
    own_name: String,
    /// `None` while break-glass is off.
    escrow: Option<Escrow>,
}

#[derive(Template)]
#[template(path = "portal/visits.html")]
struct VisitsPage {
    context: PageContext,
    incident: Incident,
    visits: Page<Visit>,
    links: Vec<ViewerLink>,
}

impl VisitsPage {
    fn visitor_name(&self, visit: &Visit) -> String {
        match (&visit.actor_name, self.links.iter().find(|link| *link.token_id == visit.actor_id)) {
            (Some(name), _) => name.clone(),
            (None, Some(ViewerLink { label: Some(label), .. })) => {
                format!("Someone with the link “{label}”")
            }
            (None, _) => format!("Someone with the link {}", visit.actor_id),
        }
    }

    fn describe_action(visit: &Visit) -> &'static str {
        match visit.action.parse() {
            Ok(Action::BundleRead | Action::ChunkRead) => "Downloaded a recording",
            Ok(Action::WrappedKeyRead) => "Fetched their key",
            Ok(Action::CheckinRead) => "Read the check-ins",
            Ok(Action::ReleaseTake) => "Released it by break-glass",
            _ => "Looked at it",
        }
    }
}

/// Requests the largest page, which is enough for all of an incident's grants or links.
fn largest_page() -> PageRequest {
    PageRequest::largest(Cursor::default())
}

async fn list(
    State(web): State<Web>,
    permit: Permit<can::BrowseEvidence>,
    context: PageContext,
    Paging(request): Paging,
) -> Reply {
    render(&ListPage { context, incidents: web.evidence.incidents(&permit, &request).await? })
}

async fn show(
    State(web): State<Web>,
    permit: Permit<can::ReadPrivate>,
    context: PageContext,
) -> Reply {
    render(&IncidentPage {
        view: IncidentView::load(&web, &permit.also(context.now)?).await?,
        notes: web.evidence.notes(&permit).await?,
        context,
    })
}

async fn sharing(
    State(web): State<Web>,
    permit: Permit<can::ReadPrivate>,
    manage_contacts: Permit<can::ManageContacts>,
    context: PageContext,
) -> Reply {
    let escrow = match web.settings().break_glass {
        Some(_) => Some(web.sharing.escrow(&permit.also(context.now)?).await?),
        None => None,
    };
    let grants = web.sharing.grants(&permit.also(context.now)?, &largest_page()).await?.items;
    let account = web.identity.account(&manage_contacts).await?;
    render(&SharingPage {
        escrow,
        incident: web.evidence.incident(&permit.also(context.now)?).await?,
        reach: web.reports.incident_reach(&permit).await?,
        grants: grants.into_iter().filter(SharingGrant::is_live).collect(),
        links: web.sharing.links(&permit, &largest_page()).await?.items,
        contacts: web.sharing.contacts(&manage_contacts).await?,
        readiness: web.sharing.incident_readiness(&permit.also(web.now())?).await?,
        own_name: account.display_name.as_deref().unwrap_or(&account.username).to_owned(),
        context,
    })
}

async fn visits(
    State(web): State<Web>,
    permit: Permit<can::ReadPrivate>,
    context: PageContext,
    Paging(request): Paging,
) -> Reply {
    render(&VisitsPage {
        incident: web.evidence.incident(&permit.also(context.now)?).await?,
        visits: web.audit().visits(&permit, &request).await?,
        links: web.sharing.links(&permit, &largest_page()).await?.items,
        context,
    })
}

async fn rename(
    State(web): State<Web>,
    permit: Permit<can::ShareIncident>,
    context: PageContext,
    Form(change): Form<IncidentChange>,
) -> Reply {
    web.evidence.rename(&permit, change).await?;
    context.done("The name is saved.")
}

async fn close(
    State(web): State<Web>,
    permit: Permit<can::AddEvidence>,
    context: PageContext,
) -> Reply {
    web.evidence.close(&permit).await?;
    context.done(
        match web.sharing.escalation(&permit.also(context.now)?).await?.and_then(|it| it.fires_at) {
            Some(_) => {
                "The incident is closed. Its timer is still running: stop that under Alerts."
            }
            None => "The incident is closed.",
        },
    )
}

async fn delete(
    State(web): State<Web>,
    permit: Permit<can::DeleteIncident>,
    context: PageContext,
    Form(request): Form<DeletionRequest>,
) -> Reply {
    web.evidence.delete(&permit, request).await?;
    context.done_at(
        "/account/incidents",
        "Nobody can reach the incident any more, and it is being erased.",
    )
}

async fn grant(
    State(web): State<Web>,
    permit: Permit<can::ShareIncident>,
    context: PageContext,
    Form(new): Form<NewSharingGrant>,
) -> Reply {
    context.done(match web.sharing.grant(&permit, new).await?.grant_state {
        GrantState::Dormant => {
            "The contact will see the incident’s state and location if it escalates."
        }
        _ => "The contact can now see the incident’s state and location.",
    })
}

async fn revoke_grant(
    State(web): State<Web>,
    permit: Permit<can::ShareIncident>,
    context: PageContext,
    Path(id): Path<SharingGrantId>,
) -> Reply {
    web.sharing.revoke_grant(&permit, &id, GrantRevocation { all_of_contact: true }).await?;
    context.done(
        "They no longer have any access to this. What was already downloaded cannot be taken back.",
    )
}

async fn mint_link(
    State(web): State<Web>,
    permit: Permit<can::ShareIncident>,
    context: PageContext,
    Form(new): Form<NewLink>,
) -> Reply {
    let url = web.sharing.mint_link(&permit, new, &context.registry).await?.url;
    render(&ShownOnce {
        file_name: None,
        title: "Copy the link now".into(),
        lead: "Anyone who has it can see the incident’s state and last location, and download its \
               recordings, still encrypted."
            .into(),
        secrets: vec![("Link", url)],
        continue_url: context.here.clone(),
        context,
    })
}

async fn revoke_link(
    State(web): State<Web>,
    permit: Permit<can::ShareIncident>,
    context: PageContext,
    Path(id): Path<LinkId>,
) -> Reply {
    web.sharing.revoke_link(&permit, &id).await?;
    context.done("The link was ended. What was already downloaded cannot be taken back.")
}
