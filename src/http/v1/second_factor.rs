//! Setting up a second factor, and proving it.

use axum::extract::State;
use secrecy::SecretString;
use serde::Deserialize;
use utoipa::ToSchema;

use crate::audit::Action;
use crate::http::Web;
use crate::http::body::{JsonBody, NoFields};
use crate::http::reply::{Reply, created, named, ok};
use crate::http::route::{RateClass, Route};
use crate::identity::{Account, Enrolment};
use crate::policy::{Permit, can};

pub fn routes() -> Vec<Route> {
    vec![
        Route::post("/v1/account/second-factor/totp/enroll", enrol)
            .does(Action::FactorEnrol, "Get a seed for an authenticator app")
            .json::<NoFields>()
            .status(201)
            .reply::<Enrolment>(),
        Route::post("/v1/account/second-factor/totp/confirm", confirm)
            .does(Action::FactorConfirm, "Make the new seed the account's factor")
            .rate(RateClass::SignIn)
            .json::<TotpCode>()
            .reply_named::<Account>("account"),
        Route::post("/v1/account/second-factor/totp/verify", verify)
            .does(Action::FactorVerify, "Prove the factor for this session")
            .rate(RateClass::SignIn)
            .json::<TotpCode>()
            .reply_named::<Account>("account"),
    ]
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct TotpCode {
    /// Six digits. Spaces are ignored.
    #[schema(value_type = String)]
    code: SecretString,
}

async fn enrol(
    State(web): State<Web>,
    permit: Permit<can::EnrolFactor>,
    _: JsonBody<NoFields>,
) -> Reply {
    created(web.identity.enrol_totp(&permit).await?)
}

async fn confirm(
    State(web): State<Web>,
    permit: Permit<can::EnrolFactor>,
    JsonBody(body): JsonBody<TotpCode>,
) -> Reply {
    ok(named("account", web.identity.confirm_totp(&permit, &body.code).await?))
}

async fn verify(
    State(web): State<Web>,
    permit: Permit<can::UseSession>,
    JsonBody(body): JsonBody<TotpCode>,
) -> Reply {
    ok(named("account", web.identity.verify_totp(&permit, &body.code).await?))
}
