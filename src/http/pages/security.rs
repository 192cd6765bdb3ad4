//! An account's own factors, password, email address and sessions.

use askama::Template;
use axum::extract::State;
use serde::Deserialize;

use super::sign_in::passkey_problem;
use super::{Form, PageContext, Paging};
use crate::http::pages::html::render;
use crate::http::pipeline::Web;
use crate::http::pipeline::extract::Path;
use crate::http::pipeline::guard::Caller;
use crate::http::pipeline::reply::Reply;
use crate::http::pipeline::route::{RateClass, Route, StepUp};
use crate::http::v1::second_factor::TypedCode;
use crate::platform::audit::Action;
use crate::policy::{Carrier, Permit, can};
use crate::services::identity::{Account, Factor, Factors, PasswordChange, Session};
use crate::types::{EmailAddress, Page, SessionId};

pub fn routes(root: &str) -> Vec<Route> {
    let at = |rest| format!("{root}/security{rest}");
    vec![
        Route::page(at(""), page)
            .does(Action::FactorList, "Show the account's factors and sessions"),
        Route::submit(
            at("/passkeys/{passkey_id}/remove"),
            async |web, permit, context, Path(id)| {
                remove(web, permit, context, Factor::Passkey(id)).await
            },
            StepUp::OnPrivateListener,
        )
        .does(Action::FactorRemove, "Remove a passkey")
        .confirms(
            "Remove this passkey",
            "You can no longer use it to sign in, unless you set it up again.",
        ),
        Route::submit(
            at("/totp/remove"),
            async |web, permit, context| remove(web, permit, context, Factor::Totp).await,
            StepUp::OnPrivateListener,
        )
        .does(Action::FactorRemove, "Remove the authenticator app")
        .confirms(
            "Remove the authenticator app",
            "You can no longer use it to sign in, unless you set it up again.",
        ),
        Route::submit(
            at("/email/remove"),
            async |web, permit, context| remove(web, permit, context, Factor::Email).await,
            StepUp::OnPrivateListener,
        )
        .does(Action::FactorRemove, "Disable email codes")
        .confirms(
            "Turn off email codes",
            "You can no longer use it to sign in, unless you set it up again.",
        ),
        Route::submit(at("/password"), change_password, StepUp::NotRequired)
            .does(Action::PasswordChange, "Change the password")
            .rate(RateClass::SignIn),
        Route::submit(
            at("/sessions/{session_id}/revoke"),
            revoke_session,
            StepUp::OnPrivateListener,
        )
        .does(Action::SessionRevoke, "End a session")
        .confirms("End this session", "Whoever is using the session is signed out."),
        Route::submit(at("/address"), propose_address, StepUp::OnPrivateListener)
            .does(Action::EmailChallenge, "Email a code to the account's new address"),
        Route::submit(at("/address/code"), confirm_address, StepUp::OnPrivateListener)
            .does(Action::AccountUpdate, "Confirm the account's new address"),
        Route::submit(at("/address/remove"), remove_address, StepUp::OnPrivateListener)
            .does(Action::AccountUpdate, "Remove the account's address")
            .confirms(
                "Remove this address",
                "You can no longer sign in with it, or reset a forgotten password yourself.",
            ),
    ]
}

#[derive(Template)]
#[template(path = "pages/security.html")]
struct SecurityPage {
    context: PageContext,
    account: Account,
    factors: Factors,
    may_remove_a_factor: bool,
    sessions: Page<Session>,
    passkey_problem: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct AddressForm {
    email: EmailAddress,
}

async fn page(
    State(web): State<Web>,
    permit: Permit<can::ManageCredentials>,
    context: PageContext,
    Paging(request): Paging,
) -> Reply {
    let factors = web.identity.factors(&permit).await?;
    render(&SecurityPage {
        context,
        account: web.identity.account(&permit).await?,
        may_remove_a_factor: web.identity.can_spare_one(&permit, &factors).await?,
        factors,
        sessions: web.identity.sessions(&permit, &request).await?,
        passkey_problem: passkey_problem(&web),
    })
}

async fn remove(
    State(web): State<Web>,
    permit: Permit<can::ActOnFreshProof>,
    context: PageContext,
    factor: Factor,
) -> Reply {
    web.identity.remove_factor(&permit, factor).await?;
    context.done("The factor was removed.")
}

async fn change_password(
    State(web): State<Web>,
    permit: Permit<can::ManageCredentials>,
    context: PageContext,
    caller: Caller,
    Form(change): Form<PasswordChange>,
) -> Reply {
    web.identity.change_password(&permit, change, caller.address).await?;
    context.done("The password was changed, and your other sessions were ended.")
}

async fn revoke_session(
    State(web): State<Web>,
    permit: Permit<can::ManageCredentials>,
    context: PageContext,
    Path(id): Path<SessionId>,
) -> Reply {
    web.identity.revoke_session(&permit, &id).await?;
    context.done("The session was ended.")
}

async fn propose_address(
    State(web): State<Web>,
    permit: Permit<can::ActOnFreshProof>,
    context: PageContext,
    Form(form): Form<AddressForm>,
) -> Reply {
    web.identity.propose_address(&permit, &form.email).await?;
    let page = format!("{}/security?step=code#address", context.root());
    context
        .done_at(&page, "A code is on its way. Enter it under Email address, within ten minutes.")
}

async fn confirm_address(
    State(web): State<Web>,
    permit: Permit<can::ActOnFreshProof>,
    context: PageContext,
    Form(typed): Form<TypedCode>,
) -> Reply {
    web.identity.confirm_address(&permit, &typed.code).await?;
    context.done_at(&format!("{}/security", context.root()), "Your address is confirmed.")
}

async fn remove_address(
    State(web): State<Web>,
    permit: Permit<can::ActOnFreshProof>,
    context: PageContext,
) -> Reply {
    web.identity.remove_address(&permit).await?;
    context.done("The address was removed.")
}
