//! Escalation timers, the escalation default for each incident mode, and the email address for
//! alerts.

use axum::extract::State;
use secrecy::SecretString;
use serde::Deserialize;
use serde_json::json;
use utoipa::ToSchema;

use crate::error::Error;
use crate::http::pipeline::Web;
use crate::http::pipeline::body::{JsonBody, NoFields};
use crate::http::pipeline::extract::Path;
use crate::http::pipeline::reply::{Reply, accepted, named, no_content, ok};
use crate::http::pipeline::route::{RateClass, Route, StepUp};
use crate::platform::audit::Action;
use crate::policy::{Permit, can};
use crate::services::identity::AlertAddress;
use crate::services::sharing::{
    Escalation, EscalationDefault, ModeReadiness, NewDefault, NewPlan, ReadinessReport,
};
use crate::types::{EmailAddress, IncidentMode};

pub fn routes() -> Vec<Route> {
    let (timer, default) =
        ("/v1/incidents/{incident_id}/escalation", "/v1/escalation-defaults/{incident_mode}");
    let timers = [
        Route::put(timer, set, StepUp::NotRequired)
            .does(
                Action::EscalationSet,
                "Start an incident's escalation timer, or escalate immediately",
            )
            .json::<NewPlan>(),
        Route::get(timer, read)
            .does(Action::EscalationRead, "Read an incident's escalation timer")
            .or_token(),
        Route::post(format!("{timer}/confirm"), confirm, StepUp::NotRequired)
            .does(
                Action::EscalationConfirm,
                "Confirm that the owner is safe and restart the escalation timer",
            )
            .json::<NoFields>(),
        Route::delete(timer, cancel, StepUp::Required)
            .does(Action::EscalationCancel, "Cancel an incident's escalation timer")
            .status(200),
    ];
    let others = [
        Route::get("/v1/readiness", readiness)
            .does(
                Action::EscalationRead,
                "Say whom each mode would alert, when, and whether they could play the recording",
            )
            .or_token()
            .reply_named::<Vec<ModeReadiness>>("modes"),
        Route::get("/v1/incidents/{incident_id}/readiness", incident_readiness)
            .does(
                Action::EscalationRead,
                "Say whom an incident alerts, when, and whether they can play the recording",
            )
            .or_token()
            .reply_named::<ReadinessReport>("readiness"),
        Route::get("/v1/escalation-defaults", defaults)
            .does(Action::EscalationRead, "List the escalation defaults, by incident mode")
            .reply_named::<Vec<EscalationDefault>>("escalation_defaults"),
        Route::put(default, set_default, StepUp::Required)
            .does(
                Action::DefaultSet,
                "Set the contacts and escalation timer for new incidents of a mode",
            )
            .json::<NewDefault>()
            .reply_named::<EscalationDefault>("escalation_default"),
        Route::delete(default, remove_default, StepUp::Required)
            .does(Action::DefaultRemove, "Remove an incident mode's escalation default"),
        Route::get("/v1/account/alert-address", address)
            .does(Action::AddressRead, "Read the email address for alerts")
            .reply_named::<AlertAddress>("alert_address"),
        Route::post("/v1/account/alert-address/challenge", propose_address, StepUp::NotRequired)
            .does(Action::AddressChallenge, "Email a verification code to a new alert address")
            .rate(RateClass::SignIn)
            .json::<NewAddress>()
            .status(202),
        Route::post("/v1/account/alert-address/verify", confirm_address, StepUp::NotRequired)
            .does(Action::AddressSet, "Confirm a new alert address with the emailed code")
            .rate(RateClass::SignIn)
            .json::<AddressCode>()
            .reply_named::<AlertAddress>("alert_address"),
        Route::delete("/v1/account/alert-address", remove_address, StepUp::NotRequired)
            .does(Action::AddressRemove, "Remove the chosen alert address"),
    ];
    timers
        .map(|route| route.reply_named::<Escalation>("escalation"))
        .into_iter()
        .chain(others)
        .collect()
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewAddress {
    pub email: EmailAddress,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct AddressCode {
    #[schema(value_type = String)]
    pub code: SecretString,
}

async fn set(
    State(web): State<Web>,
    permit: Permit<can::ControlEscalation>,
    JsonBody(new): JsonBody<NewPlan>,
) -> Reply {
    ok(named("escalation", web.sharing.set_escalation(&permit, new.try_into()?).await?))
}

async fn read(State(web): State<Web>, permit: Permit<can::ReadGrants>) -> Reply {
    let escalation = web.sharing.escalation(&permit).await?;
    ok(named("escalation", escalation.ok_or_else(|| Error::not_found("escalation"))?))
}

async fn confirm(
    State(web): State<Web>,
    permit: Permit<can::ControlEscalation>,
    _: JsonBody<NoFields>,
) -> Reply {
    ok(named("escalation", web.sharing.confirm_safe(&permit).await?))
}

async fn cancel(State(web): State<Web>, permit: Permit<can::ControlEscalation>) -> Reply {
    ok(named("escalation", web.sharing.cancel_escalation(&permit).await?))
}

async fn readiness(State(web): State<Web>, permit: Permit<can::BrowseEvidence>) -> Reply {
    ok(named("modes", web.sharing.mode_readiness(&permit).await?))
}

async fn incident_readiness(State(web): State<Web>, permit: Permit<can::ReadGrants>) -> Reply {
    ok(named(
        "readiness",
        web.sharing.incident_readiness(&permit).await?.report_for(permit.actor()),
    ))
}

async fn defaults(State(web): State<Web>, permit: Permit<can::ManageContacts>) -> Reply {
    ok(named("escalation_defaults", web.sharing.escalation_defaults(&permit).await?))
}

async fn set_default(
    State(web): State<Web>,
    permit: Permit<can::ManageContacts>,
    Path(mode): Path<IncidentMode>,
    JsonBody(new): JsonBody<NewDefault>,
) -> Reply {
    ok(named("escalation_default", web.sharing.set_default(&permit, mode, new).await?))
}

async fn remove_default(
    State(web): State<Web>,
    permit: Permit<can::ManageContacts>,
    Path(mode): Path<IncidentMode>,
) -> Reply {
    web.sharing.remove_default(&permit, mode).await?;
    no_content()
}

async fn address(State(web): State<Web>, permit: Permit<can::ManageContacts>) -> Reply {
    ok(named("alert_address", web.identity.alert_address(&permit).await?))
}

async fn propose_address(
    State(web): State<Web>,
    permit: Permit<can::ActOnFreshProof>,
    JsonBody(new): JsonBody<NewAddress>,
) -> Reply {
    accepted(json!({"expires_at": web.identity.propose_alert_address(&permit, &new.email).await?}))
}

async fn confirm_address(
    State(web): State<Web>,
    permit: Permit<can::ActOnFreshProof>,
    JsonBody(body): JsonBody<AddressCode>,
) -> Reply {
    ok(named("alert_address", web.identity.confirm_alert_address(&permit, &body.code).await?))
}

async fn remove_address(State(web): State<Web>, permit: Permit<can::ActOnFreshProof>) -> Reply {
    web.identity.remove_alert_address(&permit).await?;
    no_content()
}
