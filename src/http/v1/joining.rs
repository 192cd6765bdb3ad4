//! What a link in an email does: confirming a registration, accepting an invitation, resetting a password.

use axum::extract::State;
use secrecy::SecretString;
use serde::Deserialize;
use utoipa::ToSchema;

use crate::error::Result;
use crate::http::pipeline::Web;
use crate::http::pipeline::body::JsonBody;
use crate::http::pipeline::extract::Bearer;
use crate::http::pipeline::reply::{Reply, accepted, created, named, ok};
use crate::http::pipeline::route::{Accepts, RateClass, Route, StepUp};
use crate::platform::audit::Action;
use crate::services::identity::{Acceptance, Account, AccountLookup, Registration, SignedIn};

pub fn routes() -> Vec<Route> {
    let routes = [
        Route::post("/v1/auth/register", register, StepUp::NotRequired)
            .does(Action::Register, "Register an account. The result is sent by email")
            .json::<Registration>()
            .status(202)
            .reply_named::<String>("status"),
        Route::post("/v1/auth/email/verify", verify, StepUp::NotRequired)
            .does(Action::EmailVerify, "Confirm a registration with the emailed token")
            .json::<MailedToken>()
            .reply_named::<Account>("account"),
        Route::post("/v1/auth/email/resend", resend, StepUp::NotRequired)
            .does(
                Action::EmailResend,
                "Email another confirmation link, if the account is unconfirmed",
            )
            .json::<AccountLookup>()
            .status(202)
            .reply_named::<String>("status"),
        Route::post("/v1/auth/password/forgot", forgot, StepUp::NotRequired)
            .does(
                Action::PasswordForgot,
                "Email a password reset link, if the account has an address",
            )
            .json::<AccountLookup>()
            .status(202)
            .reply_named::<String>("status"),
        Route::post("/v1/auth/password/reset", reset, StepUp::NotRequired)
            .does(Action::PasswordReset, "Set a new password with the emailed token")
            .json::<Acceptance>()
            .reply_named::<String>("username"),
        Route::post("/v1/auth/invitation/accept", accept, StepUp::NotRequired)
            .does(Action::InvitationAccept, "Accept an invitation: set a password and sign in")
            .json::<Acceptance>()
            .status(201)
            .reply::<SignedIn>(),
    ];
    routes.map(|route| route.accepts(Accepts::Nothing).rate(RateClass::Registration)).into()
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct MailedToken {
    #[schema(value_type = String)]
    pub token: SecretString,
}

async fn register(State(web): State<Web>, body: Result<JsonBody<Registration>>) -> Reply {
    web.identity.check_registration_is_open()?;
    web.identity.register(body?.0).await?;
    accepted(named("status", "verification_required"))
}

async fn verify(State(web): State<Web>, JsonBody(link): JsonBody<MailedToken>) -> Reply {
    ok(named("account", web.identity.verify_email(&link.token).await?))
}

async fn accept(
    State(web): State<Web>,
    Bearer(origin): Bearer,
    JsonBody(acceptance): JsonBody<Acceptance>,
) -> Reply {
    created(web.identity.accept_invitation(acceptance, origin).await?)
}

async fn resend(State(web): State<Web>, JsonBody(lookup): JsonBody<AccountLookup>) -> Reply {
    web.identity.resend_verification(&lookup.username).await?;
    accepted(named("status", "accepted"))
}

async fn forgot(State(web): State<Web>, JsonBody(lookup): JsonBody<AccountLookup>) -> Reply {
    web.identity.request_password_reset(&lookup.username).await?;
    accepted(named("status", "accepted"))
}

async fn reset(State(web): State<Web>, JsonBody(reset): JsonBody<Acceptance>) -> Reply {
    ok(named("username", web.identity.reset_forgotten_password(reset).await?.username))
}
