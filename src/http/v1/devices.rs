//! The OAuth device flow. The two unauthenticated routes accept a form or JSON, and return errors
//! in OAuth's format.

use axum::extract::State;
use secrecy::SecretString;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use utoipa::ToSchema;

use crate::error::{Code, Error, Result};
use crate::http::pipeline::Web;
use crate::http::pipeline::body::{JsonBody, Whole};
use crate::http::pipeline::extract::{Bearer, parse_pairs};
use crate::http::pipeline::guard::Caller;
use crate::http::pipeline::reply::{Reply, named, ok};
use crate::http::pipeline::route::{Accepts, RateClass, Route, StepUp};
use crate::platform::audit::Action;
use crate::policy::{Permit, can};
use crate::services::identity::{DeviceCodes, DeviceGrant};
use crate::types::{Invalid, Label, json};

pub const CODE: &str = "/v1/auth/device/code";
pub const TOKEN: &str = "/v1/auth/device/token";
const GRANT_TYPE: &str = "urn:ietf:params:oauth:grant-type:device_code";

pub fn routes() -> Vec<Route> {
    let decision_route = |verb, approve, action, summary| {
        let handler = async move |State(web): State<Web>,
                                  permit: Permit<can::ActOnFreshProof>,
                                  caller: Caller,
                                  JsonBody(UserCode { user_code })| {
            web.identity.answer_device(&permit, &user_code, caller.address, approve).await?;
            ok(named("approved", approve))
        };
        Route::post(format!("/v1/auth/device/{verb}"), handler, StepUp::NotRequired)
            .does(action, summary)
            .rate(RateClass::SignIn)
            .json::<UserCode>()
            .reply_named::<bool>("approved")
    };
    vec![
        Route::post(CODE, code, StepUp::NotRequired)
            .does(
                Action::DeviceRequest,
                "Start the device flow and get a code for the user to approve",
            )
            .accepts(Accepts::Nothing)
            .rate(RateClass::SignIn)
            .form::<CodeRequest>()
            .reply::<DeviceCodes>(),
        Route::post(TOKEN, token, StepUp::NotRequired)
            .does(Action::SignIn, "Poll with a device code, and get the credential once approved")
            .accepts(Accepts::Nothing)
            .form::<TokenRequest>()
            .reply::<DeviceGrant>(),
        decision_route(
            "approve",
            true,
            Action::DeviceApprove,
            "Approve a device's pending sign-in request",
        ),
        decision_route(
            "deny",
            false,
            Action::DeviceDeny,
            "Deny a device's pending sign-in request",
        ),
    ]
}

#[derive(Deserialize, ToSchema)]
struct CodeRequest {
    /// The client's name. Any name is accepted, because clients are not registered.
    client_id: Option<Label>,
    /// The name shown to the user who approves the request. Defaults to `client_id`.
    device_name: Option<Label>,
    /// Space-separated scopes for an access token. Omit this field to request a session instead.
    #[serde(default)]
    scope: String,
}

#[derive(Deserialize, ToSchema)]
struct TokenRequest {
    /// If present, must be `urn:ietf:params:oauth:grant-type:device_code`.
    grant_type: Option<String>,
    #[schema(value_type = String)]
    device_code: SecretString,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct UserCode {
    pub user_code: String,
}

fn form_or_json<T: DeserializeOwned>(body: &[u8]) -> Result<T> {
    match body.trim_ascii_start() {
        [b'{', ..] => Ok(json::parse(body)?),
        form => parse_pairs(form),
    }
}

async fn code(State(web): State<Web>, caller: Caller, Whole(body): Whole) -> Reply {
    let CodeRequest { client_id, device_name, scope } = form_or_json(&body)?;
    let scopes = scope
        .parse()
        .map_err(|error: Invalid| Error::new(Code::InvalidScope, error.to_string()))?;
    ok(web.identity.ask_for_device(device_name.or(client_id), scopes, caller.address).await?)
}

async fn token(State(web): State<Web>, Bearer(origin): Bearer, Whole(body): Whole) -> Reply {
    let TokenRequest { grant_type, device_code } = form_or_json(&body)?;
    if grant_type.is_some_and(|given| given != GRANT_TYPE) {
        return Err(Error::new(
            Code::UnsupportedGrantType,
            format!("grant_type must be {GRANT_TYPE}"),
        ));
    }
    ok(web.identity.poll_device(&device_code, origin).await?)
}
