//! The Safety pages: the recorder and its setup, escalation defaults, and checking in for all
//! running timers.

use askama::Template;
use axum::extract::State;
use serde::Deserialize;

use super::escalation::PlanForm;
use crate::http::pages::assets::RECORDER;
use crate::http::pages::html::render;
use crate::http::pages::humanize;
use crate::http::pages::{Form, PageContext};
use crate::http::pipeline::Web;
use crate::http::pipeline::extract::Path;
use crate::http::pipeline::reply::Reply;
use crate::http::pipeline::route::{Accepts, Route, StepUp};
use crate::platform::audit::Action;
use crate::policy::{Permit, can};
use crate::services::sharing::{
    EscalationDefault, EscalationState, NewDefault, NewPlan, Release, RunningTimer, Steering,
    Trigger, VerifiedContact,
};
use crate::types::{ContactId, IncidentMode, Set};

pub fn routes() -> Vec<Route> {
    vec![
        Route::page(RECORDER, async || render(&RecorderPage)).accepts(Accepts::Nothing),
        Route::page("/account/safety", timers)
            .does(Action::EscalationRead, "List your running timers"),
        Route::submit("/account/safety/confirm", confirm_all, StepUp::NotRequired)
            .does(Action::EscalationConfirm, "Check in as safe for every timer"),
        Route::submit("/account/safety/cancel", cancel_all, StepUp::Required)
            .does(Action::EscalationCancel, "Stop every timer"),
        Route::page("/account/safety/defaults", defaults)
            .does(Action::EscalationRead, "List each incident mode's escalation default"),
        Route::submit("/account/safety/defaults", set_default, StepUp::Required)
            .does(Action::DefaultSet, "Set an incident mode's escalation default"),
        Route::submit(
            "/account/safety/defaults/{incident_mode}/remove",
            remove_default,
            StepUp::Required,
        )
        .does(Action::DefaultRemove, "Remove an incident mode's escalation default"),
        Route::page("/account/safety/device", device)
            .does(Action::ContactRead, "Set this browser up to record"),
    ]
}

#[derive(Template)]
#[template(path = "portal/record.html")]
struct RecorderPage;

#[derive(Template)]
#[template(path = "portal/safety.html")]
struct TimersPage {
    context: PageContext,
    timers: Vec<RunningTimer>,
    releases: Vec<Release>,
    has_address: bool,
}

#[derive(Template)]
#[template(path = "portal/defaults.html")]
struct DefaultsPage {
    context: PageContext,
    defaults: Vec<EscalationDefault>,
    contacts: Vec<VerifiedContact>,
}

#[derive(Template)]
#[template(path = "portal/recording_device.html")]
struct DevicePage {
    context: PageContext,
    contacts: Vec<VerifiedContact>,
}

impl DefaultsPage {
    fn default_of(&self, mode: &IncidentMode) -> Option<&EscalationDefault> {
        self.defaults.iter().find(|it| it.incident_mode == *mode)
    }

    fn contacts_of(&self, default: &EscalationDefault) -> Vec<&VerifiedContact> {
        self.contacts.iter().filter(|it| default.contact_ids.contains(&it.contact_id)).collect()
    }
}

#[derive(Deserialize)]
struct DefaultForm {
    incident_mode: IncidentMode,
    #[serde(default)]
    contact_ids: Set<ContactId>,
    #[serde(flatten)]
    plan: PlanForm,
}

async fn timers(
    State(web): State<Web>,
    permit: Permit<can::ManageContacts>,
    context: PageContext,
) -> Reply {
    let releases = match web.settings().break_glass {
        Some(_) => web.sharing.pending_releases(&permit).await?,
        None => Vec::new(),
    };
    let has_address = web.identity.alert_address(&permit).await?.email.is_some();
    render(&TimersPage {
        timers: web.sharing.running_escalations(&permit).await?,
        releases,
        has_address,
        context,
    })
}

async fn confirm_all(
    State(web): State<Web>,
    permit: Permit<can::ManageContacts>,
    context: PageContext,
) -> Reply {
    web.sharing.steer_all(&permit, Steering::Confirm).await?;
    context.done("You have checked in for every timer that is running.")
}

async fn cancel_all(
    State(web): State<Web>,
    permit: Permit<can::ManageContacts>,
    context: PageContext,
) -> Reply {
    web.sharing.steer_all(&permit, Steering::Cancel).await?;
    context.done("Every timer that was running is stopped.")
}

async fn defaults(
    State(web): State<Web>,
    permit: Permit<can::ManageContacts>,
    context: PageContext,
) -> Reply {
    render(&DefaultsPage {
        defaults: web.sharing.escalation_defaults(&permit).await?,
        contacts: web.sharing.verified_contacts(&permit).await?,
        context,
    })
}

async fn set_default(
    State(web): State<Web>,
    permit: Permit<can::ManageContacts>,
    context: PageContext,
    Form(form): Form<DefaultForm>,
) -> Reply {
    let NewPlan { trigger, interval_seconds, grace_seconds } = form.plan.parse()?;
    let new =
        NewDefault { contact_ids: form.contact_ids, trigger, interval_seconds, grace_seconds };
    web.sharing.set_default(&permit, form.incident_mode, new).await?;
    context.done("Saved. It applies to recordings that you start from now on.")
}

async fn remove_default(
    State(web): State<Web>,
    permit: Permit<can::ManageContacts>,
    context: PageContext,
    Path(mode): Path<IncidentMode>,
) -> Reply {
    web.sharing.remove_default(&permit, mode).await?;
    context.done("That mode now alerts nobody. Timers that are already running go on.")
}

async fn device(
    State(web): State<Web>,
    permit: Permit<can::ManageContacts>,
    context: PageContext,
) -> Reply {
    render(&DevicePage { contacts: web.sharing.verified_contacts(&permit).await?, context })
}
