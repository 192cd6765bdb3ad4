//! Enrolling, verifying and removing second factors.

use axum::extract::State;
use secrecy::SecretString;
use serde::Deserialize;
use utoipa::ToSchema;

use crate::http::pipeline::Web;
use crate::http::pipeline::body::{JsonBody, NoFields};
use crate::http::pipeline::extract::Path;
use crate::http::pipeline::reply::{Reply, accepted, created, named, no_content, ok};
use crate::http::pipeline::route::{RateClass, Route, StepUp};
use crate::platform::audit::Action;
use crate::policy::{Permit, can};
use crate::services::identity::{
    Account, Assertion, Enrolment, Factor, Factors, NewPasskey, RecoveryCodes, RelyingParty,
};
use crate::types::{EmailAddress, JsonObject, Timestamp};

pub fn routes() -> Vec<Route> {
    let path = |rest| format!("/v1/account/second-factor{rest}");
    let verifications = [
        Route::post(path("/totp/confirm"), confirm_totp, StepUp::NotRequired)
            .does(
                Action::FactorConfirm,
                "Finish enrolling an authenticator app by submitting a code",
            )
            .json::<TypedCode>(),
        Route::post(path("/totp/verify"), verify_totp, StepUp::NotRequired)
            .does(Action::FactorVerify, "Verify the current session with an authenticator app code")
            .json::<TypedCode>(),
        Route::post(path("/email/verify"), verify_email, StepUp::NotRequired)
            .does(
                Action::FactorVerify,
                "Verify an emailed code, and enrol the address as a second factor if new",
            )
            .json::<TypedCode>(),
        Route::post(path("/webauthn/register/finish"), add_passkey, StepUp::NotRequired)
            .does(Action::FactorConfirm, "Finish registering a passkey")
            .json::<NewPasskey>(),
        Route::post(path("/webauthn/verify/finish"), verify_passkey, StepUp::NotRequired)
            .does(Action::FactorVerify, "Verify the current session with a passkey")
            .json::<Assertion>(),
        Route::post(path("/recovery-codes/verify"), verify_recovery_code, StepUp::NotRequired)
            .does(
                Action::FactorVerify,
                "Verify the current session with a single-use recovery code",
            )
            .json::<TypedCode>(),
    ];
    let others = [
        Route::get(path(""), factors)
            .does(Action::FactorList, "List the account's second factors")
            .reply::<Factors>(),
        Route::post(path("/totp/enroll"), enrol_totp, StepUp::NotRequired)
            .does(
                Action::FactorEnrol,
                "Start enrolling an authenticator app and get the TOTP secret",
            )
            .json::<NoFields>()
            .status(201)
            .reply::<Enrolment>(),
        Route::post(path("/email/challenge"), mail_code, StepUp::NotRequired)
            .does(Action::FactorChallenge, "Send a second-factor code by email")
            .rate(RateClass::SignIn)
            .json::<Recipient>()
            .status(202)
            .reply_named::<Timestamp>("expires_at"),
        Route::post(path("/webauthn/register/start"), start_adding_passkey, StepUp::NotRequired)
            .does(Action::FactorEnrol, "Start registering a passkey and get the creation options")
            .json::<NoFields>()
            .reply_named::<JsonObject>("credential_creation"),
        Route::post(path("/webauthn/verify/start"), start_passkey_proof, StepUp::NotRequired)
            .does(Action::FactorChallenge, "Get a challenge for the account's passkeys")
            .rate(RateClass::SignIn)
            .json::<NoFields>()
            .reply_named::<JsonObject>("credential_assertion"),
        Route::post(path("/recovery-codes"), renew_recovery_codes, StepUp::NotRequired)
            .does(
                Action::RecoveryCodesRenew,
                "Create ten recovery codes, replacing any existing codes",
            )
            .json::<NoFields>()
            .status(201)
            .reply::<RecoveryCodes>(),
        Route::delete(
            path("/totp"),
            async |web, permit| remove(web, permit, Factor::Totp).await,
            StepUp::NotRequired,
        )
        .does(Action::FactorRemove, "Remove the authenticator app as a second factor"),
        Route::delete(
            path("/email"),
            async |web, permit| remove(web, permit, Factor::Email).await,
            StepUp::NotRequired,
        )
        .does(Action::FactorRemove, "Remove email as a second factor"),
        Route::delete(
            path("/webauthn/{passkey_id}"),
            async |web, permit, Path(id)| remove(web, permit, Factor::Passkey(id)).await,
            StepUp::NotRequired,
        )
        .does(Action::FactorRemove, "Remove a passkey"),
    ];
    let verifications =
        verifications.map(|route| route.rate(RateClass::SignIn).reply_named::<Account>("account"));
    verifications.into_iter().chain(others).collect()
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct TypedCode {
    /// The code that the user entered. Spaces are ignored.
    #[schema(value_type = String)]
    pub code: SecretString,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Recipient {
    pub email: Option<EmailAddress>,
}

async fn factors(State(web): State<Web>, permit: Permit<can::ManageCredentials>) -> Reply {
    ok(web.identity.factors(&permit).await?)
}

async fn remove(
    State(web): State<Web>,
    permit: Permit<can::ActOnFreshProof>,
    factor: Factor,
) -> Reply {
    web.identity.remove_factor(&permit, factor).await?;
    no_content()
}

async fn enrol_totp(
    State(web): State<Web>,
    permit: Permit<can::EnrolFactor>,
    _: JsonBody<NoFields>,
) -> Reply {
    created(web.identity.enrol_totp(&permit).await?)
}

async fn confirm_totp(
    State(web): State<Web>,
    permit: Permit<can::EnrolFactor>,
    JsonBody(body): JsonBody<TypedCode>,
) -> Reply {
    ok(named("account", web.identity.confirm_totp(&permit, &body.code).await?))
}

async fn verify_totp(
    State(web): State<Web>,
    permit: Permit<can::UseSession>,
    JsonBody(body): JsonBody<TypedCode>,
) -> Reply {
    ok(named("account", web.identity.verify_totp(&permit, &body.code).await?))
}

async fn mail_code(
    State(web): State<Web>,
    permit: Permit<can::UseSession>,
    JsonBody(recipient): JsonBody<Recipient>,
) -> Reply {
    accepted(named("expires_at", web.identity.mail_code(&permit, recipient.email).await?))
}

async fn verify_email(
    State(web): State<Web>,
    permit: Permit<can::UseSession>,
    JsonBody(body): JsonBody<TypedCode>,
) -> Reply {
    ok(named("account", web.identity.verify_mailed_code(&permit, &body.code).await?))
}

async fn start_adding_passkey(
    State(web): State<Web>,
    permit: Permit<can::EnrolFactor>,
    party: RelyingParty,
    _: JsonBody<NoFields>,
) -> Reply {
    ok(named("credential_creation", web.identity.start_adding_passkey(&permit, &party).await?))
}

async fn add_passkey(
    State(web): State<Web>,
    permit: Permit<can::EnrolFactor>,
    party: RelyingParty,
    JsonBody(new): JsonBody<NewPasskey>,
) -> Reply {
    ok(named("account", web.identity.add_passkey(&permit, &party, new).await?))
}

async fn start_passkey_proof(
    State(web): State<Web>,
    permit: Permit<can::UseSession>,
    party: RelyingParty,
    _: JsonBody<NoFields>,
) -> Reply {
    ok(named("credential_assertion", web.identity.start_passkey_proof(&permit, &party).await?))
}

async fn verify_passkey(
    State(web): State<Web>,
    permit: Permit<can::UseSession>,
    party: RelyingParty,
    JsonBody(assertion): JsonBody<Assertion>,
) -> Reply {
    ok(named("account", web.identity.verify_passkey(&permit, &party, &assertion).await?))
}

async fn renew_recovery_codes(
    State(web): State<Web>,
    permit: Permit<can::ActOnFreshProof>,
    _: JsonBody<NoFields>,
) -> Reply {
    created(web.identity.renew_recovery_codes(&permit).await?)
}

async fn verify_recovery_code(
    State(web): State<Web>,
    permit: Permit<can::UseSession>,
    JsonBody(body): JsonBody<TypedCode>,
) -> Reply {
    ok(named("account", web.identity.verify_recovery_code(&permit, &body.code).await?))
}
