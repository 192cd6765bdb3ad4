//! An account's own access tokens.

use askama::Template;
use axum::extract::State;

use crate::http::pages::html::render;
use crate::http::pages::tokens::{TokenForm, show};
use crate::http::pages::{Form, PageContext, Paging, wording};
use crate::http::pipeline::Web;
use crate::http::pipeline::extract::Path;
use crate::http::pipeline::reply::Reply;
use crate::http::pipeline::route::{Route, StepUp};
use crate::platform::audit::Action;
use crate::policy::{Permit, can};
use crate::services::identity::Token;
use crate::types::{Page, TokenId};

pub fn routes() -> Vec<Route> {
    vec![
        Route::page("/account/tokens", page)
            .does(Action::TokenList, "List access tokens and devices"),
        Route::submit("/account/tokens", mint, StepUp::Required)
            .does(Action::TokenCreate, "Create an access token")
            .status(200),
        Route::submit("/account/tokens/{token_id}/revoke", revoke, StepUp::NotRequired)
            .does(Action::TokenRevoke, "Revoke a token")
            .confirms(
                "Revoke this token",
                "Whatever uses the token stops working at once. A revoked token cannot be restored.",
            ),
    ]
}

#[derive(Template)]
#[template(path = "portal/tokens.html")]
struct TokensPage {
    context: PageContext,
    tokens: Page<Token>,
}

async fn page(
    State(web): State<Web>,
    permit: Permit<can::ManageCredentials>,
    context: PageContext,
    Paging(request): Paging,
) -> Reply {
    render(&TokensPage { context, tokens: web.identity.tokens(&permit, &request).await? })
}

async fn mint(
    State(web): State<Web>,
    permit: Permit<can::ManageCredentials>,
    context: PageContext,
    Form(form): Form<TokenForm>,
) -> Reply {
    let tag = form.tag.clone();
    let minted = web.identity.mint_token(&permit, form.request()?).await?;
    let username = context.username().to_owned();
    show(context, &username, tag, minted)
}

async fn revoke(
    State(web): State<Web>,
    permit: Permit<can::ManageCredentials>,
    context: PageContext,
    Path(id): Path<TokenId>,
) -> Reply {
    web.identity.revoke_token(&permit, &id).await?;
    context.done("The token was revoked.")
}
