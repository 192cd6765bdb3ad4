//! The guided set-up for an owner and for a contact, and the ways into it that need no password. The
//! steps themselves run in the browser, because they handle keys.

use askama::Template;
use axum::extract::State;
use secrecy::SecretString;
use serde::Deserialize;

use crate::http::pages::html::render;
use crate::http::pages::{Form, PageContext, sign_in};
use crate::http::pipeline::Web;
use crate::http::pipeline::extract::InBrowser;
use crate::http::pipeline::reply::Reply;
use crate::http::pipeline::route::{Accepts, RateClass, Route, StepUp};
use crate::platform::audit::Action;
use crate::policy::{Permit, can};
use crate::types::DisplayName;

pub(super) const OWNER_SETUP: &str = "/account/safety/setup";
pub(super) const CONTACT_SETUP: &str = "/account/contacts/join";

pub fn routes() -> Vec<Route> {
    let before_sign_in = [
        Route::page("/join", join_page).does(Action::ContactLinkRead, "Open a contact invitation"),
        Route::submit("/account/join", join, StepUp::NotRequired)
            .does(Action::AccountCreate, "Create a contact-only account from an invitation")
            .rate(RateClass::Registration),
        Route::submit("/account/invitation/safety", accept_invitation, StepUp::NotRequired)
            .does(Action::InvitationAccept, "Accept an invitation without a password")
            .rate(RateClass::Registration),
    ];
    let steps = [
        Route::page(OWNER_SETUP, async |_: Permit<can::ManageSafety>, context| {
            steps_page(context, false)
        })
        .does(Action::ContactRead, "Set up Safety"),
        Route::page(CONTACT_SETUP, async |_: Permit<can::ManageContacts>, context| {
            steps_page(context, true)
        })
        .does(Action::ContactRead, "Become a trusted contact"),
    ];
    before_sign_in
        .map(|route| route.accepts(Accepts::CookieOrNone))
        .into_iter()
        .chain(steps)
        .collect()
}

/// This route stays when evidence is off, because a phrase may be an account's only way in.
pub fn phrase_routes() -> Vec<Route> {
    let route = Route::submit("/account/sign-in/phrase", sign_in_by_phrase, StepUp::NotRequired);
    vec![
        route
            .does(Action::SignIn, "Sign in with a recovery phrase")
            .rate(RateClass::SignIn)
            .accepts(Accepts::CookieOrNone),
    ]
}

#[derive(Template)]
#[template(path = "portal/join.html")]
struct JoinPage {
    context: PageContext,
    can_create_account: bool,
}

#[derive(Template)]
#[template(path = "portal/setup.html")]
struct StepsPage {
    context: PageContext,
    is_for_contact: bool,
}

#[derive(Deserialize)]
struct LinkForm {
    token: SecretString,
    display_name: DisplayName,
}

#[derive(Deserialize)]
struct PhraseForm {
    /// The page's script derives this from the phrase, which it never sends.
    sign_in_secret: SecretString,
}

fn steps_page(mut context: PageContext, is_for_contact: bool) -> Reply {
    context.tabs.clear();
    render(&StepsPage { context, is_for_contact })
}

async fn join_page(State(web): State<Web>, mut context: PageContext) -> Reply {
    context.tabs.clear();
    render(&JoinPage { context, can_create_account: web.settings().contact_invitations })
}

async fn join(
    State(web): State<Web>,
    context: PageContext,
    InBrowser(origin): InBrowser,
    Form(form): Form<LinkForm>,
) -> Reply {
    let signed_in = web.sharing.join_by_invitation(&form.token, form.display_name, origin).await?;
    sign_in::finish_at(&context, &signed_in, CONTACT_SETUP)
}

async fn accept_invitation(
    State(web): State<Web>,
    context: PageContext,
    InBrowser(origin): InBrowser,
    Form(LinkForm { token, display_name }): Form<LinkForm>,
) -> Reply {
    let signed_in =
        web.identity.accept_invitation_without_password(&token, display_name, origin).await?;
    sign_in::finish_at(&context, &signed_in, OWNER_SETUP)
}

async fn sign_in_by_phrase(
    State(web): State<Web>,
    context: PageContext,
    InBrowser(origin): InBrowser,
    Form(form): Form<PhraseForm>,
) -> Reply {
    sign_in::finish(
        &context,
        &web.identity.sign_in_with_phrase(&form.sign_in_secret, origin).await?,
    )
}
