//! Setting up second factors, proving them, and removing them.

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
    let at = |rest| format!("/v1/account/second-factor{rest}");
    let proofs = [
        Route::post(at("/totp/confirm"), confirm_totp, StepUp::NotRequired)
            .does(Action::FactorConfirm, "Make the new seed the account's factor")
            .json::<TypedCode>(),
        Route::post(at("/totp/verify"), verify_totp, StepUp::NotRequired)
            .does(Action::FactorVerify, "Prove an authenticator app for this session")
            .json::<TypedCode>(),
        Route::post(at("/email/verify"), verify_email, StepUp::NotRequired)
            .does(Action::FactorVerify, "Prove a mailed code, making its address a factor if new")
            .json::<TypedCode>(),
        Route::post(at("/webauthn/register/finish"), add_passkey, StepUp::NotRequired)
            .does(Action::FactorConfirm, "Add the passkey that the browser made")
            .json::<NewPasskey>(),
        Route::post(at("/webauthn/verify/finish"), verify_passkey, StepUp::NotRequired)
            .does(Action::FactorVerify, "Prove a passkey for this session")
            .json::<Assertion>(),
        Route::post(at("/recovery-codes/verify"), verify_recovery_code, StepUp::NotRequired)
            .does(Action::FactorVerify, "Spend a recovery code in place of a factor")
            .json::<TypedCode>(),
    ];
    let others = [
        Route::get(at(""), factors)
            .does(Action::FactorList, "List the account's factors")
            .reply::<Factors>(),
        Route::post(at("/totp/enroll"), enrol_totp, StepUp::NotRequired)
            .does(Action::FactorEnrol, "Get a seed for an authenticator app")
            .json::<NoFields>()
            .status(201)
            .reply::<Enrolment>(),
        Route::post(at("/email/challenge"), mail_code, StepUp::NotRequired)
            .does(Action::FactorChallenge, "Have a code mailed")
            .rate(RateClass::SignIn)
            .json::<Recipient>()
            .status(202)
            .reply_named::<Timestamp>("expires_at"),
        Route::post(at("/webauthn/register/start"), start_adding_passkey, StepUp::NotRequired)
            .does(Action::FactorEnrol, "Get the options for making a passkey")
            .json::<NoFields>()
            .reply_named::<JsonObject>("credential_creation"),
        Route::post(at("/webauthn/verify/start"), start_passkey_proof, StepUp::NotRequired)
            .does(Action::FactorChallenge, "Get a challenge for the account's passkeys")
            .rate(RateClass::SignIn)
            .json::<NoFields>()
            .reply_named::<JsonObject>("credential_assertion"),
        Route::post(at("/recovery-codes"), renew_recovery_codes, StepUp::NotRequired)
            .does(Action::RecoveryCodesRenew, "Make ten recovery codes, in place of any others")
            .json::<NoFields>()
            .status(201)
            .reply::<RecoveryCodes>(),
        Route::delete(
            at("/totp"),
            async |web, permit| remove(web, permit, Factor::Totp).await,
            StepUp::NotRequired,
        )
        .does(Action::FactorRemove, "Remove the authenticator app"),
        Route::delete(
            at("/email"),
            async |web, permit| remove(web, permit, Factor::Email).await,
            StepUp::NotRequired,
        )
        .does(Action::FactorRemove, "Stop taking mailed codes"),
        Route::delete(
            at("/webauthn/{passkey_id}"),
            async |web, permit, Path(id)| remove(web, permit, Factor::Passkey(id)).await,
            StepUp::NotRequired,
        )
        .does(Action::FactorRemove, "Remove a passkey"),
    ];
    let proofs =
        proofs.map(|route| route.rate(RateClass::SignIn).reply_named::<Account>("account"));
    proofs.into_iter().chain(others).collect()
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct TypedCode {
    /// Spaces are ignored.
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
    JsonBody(typed): JsonBody<TypedCode>,
) -> Reply {
    ok(named("account", web.identity.confirm_totp(&permit, &typed.code).await?))
}

async fn verify_totp(
    State(web): State<Web>,
    permit: Permit<can::UseSession>,
    JsonBody(typed): JsonBody<TypedCode>,
) -> Reply {
    ok(named("account", web.identity.verify_totp(&permit, &typed.code).await?))
}

async fn mail_code(
    State(web): State<Web>,
    permit: Permit<can::UseSession>,
    JsonBody(to): JsonBody<Recipient>,
) -> Reply {
    accepted(named("expires_at", web.identity.mail_code(&permit, to.email).await?))
}

async fn verify_email(
    State(web): State<Web>,
    permit: Permit<can::UseSession>,
    JsonBody(typed): JsonBody<TypedCode>,
) -> Reply {
    ok(named("account", web.identity.verify_mailed_code(&permit, &typed.code).await?))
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
    JsonBody(answer): JsonBody<Assertion>,
) -> Reply {
    ok(named("account", web.identity.verify_passkey(&permit, &party, &answer).await?))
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
    JsonBody(typed): JsonBody<TypedCode>,
) -> Reply {
    ok(named("account", web.identity.verify_recovery_code(&permit, &typed.code).await?))
}
