//! The Safety pages: readiness and timers, escalation defaults, the recorder, and the account's key.

use askama::Template;
use axum::extract::State;
use serde::Deserialize;

use super::escalation::{PlanFields, PlanForm};
use crate::error::Result;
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
    EscalationState, NewDefault, NewPlan, Readiness, Release, Steering, TimerDetails,
};
use crate::types::{ContactId, IncidentMode, Label, Set};

pub fn routes() -> Vec<Route> {
    vec![
        Route::page(RECORDER, async || render(&RecorderPage)).accepts(Accepts::Nothing),
        Route::page("/account/safety", timers)
            .does(Action::EscalationRead, "List your running timers"),
        Route::submit("/account/safety/timers", start_timer, StepUp::NotRequired)
            .does(Action::EscalationSet, "Start a check-in timer without a recording"),
        Route::submit("/account/safety/confirm", confirm_all, StepUp::NotRequired)
            .does(Action::EscalationConfirm, "Check in as safe for every timer"),
        Route::submit("/account/safety/cancel", cancel_all, StepUp::Required)
            .does(Action::EscalationCancel, "Stop every timer")
            .confirms("Stop every timer", "Nobody will be alerted if you miss a check-in."),
        Route::page("/account/safety/defaults", defaults)
            .does(Action::EscalationRead, "List each incident mode's escalation default"),
        Route::submit("/account/safety/defaults", set_default, StepUp::Required)
            .does(Action::DefaultSet, "Set an incident mode's escalation default"),
        Route::submit(
            "/account/safety/defaults/{incident_mode}/remove",
            remove_default,
            StepUp::Required,
        )
        .does(Action::DefaultRemove, "Remove an incident mode's escalation default")
        .confirms("Turn off these alerts", "New recordings of this kind will alert nobody."),
        Route::page("/account/safety/device", device)
            .does(Action::ContactRead, "Set this browser up to record"),
        Route::page("/account/safety/key", async |_: Permit<can::ManageContacts>, context| {
            render(&KeyPage { context })
        })
        .does(Action::KeyRead, "Manage your key"),
    ]
}

#[derive(Template)]
#[template(path = "portal/record.html")]
struct RecorderPage;

#[derive(Template)]
#[template(path = "portal/safety.html")]
struct TimersPage {
    context: PageContext,
    timers: Vec<TimerDetails>,
    alerts: Vec<TimerDetails>,
    releases: Vec<Release>,
    modes: Vec<(IncidentMode, Readiness)>,
    contacts: Readiness,
    has_address: bool,
    has_key: bool,
}

#[derive(Template)]
#[template(path = "portal/defaults.html")]
struct DefaultsPage {
    context: PageContext,
    modes: Vec<(IncidentMode, Readiness)>,
    contacts: Readiness,
    /// The mode that the form changes.
    edited: IncidentMode,
}

#[derive(Template)]
#[template(path = "portal/recording_device.html")]
struct DevicePage {
    context: PageContext,
    contacts: Readiness,
}

#[derive(Template)]
#[template(path = "portal/key.html")]
struct KeyPage {
    context: PageContext,
}

/// The contacts and the plan of a default, or of a single timer.
#[derive(Deserialize)]
struct AlertForm {
    #[serde(default)]
    contact_ids: Set<ContactId>,
    #[serde(flatten)]
    plan: PlanForm,
}

#[derive(Deserialize)]
struct DefaultForm {
    incident_mode: IncidentMode,
    #[serde(flatten)]
    alerts: AlertForm,
}

#[derive(Deserialize)]
struct TimerForm {
    client_label: Option<Label>,
    #[serde(flatten)]
    alerts: AlertForm,
}

impl AlertForm {
    fn parse(self) -> Result<NewDefault> {
        let NewPlan { trigger, interval_seconds, grace_seconds } = self.plan.parse()?;
        Ok(NewDefault { contact_ids: self.contact_ids, trigger, interval_seconds, grace_seconds })
    }
}

/// Returns the mode's readiness if the owner has saved a default for it.
fn saved_in<'a>(
    modes: &'a [(IncidentMode, Readiness)],
    wanted: &IncidentMode,
) -> Option<&'a Readiness> {
    modes.iter().find(|(mode, it)| mode == wanted && it.plan.is_some()).map(|(_, it)| it)
}

async fn timers(
    State(web): State<Web>,
    owner: Permit<can::ManageSafety>,
    context: PageContext,
) -> Reply {
    let (permit, browse) = (owner.also(context.now)?, owner.also(context.now)?);
    let releases = match web.settings().break_glass {
        Some(_) => web.sharing.pending_releases(&permit).await?,
        None => Vec::new(),
    };
    render(&TimersPage {
        timers: web.sharing.running_escalations(&permit).await?,
        alerts: web.sharing.recent_alerts(&permit).await?,
        modes: web.sharing.readiness_by_mode(&browse).await?,
        contacts: web.sharing.contacts(&permit).await?,
        has_address: web.identity.alert_address(&permit).await?.email.is_some(),
        has_key: web.sharing.has_key(&permit).await?,
        releases,
        context,
    })
}

async fn start_timer(
    State(web): State<Web>,
    permit: Permit<can::ManageContacts>,
    context: PageContext,
    Form(form): Form<TimerForm>,
) -> Reply {
    web.sharing.start_timer(&permit, form.client_label, form.alerts.parse()?).await?;
    context.done("The timer is running on the server, so you can close this page.")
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
    owner: Permit<can::ManageSafety>,
    context: PageContext,
) -> Reply {
    render(&DefaultsPage {
        modes: web.sharing.readiness_by_mode(&owner.also(context.now)?).await?,
        contacts: web.sharing.contacts(&owner.also(context.now)?).await?,
        edited: context.value("incident_mode").parse().unwrap_or(IncidentMode::Emergency),
        context,
    })
}

async fn set_default(
    State(web): State<Web>,
    permit: Permit<can::ManageContacts>,
    context: PageContext,
    Form(form): Form<DefaultForm>,
) -> Reply {
    web.sharing.set_default(&permit, form.incident_mode, form.alerts.parse()?).await?;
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
    owner: Permit<can::ManageSafety>,
    context: PageContext,
) -> Reply {
    render(&DevicePage {
        contacts: web.sharing.contacts(&owner.also(context.now)?).await?,
        context,
    })
}
