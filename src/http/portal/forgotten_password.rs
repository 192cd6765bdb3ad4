//! The pages that ask for a password reset link or another confirmation link, and the page that a reset
//! link opens. No response says whether an account exists.

use askama::Template;
use axum::extract::State;

use super::registration::PasswordForm;
use crate::http::pages::html::render;
use crate::http::pages::{Form, PageContext};
use crate::http::pipeline::Web;
use crate::http::pipeline::reply::Reply;
use crate::http::pipeline::route::{Accepts, RateClass, Route, StepUp};
use crate::platform::audit::Action;
use crate::services::identity::AccountLookup;

pub fn routes() -> Vec<Route> {
    let pages = [
        Route::page("/account/forgot-password", async |context| render(&ForgotPage { context }))
            .does(Action::PasswordForgot, "Ask for a password reset link"),
        Route::page("/reset-password", async |context| render(&ResetPage { context }))
            .does(Action::PasswordReset, "Choose a new password"),
        Route::page("/account/resend-verification", async |context| {
            render(&ResendPage { context })
        })
        .does(Action::EmailResend, "Ask for another confirmation link"),
    ];
    let forms = [
        Route::submit("/account/forgot-password", forgot, StepUp::NotRequired)
            .does(Action::PasswordForgot, "Ask for a password reset link"),
        Route::submit("/account/reset-password", reset, StepUp::NotRequired)
            .does(Action::PasswordReset, "Choose a new password"),
        Route::submit("/account/resend-verification", resend, StepUp::NotRequired)
            .does(Action::EmailResend, "Ask for another confirmation link"),
    ];
    let all = pages.into_iter().chain(forms.map(|route| route.rate(RateClass::Registration)));
    all.map(|route| route.accepts(Accepts::CookieOrNone)).collect()
}

#[derive(Template)]
#[template(path = "portal/forgot_password.html")]
struct ForgotPage {
    context: PageContext,
}

#[derive(Template)]
#[template(path = "portal/reset_password.html")]
struct ResetPage {
    context: PageContext,
}

#[derive(Template)]
#[template(path = "portal/resend_verification.html")]
struct ResendPage {
    context: PageContext,
}

async fn forgot(
    State(web): State<Web>,
    context: PageContext,
    Form(lookup): Form<AccountLookup>,
) -> Reply {
    web.identity.request_password_reset(&lookup.username).await?;
    context.done_at(
        "/account/forgot-password",
        "If that account has a password and a confirmed address, a link is on its way. It works for an hour.",
    )
}

async fn reset(
    State(web): State<Web>,
    context: PageContext,
    Form(form): Form<PasswordForm>,
) -> Reply {
    let name = web.identity.reset_forgotten_password(form.acceptance).await?.username;
    context.done_at(
        &format!("/account/sign-in?username={name}"),
        "Your password was changed. Sign in with the new one.",
    )
}

async fn resend(
    State(web): State<Web>,
    context: PageContext,
    Form(lookup): Form<AccountLookup>,
) -> Reply {
    web.identity.resend_verification(&lookup.username).await?;
    context.done_at(
        "/account/resend-verification",
        "If that account is waiting for confirmation, an email is on its way.",
    )
}
