//! Pages for enrolling a second factor, and for issuing recovery codes.

use std::fmt::Write;

use askama::Template;
use axum::extract::State;
use axum::response::{IntoResponse, Redirect};
use qrcode::{Color, QrCode};
use secrecy::ExposeSecret;

use super::sign_in::{PasskeyForm, passkey_problem};
use super::{Form, PageContext, ShownOnce};
use crate::error::{Error, Result};
use crate::http::pages::html::render;
use crate::http::pipeline::Web;
use crate::http::pipeline::credentials;
use crate::http::pipeline::reply::{Reply, ok};
use crate::http::pipeline::route::{RateClass, Route, StepUp};
use crate::http::v1::second_factor::TypedCode;
use crate::platform::audit::Action;
use crate::policy::{PendingStep, Permit, can};
use crate::services::identity::{Enrolment, NewPasskey, RelyingParty};

/// The blank border that a scanner needs around a QR code, in modules (the code's squares).
const QUIET_ZONE: usize = 4;

pub fn routes(root: &str) -> Vec<Route> {
    let at = |rest| format!("{root}/security{rest}");
    vec![
        Route::submit(at("/passkeys/start"), start_passkey, StepUp::OnPrivateListener)
            .does(Action::FactorEnrol, "Get the options for creating a passkey")
            .status(200),
        Route::submit(at("/passkeys"), add_passkey, StepUp::OnPrivateListener)
            .does(Action::FactorConfirm, "Add a passkey"),
        Route::submit(at("/totp/start"), start_totp, StepUp::OnPrivateListener)
            .does(Action::FactorEnrol, "Create a TOTP seed"),
        Route::page(at("/totp"), totp_page)
            .does(Action::FactorEnrol, "Show the TOTP seed as a QR code"),
        Route::submit(at("/totp"), add_totp, StepUp::OnPrivateListener)
            .does(Action::FactorConfirm, "Confirm the TOTP seed with a code")
            .rate(RateClass::SignIn),
        Route::page(at("/email"), email_page)
            .does(Action::FactorEnrol, "Choose an address for emailed codes"),
        Route::submit(at("/email"), add_email, StepUp::OnPrivateListener)
            .does(Action::FactorConfirm, "Confirm the address for emailed codes")
            .rate(RateClass::SignIn),
        Route::submit(at("/recovery-codes"), renew_recovery_codes, StepUp::OnPrivateListener)
            .does(Action::RecoveryCodesRenew, "Replace the recovery codes")
            .confirms("Replace your recovery codes", "The codes that you have now stop working.")
            .status(200),
    ]
}

#[derive(Template)]
#[template(path = "pages/first_factor.html")]
struct FirstFactorPage {
    context: PageContext,
    passkey_problem: Option<String>,
}

#[derive(Template)]
#[template(path = "pages/totp.html")]
struct TotpPage {
    context: PageContext,
    enrolment: Enrolment,
    /// The QR code's width in modules, including the quiet zone.
    side: usize,
    /// The SVG path of the QR code's dark modules.
    modules: String,
}

#[derive(Template)]
#[template(path = "pages/email.html")]
struct EmailPage {
    context: PageContext,
}

pub fn first_factor_page(web: &Web, context: PageContext) -> Reply {
    render(&FirstFactorPage { context, passkey_problem: passkey_problem(web) })
}

async fn start_passkey(
    State(web): State<Web>,
    permit: Permit<can::EnrolFactor>,
    party: RelyingParty,
) -> Reply {
    ok(web.identity.start_adding_passkey(&permit, &party).await?)
}

async fn add_passkey(
    State(web): State<Web>,
    permit: Permit<can::EnrolFactor>,
    context: PageContext,
    party: RelyingParty,
    Form(form): Form<PasskeyForm>,
) -> Reply {
    let new = NewPasskey { credential: form.parse_credential()?, label: form.label };
    web.identity.add_passkey(&permit, &party, new).await?;
    finish_enrolment(&web, context, "The passkey was added.").await
}

async fn start_totp(
    State(web): State<Web>,
    permit: Permit<can::EnrolFactor>,
    context: PageContext,
) -> Reply {
    web.identity.enrol_totp(&permit).await?;
    Ok(Redirect::to(&context.url_returning_to("/security/totp", context.next())).into_response())
}

async fn totp_page(
    State(web): State<Web>,
    permit: Permit<can::EnrolFactor>,
    context: PageContext,
) -> Reply {
    let Some(enrolment) = web.identity.pending_totp(&permit).await? else {
        return Ok(Redirect::to(&format!("{}/security", context.root())).into_response());
    };
    let (side, modules) = qr_svg_path(enrolment.otpauth_url.expose_secret())?;
    render(&TotpPage { context, enrolment, side, modules })
}

fn qr_svg_path(text: &str) -> Result<(usize, String)> {
    let code = QrCode::new(text).map_err(Error::internal)?;
    let (width, mut path) = (code.width(), String::new());
    for (at, _) in code.into_colors().into_iter().enumerate().filter(|(_, it)| *it == Color::Dark) {
        let (x, y) = (at % width + QUIET_ZONE, at / width + QUIET_ZONE);
        write!(path, "M{x} {y}h1v1h-1z").map_err(Error::internal)?;
    }
    Ok((width + 2 * QUIET_ZONE, path))
}

async fn add_totp(
    State(web): State<Web>,
    permit: Permit<can::EnrolFactor>,
    context: PageContext,
    Form(typed): Form<TypedCode>,
) -> Reply {
    web.identity.confirm_totp(&permit, &typed.code).await?;
    finish_enrolment(&web, context, "The authenticator app was added.").await
}

async fn email_page(_: Permit<can::EnrolFactor>, context: PageContext) -> Reply {
    render(&EmailPage { context })
}

async fn add_email(
    State(web): State<Web>,
    permit: Permit<can::EnrolFactor>,
    context: PageContext,
    Form(typed): Form<TypedCode>,
) -> Reply {
    web.identity.verify_mailed_code(&permit.also(context.now)?, &typed.code).await?;
    finish_enrolment(&web, context, "Codes will be mailed to that address.").await
}

/// Finishes an enrolment. If the account has no other way back in, issues recovery codes, so that
/// losing a phone does not lock the user out.
async fn finish_enrolment(web: &Web, context: PageContext, notice: &str) -> Reply {
    let continue_url = match context.actor.pending_step() {
        Some(PendingStep::Setup) => context.next().to_owned(),
        _ => format!("{}/security", context.root()),
    };
    // Authenticate again: the enrolment verified the session, so `context.actor` is stale.
    let actor = credentials::by_cookie(web, &context.jar).await?;
    let permit = web.permit_on_own_account::<can::ActOnFreshProof>(&actor)?;
    let factors = web.identity.factors(&permit.also(context.now)?).await?;
    let signs_in_by_phrase =
        factors.recovery_phrase.0 && web.identity.account(&permit).await?.is_passwordless();
    if factors.recovery_codes_left > 0 || signs_in_by_phrase {
        return context.done_at(&continue_url, notice);
    }
    let mut context = context;
    context.notice = Some(notice.to_owned());
    show_new_codes(web, &permit, context, continue_url).await
}

async fn renew_recovery_codes(
    State(web): State<Web>,
    permit: Permit<can::ActOnFreshProof>,
    context: PageContext,
) -> Reply {
    let continue_url = context.here.clone();
    show_new_codes(&web, &permit, context, continue_url).await
}

async fn show_new_codes(
    web: &Web,
    permit: &Permit<can::ActOnFreshProof>,
    context: PageContext,
    continue_url: String,
) -> Reply {
    let codes = web.identity.renew_recovery_codes(permit).await?.codes;
    render(&ShownOnce {
        file_name: Some("recovery-codes.txt"),
        context,
        title: "Keep your recovery codes".into(),
        lead: "Each gets you in once if your second factor is lost. Print them, or put them in a \
               password manager."
            .into(),
        secrets: vec![("Recovery codes", codes.join("\n").into())],
        continue_url,
    })
}
