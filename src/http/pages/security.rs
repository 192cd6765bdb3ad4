//! An account's own factors, password and sessions.

use askama::Template;
use axum::extract::State;

use super::sign_in::passkey_problem;
use super::{Form, PageContext, Paging};
use crate::http::pages::html::render;
use crate::http::pipeline::Web;
use crate::http::pipeline::extract::Path;
use crate::http::pipeline::guard::Caller;
use crate::http::pipeline::reply::Reply;
use crate::http::pipeline::route::{RateClass, Route, StepUp};
use crate::platform::audit::Action;
use crate::policy::{Carrier, Permit, can};
use crate::services::identity::{Account, Factor, Factors, PasswordChange, Session};
use crate::types::{Page, SessionId};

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
        .does(Action::FactorRemove, "Remove a passkey"),
        Route::submit(
            at("/totp/remove"),
            async |web, permit, context| remove(web, permit, context, Factor::Totp).await,
            StepUp::OnPrivateListener,
        )
        .does(Action::FactorRemove, "Remove the authenticator app"),
        Route::submit(
            at("/email/remove"),
            async |web, permit, context| remove(web, permit, context, Factor::Email).await,
            StepUp::OnPrivateListener,
        )
        .does(Action::FactorRemove, "Turn off emailed codes"),
        Route::submit(at("/password"), change_password, StepUp::NotRequired)
            .does(Action::PasswordChange, "Change the password")
            .rate(RateClass::SignIn),
        Route::submit(
            at("/sessions/{session_id}/revoke"),
            revoke_session,
            StepUp::OnPrivateListener,
        )
        .does(Action::SessionRevoke, "End a session"),
    ]
}

#[derive(Template)]
#[template(path = "pages/security.html")]
struct SecurityPage {
    context: PageContext,
    account: Account,
    factors: Factors,
    sessions: Page<Session>,
    passkey_problem: Option<String>,
}

async fn page(
    State(web): State<Web>,
    permit: Permit<can::ManageCredentials>,
    context: PageContext,
    Paging(request): Paging,
) -> Reply {
    render(&SecurityPage {
        context,
        account: web.identity.account(&permit).await?,
        factors: web.identity.factors(&permit).await?,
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
