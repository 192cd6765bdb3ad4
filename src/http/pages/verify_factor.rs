//! The page that verifies a second factor, both after a password sign-in and for step-up.

use askama::Template;
use axum::extract::State;
use axum::response::{IntoResponse, Redirect};

use super::sign_in::{PasskeyForm, passkey_problem};
use super::{Form, PageContext, enrol_factor};
use crate::http::pages::html::render;
use crate::http::pipeline::Web;
use crate::http::pipeline::guard::Caller;
use crate::http::pipeline::reply::{Reply, ok};
use crate::http::pipeline::route::{RateClass, Route, StepUp};
use crate::http::v1::second_factor::{Recipient, TypedCode};
use crate::platform::audit::Action;
use crate::policy::{PendingStep, Permit, can};
use crate::services::identity::{Account, Choices, RelyingParty, TypedPassword};

pub fn routes(root: &str) -> Vec<Route> {
    let at = |rest| format!("{root}/second-factor{rest}");
    let forms = [
        Route::submit(at("/passkey/start"), start_passkey, StepUp::NotRequired)
            .does(Action::FactorChallenge, "Get a passkey challenge")
            .status(200),
        Route::submit(at("/passkey"), by_passkey, StepUp::NotRequired)
            .does(Action::FactorVerify, "Verify a passkey"),
        Route::submit(at("/totp"), by_totp, StepUp::NotRequired)
            .does(Action::FactorVerify, "Verify an authenticator app's code"),
        Route::submit(at("/email/send"), mail_code, StepUp::NotRequired)
            .does(Action::FactorChallenge, "Email a code"),
        Route::submit(at("/email"), by_email, StepUp::NotRequired)
            .does(Action::FactorVerify, "Verify an emailed code"),
        Route::submit(at("/password"), by_password, StepUp::NotRequired)
            .does(Action::FactorVerify, "Verify the password for step-up"),
        Route::submit(at("/recovery"), by_recovery_code, StepUp::NotRequired)
            .does(Action::FactorVerify, "Use a recovery code"),
    ];
    let page =
        Route::page(at(""), page).does(Action::AccountRead, "Verify or enrol a second factor");
    forms.map(|route| route.rate(RateClass::SignIn)).into_iter().chain([page]).collect()
}

#[derive(Template)]
#[template(path = "pages/prove.html")]
struct VerifyFactorPage {
    context: PageContext,
    choices: Choices,
    account: Account,
    has_passkey_here: bool,
    passkey_problem: Option<String>,
}

async fn page(
    State(web): State<Web>,
    permit: Permit<can::UseSession>,
    context: PageContext,
) -> Reply {
    if context.actor.pending_step() == Some(PendingStep::Setup) {
        return enrol_factor::first_factor_page(&web, context);
    }
    let choices = web.identity.choices(&permit).await?;
    let account = web.identity.account(&permit).await?;
    let party = RelyingParty::of(web.settings(), web.listener());
    let has_passkey_here = party.is_ok_and(|party| choices.passkey_sites.contains(&party.site));
    render(&VerifyFactorPage {
        context,
        choices,
        account,
        has_passkey_here,
        passkey_problem: passkey_problem(&web),
    })
}

fn redirect_to_next(context: &PageContext) -> Reply {
    Ok(Redirect::to(context.next()).into_response())
}

async fn start_passkey(
    State(web): State<Web>,
    permit: Permit<can::UseSession>,
    party: RelyingParty,
) -> Reply {
    ok(web.identity.start_passkey_proof(&permit, &party).await?)
}

async fn by_passkey(
    State(web): State<Web>,
    permit: Permit<can::UseSession>,
    context: PageContext,
    party: RelyingParty,
    Form(form): Form<PasskeyForm>,
) -> Reply {
    web.identity.verify_passkey(&permit, &party, &form.parse_credential()?).await?;
    redirect_to_next(&context)
}

async fn by_totp(
    State(web): State<Web>,
    permit: Permit<can::UseSession>,
    context: PageContext,
    Form(typed): Form<TypedCode>,
) -> Reply {
    web.identity.verify_totp(&permit, &typed.code).await?;
    redirect_to_next(&context)
}

async fn by_password(
    State(web): State<Web>,
    permit: Permit<can::UseSession>,
    context: PageContext,
    caller: Caller,
    Form(typed): Form<TypedPassword>,
) -> Reply {
    web.identity.prove_password(&permit, typed, caller.address).await?;
    redirect_to_next(&context)
}

async fn mail_code(
    State(web): State<Web>,
    permit: Permit<can::UseSession>,
    context: PageContext,
    Form(to): Form<Recipient>,
) -> Reply {
    web.identity.mail_code(&permit, to.email).await?;
    context.done("A code is on its way. It works for ten minutes.")
}

async fn by_email(
    State(web): State<Web>,
    permit: Permit<can::UseSession>,
    context: PageContext,
    Form(typed): Form<TypedCode>,
) -> Reply {
    web.identity.verify_mailed_code(&permit, &typed.code).await?;
    redirect_to_next(&context)
}

async fn by_recovery_code(
    State(web): State<Web>,
    permit: Permit<can::UseSession>,
    context: PageContext,
    Form(typed): Form<TypedCode>,
) -> Reply {
    web.identity.verify_recovery_code(&permit, &typed.code).await?;
    let notice = "That recovery code is now used. If a factor is lost, replace it under Security.";
    context.done_at(context.next(), notice)
}
