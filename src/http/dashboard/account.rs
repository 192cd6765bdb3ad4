//! The page for one account, and the changes that an operator can make to the account.

use askama::Template;
use axum::extract::State;

use super::accounts::show_link;
use crate::http::admin::accounts::{FactorReset, PasswordReset};
use crate::http::pages::html::render;
use crate::http::pages::tokens::{self, TokenForm};
use crate::http::pages::{Form, PageContext, Paging, wording};
use crate::http::pipeline::Web;
use crate::http::pipeline::extract::Path;
use crate::http::pipeline::reply::Reply;
use crate::http::pipeline::route::{Route, StepUp};
use crate::http::v1::second_factor::Recipient;
use crate::platform::audit::Action;
use crate::policy::{Decision, Permit, can};
use crate::services::access::{Holdings, SourceKind, Status, Whose};
use crate::services::hold::{BarredRecord, Subject};
use crate::services::identity::{Account, AccountChange, AccountState, SetupState, Token};
use crate::types::{Page, TokenId};

pub fn routes() -> Vec<Route> {
    let at = |rest| format!("/admin/accounts/{{account_id}}{rest}");
    vec![
        Route::page(at(""), page).does(Action::AccountRead, "Show an account"),
        Route::submit(at(""), change, StepUp::Required)
            .does(Action::AccountUpdate, "Change an account's state or role"),
        Route::submit(at("/invitation"), invite_again, StepUp::Required)
            .does(Action::AccountInvite, "Create a link that sets an account's password")
            .status(200),
        Route::submit(at("/password"), reset_password, StepUp::Required)
            .does(Action::PasswordReset, "Set an account's password"),
        Route::submit(at("/factors/reset"), reset_factors, StepUp::Required)
            .does(Action::FactorReset, "Reset an account's second factors")
            .confirms(
                "Reset the second factors",
                "Every factor, session and token of the account is deleted. This cannot be undone.",
            ),
        Route::submit(at("/sessions/revoke"), revoke_sessions, StepUp::Required)
            .does(Action::SessionRevoke, "End an account's sessions")
            .confirms(
                "End every session",
                "The account is signed out everywhere.",
            ),
        Route::submit(at("/tokens"), mint_token, StepUp::Required)
            .does(Action::TokenCreate, "Create an access token for a robot")
            .status(200),
        Route::submit(at("/tokens/{token_id}/revoke"), revoke_token, StepUp::Required)
            .does(Action::TokenRevoke, "Revoke a token")
            .confirms(
                "Revoke this token",
                "Whatever uses the token stops working at once. A revoked token cannot be restored.",
            ),
        Route::submit(at("/delete"), delete, StepUp::Required)
            .does(Action::AccountDelete, "Delete an account")
            .confirms(
                "Delete this account",
                "Its credentials, memberships and grants are deleted with it. This cannot be undone.",
            ),
    ]
}

#[derive(Template)]
#[template(path = "dashboard/account.html")]
struct AccountPage {
    context: PageContext,
    account: Account,
    holdings: Holdings,
    /// Whether the account may push to its own namespace.
    own_push: Decision,
    bar: Option<BarredRecord>,
    tokens: Page<Token>,
}

async fn page(
    State(web): State<Web>,
    permit: Permit<can::ManageAccount>,
    view_crew: Permit<can::ViewCrew>,
    browse: Permit<can::BrowseAccess>,
    context: PageContext,
    Paging(request): Paging,
) -> Reply {
    let account = web.identity.account(&permit).await?;
    let whose = Whose { who: Subject::Account(account.username.clone()), namespace: None };
    let bar = web.hold.barred_record(&view_crew, &whose.who).await?;
    render(&AccountPage {
        holdings: web.access.holdings(&browse, &whose).await?,
        own_push: web.access.own_push(&account.username).await?,
        bar: bar.filter(|it| context.now.is_before(it.expiry.expires_at)),
        context,
        account,
        tokens: web.identity.tokens(&permit, &request).await?,
    })
}

async fn change(
    State(web): State<Web>,
    permit: Permit<can::ManageAccount>,
    context: PageContext,
    Form(change): Form<AccountChange>,
) -> Reply {
    let Account { username, account_state, role, .. } =
        web.identity.change_account(&permit, change).await?;
    context.done(format!("{username} is {}, as {role}.", wording::code(account_state.name())))
}

async fn invite_again(
    State(web): State<Web>,
    permit: Permit<can::ResetPassword>,
    context: PageContext,
    Form(to): Form<Recipient>,
) -> Reply {
    let is_mailed = to.email.is_some();
    show_link(context, web.identity.invite_again(&permit, to.email).await?, is_mailed)
}

async fn reset_password(
    State(web): State<Web>,
    permit: Permit<can::ResetPassword>,
    context: PageContext,
    Form(reset): Form<PasswordReset>,
) -> Reply {
    web.identity.reset_password(&permit, &reset.password).await?;
    context.done("The password was set, and the account’s sessions were ended.")
}

async fn reset_factors(
    State(web): State<Web>,
    permit: Permit<can::ResetFactors>,
    context: PageContext,
    Form(reset): Form<FactorReset>,
) -> Reply {
    web.identity.reset_factors(&permit, reset.reason).await?;
    context
        .done("The factors, sessions and tokens are gone. The next sign-in sets up a new factor.")
}

async fn revoke_sessions(
    State(web): State<Web>,
    permit: Permit<can::ManageAccount>,
    context: PageContext,
) -> Reply {
    context.done(format!("Sessions ended: {}.", web.identity.revoke_sessions(&permit).await?))
}

async fn mint_token(
    State(web): State<Web>,
    permit: Permit<can::ManageAccount>,
    context: PageContext,
    Form(form): Form<TokenForm>,
) -> Reply {
    let robot = web.identity.account(&permit).await?;
    tokens::show(
        context,
        &robot.username,
        None,
        web.identity.mint_robot_token(&permit, form.request()?).await?,
    )
}

async fn revoke_token(
    State(web): State<Web>,
    permit: Permit<can::ManageAccount>,
    context: PageContext,
    Path(id): Path<TokenId>,
) -> Reply {
    web.identity.revoke_token(&permit, &id).await?;
    context.done("The token was revoked.")
}

async fn delete(
    State(web): State<Web>,
    permit: Permit<can::ManageAccount>,
    context: PageContext,
) -> Reply {
    web.identity.delete_account(&permit).await?;
    context.done_at(
        "/admin/accounts",
        "The account was deleted. Its repositories and incidents remain.",
    )
}
