//! Registration, and the pages that email verification and invitation links open. A link's token is
//! in the URL fragment, so the server receives the token only when the user submits the form.

use askama::Template;
use axum::extract::State;
use serde::Deserialize;

use crate::http::pages::html::render;
use crate::http::pages::{Form, PageContext, sign_in};
use crate::http::pipeline::Web;
use crate::http::pipeline::extract::InBrowser;
use crate::http::pipeline::reply::Reply;
use crate::http::pipeline::route::{Accepts, RateClass, Route, StepUp};
use crate::http::v1::joining::MailedToken;
use crate::platform::audit::Action;
use crate::services::identity::{Acceptance, Registration};

pub fn routes() -> Vec<Route> {
    let pages = [
        Route::page("/account/register", register_page).does(Action::Register, "Register"),
        Route::page("/verify-email", async |context| render(&VerifyPage { context }))
            .does(Action::EmailVerify, "Confirm an email address"),
        Route::page("/invitation", async |context| render(&InvitationPage { context }))
            .does(Action::InvitationAccept, "Accept an invitation and choose a password"),
    ];
    let forms = [
        Route::submit("/account/register", register, StepUp::NotRequired)
            .does(Action::Register, "Register")
            .status(200),
        Route::submit("/account/verify-email", verify, StepUp::NotRequired)
            .does(Action::EmailVerify, "Confirm an email address"),
        Route::submit("/account/invitation", accept, StepUp::NotRequired)
            .does(Action::InvitationAccept, "Accept an invitation and choose a password"),
    ];
    let all = pages.into_iter().chain(forms.map(|route| route.rate(RateClass::Registration)));
    all.map(|route| route.accepts(Accepts::CookieOrNone)).collect()
}

#[derive(Template)]
#[template(path = "portal/register.html")]
struct RegisterPage {
    context: PageContext,
    is_sent: bool,
}

#[derive(Template)]
#[template(path = "portal/verify_email.html")]
struct VerifyPage {
    context: PageContext,
}

#[derive(Template)]
#[template(path = "portal/invitation.html")]
struct InvitationPage {
    context: PageContext,
}

/// Ignores the form's `username` field, which is there only for password managers.
#[derive(Deserialize)]
pub(super) struct PasswordForm {
    #[serde(flatten)]
    pub acceptance: Acceptance,
}

async fn register_page(State(web): State<Web>, context: PageContext) -> Reply {
    web.identity.check_registration_is_open()?;
    render(&RegisterPage { context, is_sent: false })
}

async fn register(
    State(web): State<Web>,
    context: PageContext,
    Form(new): Form<Registration>,
) -> Reply {
    web.identity.register(new).await?;
    render(&RegisterPage { context, is_sent: true })
}

async fn verify(
    State(web): State<Web>,
    context: PageContext,
    Form(link): Form<MailedToken>,
) -> Reply {
    let name = web.identity.verify_email(&link.token).await?.username;
    context.done_at(
        &format!("/account/sign-in?username={name}"),
        "Your address is confirmed. Sign in to go on.",
    )
}

async fn accept(
    State(web): State<Web>,
    context: PageContext,
    InBrowser(origin): InBrowser,
    Form(form): Form<PasswordForm>,
) -> Reply {
    sign_in::finish(&context, &web.identity.accept_invitation(form.acceptance, origin).await?)
}
