//! The page for an incident's escalation timer.

use askama::Template;
use axum::extract::State;
use serde::Deserialize;

use crate::error::{Error, Result};
use crate::http::pages::html::render;
use crate::http::pages::humanize;
use crate::http::pages::{Form, PageContext};
use crate::http::pipeline::Web;
use crate::http::pipeline::reply::Reply;
use crate::http::pipeline::route::{Route, StepUp};
use crate::platform::audit::Action;
use crate::platform::config::duration;
use crate::policy::{Permit, can};
use crate::services::evidence::Incident;
use crate::services::sharing::{Escalation, EscalationState, NewPlan, Plan, Readiness, Trigger};

pub fn routes() -> Vec<Route> {
    let at = |rest| format!("/account/incidents/{{incident_id}}/escalation{rest}");
    vec![
        Route::page(at(""), page)
            .does(Action::EscalationRead, "Show an incident's escalation timer"),
        Route::submit(at(""), set, StepUp::NotRequired)
            .does(Action::EscalationSet, "Start a timer, or escalate now"),
        Route::submit(at("/confirm"), confirm, StepUp::NotRequired)
            .does(Action::EscalationConfirm, "Check in as safe"),
        Route::submit(at("/cancel"), cancel, StepUp::Required)
            .does(Action::EscalationCancel, "Stop a timer"),
    ]
}

#[derive(Template)]
#[template(path = "portal/escalation.html")]
struct EscalationPage {
    context: PageContext,
    incident: Incident,
    escalation: Option<Escalation>,
    readiness: Readiness,
}

/// The values with which a form shows a plan.
pub struct PlanFields {
    pub trigger: &'static str,
    pub interval: String,
    pub grace: String,
}

impl PlanFields {
    pub fn of(readiness: Option<&Readiness>) -> Self {
        let saved = readiness.and_then(|it| it.plan);
        let timed =
            saved.filter(|it| it.trigger == Trigger::MissedCheckin).unwrap_or(Plan::SUGGESTED);
        Self {
            trigger: saved.unwrap_or(timed).trigger.name(),
            interval: humanize::exact_span(timed.interval()),
            grace: humanize::exact_span(timed.grace()),
        }
    }
}

/// An escalation plan whose durations are text, such as "30 minutes".
#[derive(Deserialize)]
pub struct PlanForm {
    trigger: Trigger,
    interval: Option<String>,
    grace: Option<String>,
}

impl PlanForm {
    pub fn parse(self) -> Result<NewPlan> {
        let seconds = |what: &str, text: Option<String>| {
            let parsed = text
                .filter(|_| self.trigger == Trigger::MissedCheckin)
                .map(|it| duration(it.trim()))
                .transpose();
            let parsed = parsed.map_err(|_| {
                Error::invalid(format!("write {what} as a number above zero and its unit, such as 30 minutes or 2 hours"))
            });
            parsed.map(|it| it.map(|it| it.as_secs().cast_signed()))
        };
        Ok(NewPlan {
            trigger: self.trigger,
            interval_seconds: seconds(
                "how often you check in",
                self.interval.or(Some(String::new())),
            )?,
            grace_seconds: seconds("the grace period", self.grace)?,
        })
    }
}

async fn page(
    State(web): State<Web>,
    permit: Permit<can::ReadPrivate>,
    context: PageContext,
) -> Reply {
    render(&EscalationPage {
        incident: web.evidence.incident(&permit.also(context.now)?).await?,
        escalation: web.sharing.escalation(&permit.also(context.now)?).await?,
        readiness: web.sharing.incident_readiness(&permit.also(web.now())?).await?,
        context,
    })
}

async fn set(
    State(web): State<Web>,
    permit: Permit<can::ControlEscalation>,
    context: PageContext,
    Form(form): Form<PlanForm>,
) -> Reply {
    let escalation = web.sharing.set_escalation(&permit, form.parse()?.try_into()?).await?;
    context.done(if escalation.fired_at.is_some() {
        "It has escalated."
    } else {
        "The timer is running."
    })
}

async fn confirm(
    State(web): State<Web>,
    permit: Permit<can::ControlEscalation>,
    context: PageContext,
) -> Reply {
    let interval = humanize::exact_span(web.sharing.confirm_safe(&permit).await?.plan.interval());
    context.done(format!("You have checked in. The next check-in is due in {interval}."))
}

async fn cancel(
    State(web): State<Web>,
    permit: Permit<can::ControlEscalation>,
    context: PageContext,
) -> Reply {
    web.sharing.cancel_escalation(&permit).await?;
    context.done("The timer is stopped, and nobody will be alerted.")
}
