//! The device flow's approval page, where a user enters the code that a program displays.

use askama::Template;
use axum::extract::State;
use serde::Deserialize;

use crate::error::Code;
use crate::http::pages::html::render;
use crate::http::pages::{Form, PageContext, Search};
use crate::http::pipeline::Web;
use crate::http::pipeline::guard::Caller;
use crate::http::pipeline::reply::Reply;
use crate::http::pipeline::route::{RateClass, Route, StepUp};
use crate::http::v1::devices::UserCode;
use crate::platform::audit::Action;
use crate::policy::{Permit, can};
use crate::services::identity::DeviceRequest;

pub fn routes() -> Vec<Route> {
    let decision_route = |verb, approve, action, notice: &'static str| {
        let handler = async move |State(web): State<Web>,
                                  permit: Permit<can::ActOnFreshProof>,
                                  context: PageContext,
                                  caller: Caller,
                                  Form(UserCode { user_code })| {
            web.identity.answer_device(&permit, &user_code, caller.address, approve).await?;
            context.done_at("/account", notice)
        };
        Route::submit(format!("/account/device/{verb}"), handler, StepUp::NotRequired)
            .does(action, "Approve or deny a device's sign-in")
    };
    let routes = [
        Route::page("/account/device", page).does(Action::DeviceApprove, "Connect a device"),
        decision_route(
            "approve",
            true,
            Action::DeviceApprove,
            "The device is let in. You can go back to it now.",
        ),
        decision_route("deny", false, Action::DeviceDeny, "The device was refused."),
    ];
    routes.map(|route| route.rate(RateClass::SignIn)).into()
}

#[derive(Template)]
#[template(path = "portal/device.html")]
struct DevicePage {
    context: PageContext,
    request: Option<DeviceRequest>,
    problem: Option<String>,
}

#[derive(Deserialize)]
struct CodeQuery {
    user_code: Option<String>,
}

async fn page(
    State(web): State<Web>,
    permit: Permit<can::ActOnFreshProof>,
    context: PageContext,
    caller: Caller,
    Search(query): Search<CodeQuery>,
) -> Reply {
    let mut page = DevicePage { context, request: None, problem: None };
    if let Some(code) = query.user_code.filter(|_| !page.context.was_rejected()) {
        match web.identity.device_request(&permit, &code, caller.address).await {
            Ok(request) => page.request = Some(request),
            Err(error) if error.code() == Code::UserCodeInvalid => {
                page.problem = Some(error.message().to_owned());
            }
            Err(error) => return Err(error),
        }
    }
    render(&page)
}
