//! Signing in with a password or a passkey, and signing out.

use askama::Template;
use axum::extract::State;
use axum::response::{IntoResponse, Redirect};
use secrecy::ExposeSecret;
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::{Form, PageContext};
use crate::error::Result;
use crate::http::pages::html::render;
use crate::http::pipeline::Web;
use crate::http::pipeline::cookies::Cookie;
use crate::http::pipeline::extract::InBrowser;
use crate::http::pipeline::guard::Caller;
use crate::http::pipeline::reply::{Reply, ok};
use crate::http::pipeline::route::{Accepts, RateClass, Route, StepUp};
use crate::platform::audit::Action;
use crate::platform::config::RegistrationMode;
use crate::policy::{Permit, can};
use crate::services::identity::{Login, RelyingParty, SignedIn};
use crate::types::{Label, json};

pub fn routes(root: &str) -> Vec<Route> {
    let forms = [
        Route::submit(format!("{root}/sign-in"), by_password, StepUp::NotRequired),
        Route::submit(format!("{root}/sign-in/passkey/start"), start_passkey, StepUp::NotRequired)
            .status(200),
        Route::submit(format!("{root}/sign-in/passkey"), by_passkey, StepUp::NotRequired),
    ];
    let sign_in_routes = forms.map(|route| route.rate(RateClass::SignIn)).into_iter();
    let sign_in_routes = sign_in_routes.chain([Route::page(format!("{root}/sign-in"), page)]);
    let sign_out = Route::submit(format!("{root}/sign-out"), sign_out, StepUp::NotRequired)
        .does(Action::SignOut, "Sign out");
    let as_sign_in =
        |route: Route| route.does(Action::SignIn, "Sign in").accepts(Accepts::CookieOrNone);
    sign_in_routes.map(as_sign_in).chain([sign_out]).collect()
}

#[derive(Template)]
#[template(path = "pages/sign_in.html")]
struct SignInPage {
    context: PageContext,
    passkey_problem: Option<String>,
    registration: RegistrationMode,
    accepts_phrase: bool,
}

impl SignInPage {
    /// Whether the visitor probably is on the way to a Safety page, and so may have no password.
    fn is_for_safety(&self) -> bool {
        let next = self.context.next();
        let is_safety_path =
            ["/account/shared", "/account/safety", "/account/contacts", "/account/devices"]
                .iter()
                .any(|it| next.starts_with(it));
        self.context.has_keys() && (is_safety_path || !self.context.has_registry())
    }
}

/// A form whose `credential` field the page's script has filled with a WebAuthn response.
#[derive(Deserialize)]
pub(super) struct PasskeyForm {
    pub label: Option<Label>,
    credential: String,
}

impl PasskeyForm {
    pub fn parse_credential<T: DeserializeOwned>(&self) -> Result<T> {
        Ok(json::parse(self.credential.as_bytes())?)
    }
}

/// Returns the reason that passkeys are unavailable on this listener, if they are.
pub(super) fn passkey_problem(web: &Web) -> Option<String> {
    let party = RelyingParty::of(web.settings(), web.listener());
    party.err().map(|error| error.message().to_owned())
}

pub async fn page(State(web): State<Web>, context: PageContext) -> Reply {
    if context.actor.principal().is_some() && !context.was_rejected() {
        return Ok(Redirect::to(context.next()).into_response());
    }
    let registration = web.settings().registration_mode;
    let accepts_phrase =
        context.has_keys() || !context.is_dashboard() && web.identity.has_any_phrase().await?;
    render(&SignInPage {
        accepts_phrase,
        context,
        passkey_problem: passkey_problem(&web),
        registration,
    })
}

/// Sets the session cookie and redirects to `next`. If the session still needs a second factor,
/// that page redirects to the second-factor page.
pub fn finish(context: &PageContext, signed_in: &SignedIn) -> Reply {
    finish_at(context, signed_in, context.next())
}

pub fn finish_at(context: &PageContext, signed_in: &SignedIn, next: &str) -> Reply {
    let mut response = Redirect::to(next).into_response();
    context.jar.set(&mut response, Cookie::Session, signed_in.token.expose_secret());
    Ok(response)
}

async fn by_password(
    State(web): State<Web>,
    context: PageContext,
    caller: Caller,
    InBrowser(origin): InBrowser,
    Form(login): Form<Login>,
) -> Reply {
    finish(&context, &web.identity.sign_in(login, caller.address, origin).await?)
}

async fn start_passkey(State(web): State<Web>, party: RelyingParty) -> Reply {
    ok(web.identity.start_passkey_sign_in(&party).await?)
}

async fn by_passkey(
    State(web): State<Web>,
    context: PageContext,
    party: RelyingParty,
    InBrowser(origin): InBrowser,
    Form(form): Form<PasskeyForm>,
) -> Reply {
    finish(
        &context,
        &web.identity.sign_in_with_passkey(&party, &form.parse_credential()?, origin).await?,
    )
}

async fn sign_out(
    State(web): State<Web>,
    permit: Permit<can::Identify>,
    context: PageContext,
) -> Reply {
    web.identity.sign_out(&permit, context.jar.get(Cookie::Jwt)).await?;
    let mut response =
        context.done_at(&format!("{}/sign-in", context.root()), "You are signed out.")?;
    context.jar.clear(&mut response);
    Ok(response)
}
