//! Managing other people's accounts.

use axum::extract::State;
use secrecy::SecretString;
use serde::Deserialize;
use utoipa::ToSchema;

use crate::http::pipeline::Web;
use crate::http::pipeline::body::{JsonBody, NoFields};
use crate::http::pipeline::extract::ByPrefix;
use crate::http::pipeline::extract::{Path, Query};
use crate::http::pipeline::reply::{Reply, created, named, no_content, ok, page};
use crate::http::pipeline::route::{Route, StepUp};
use crate::http::v1::second_factor::Recipient;
use crate::platform::audit::Action;
use crate::policy::{Permit, can};
use crate::services::identity::{
    Account, AccountChange, Invited, MintedToken, NewAccount, NewInvitation, NewToken, ResetReason,
    Token,
};
use crate::types::{PageRequest, TokenId};

pub fn routes() -> Vec<Route> {
    vec![
        Route::get("/admin/api/accounts", list)
            .does(Action::AccountList, "List accounts")
            .or_token()
            .query::<ByPrefix>()
            .reply_page::<Account>("accounts"),
        Route::post("/admin/api/accounts", create, StepUp::Required)
            .does(Action::AccountCreate, "Create an account")
            .or_token()
            .json::<NewAccount>()
            .status(201)
            .reply_named::<Account>("account"),
        Route::post("/admin/api/invitations", invite, StepUp::Required)
            .does(
                Action::AccountInvite,
                "Create an account and an invitation link for setting the password",
            )
            .or_token()
            .json::<NewInvitation>()
            .status(201)
            .reply::<Invited>(),
        Route::post("/admin/api/accounts/{account_id}/invitation", invite_again, StepUp::Required)
            .does(Action::AccountInvite, "Create a link for setting an existing account's password")
            .or_token()
            .json::<Recipient>()
            .status(201)
            .reply::<Invited>(),
        Route::get("/admin/api/accounts/{account_id}/tokens", tokens)
            .does(Action::TokenList, "List an account's access tokens")
            .or_token()
            .reply_page::<Token>("tokens"),
        Route::post("/admin/api/accounts/{account_id}/tokens", mint_token, StepUp::Required)
            .does(Action::TokenCreate, "Create an access token for a robot account")
            .json::<NewToken>()
            .status(201)
            .reply::<MintedToken>(),
        Route::delete(
            "/admin/api/accounts/{account_id}/tokens/{token_id}",
            revoke_token,
            StepUp::Required,
        )
        .does(Action::TokenRevoke, "Revoke an account's access token")
        .or_token(),
        Route::patch("/admin/api/accounts/{account_id}", change, StepUp::Required)
            .does(Action::AccountUpdate, "Change an account's state or role")
            .or_token()
            .json::<AccountChange>()
            .reply_named::<Account>("account"),
        Route::delete("/admin/api/accounts/{account_id}", delete, StepUp::Required)
            .does(Action::AccountDelete, "Delete an account")
            .or_token(),
        Route::post("/admin/api/accounts/{account_id}/password", reset_password, StepUp::Required)
            .does(Action::PasswordReset, "Set an account's password and end the account's sessions")
            .or_token()
            .json::<PasswordReset>()
            .reply_named::<Account>("account"),
        Route::post(
            "/admin/api/accounts/{account_id}/sessions/revoke",
            revoke_sessions,
            StepUp::Required,
        )
        .does(Action::SessionRevoke, "End an account's sessions")
        .or_token()
        .json::<NoFields>()
        .reply_named::<u64>("sessions_revoked"),
        Route::post(
            "/admin/api/accounts/{account_id}/second-factor/recovery/reset",
            reset_factors,
            StepUp::Required,
        )
        .does(
            Action::FactorReset,
            "Remove an account's second factors and revoke all sessions and tokens",
        )
        .json::<FactorReset>()
        .reply_named::<Account>("account"),
    ]
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct PasswordReset {
    /// The new password. `new_password` is accepted as an alias for this field.
    #[serde(alias = "new_password")]
    #[schema(value_type = String, format = Password)]
    pub password: SecretString,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct FactorReset {
    pub reason: ResetReason,
}

async fn list(
    State(web): State<Web>,
    permit: Permit<can::ManageAccounts>,
    Query(filter): Query<ByPrefix>,
    Query(request): Query<PageRequest>,
) -> Reply {
    page("accounts", web.identity.accounts(&permit, &filter.prefix, &request).await?)
}

async fn invite(
    State(web): State<Web>,
    permit: Permit<can::ManageAccounts>,
    JsonBody(new): JsonBody<NewInvitation>,
) -> Reply {
    created(web.identity.invite(&permit, new).await?)
}

async fn invite_again(
    State(web): State<Web>,
    permit: Permit<can::ResetPassword>,
    JsonBody(recipient): JsonBody<Recipient>,
) -> Reply {
    created(web.identity.invite_again(&permit, recipient.email).await?)
}

async fn tokens(
    State(web): State<Web>,
    permit: Permit<can::ManageAccount>,
    Query(request): Query<PageRequest>,
) -> Reply {
    page("tokens", web.identity.tokens(&permit, &request).await?)
}

async fn mint_token(
    State(web): State<Web>,
    permit: Permit<can::ManageAccount>,
    JsonBody(new): JsonBody<NewToken>,
) -> Reply {
    created(web.identity.mint_robot_token(&permit, new).await?)
}

async fn revoke_token(
    State(web): State<Web>,
    permit: Permit<can::ManageAccount>,
    Path(id): Path<TokenId>,
) -> Reply {
    web.identity.revoke_token(&permit, &id).await?;
    no_content()
}

async fn create(
    State(web): State<Web>,
    permit: Permit<can::ManageAccounts>,
    JsonBody(new): JsonBody<NewAccount>,
) -> Reply {
    created(named("account", web.identity.create_account(&permit, new).await?))
}

async fn change(
    State(web): State<Web>,
    permit: Permit<can::ManageAccount>,
    JsonBody(change): JsonBody<AccountChange>,
) -> Reply {
    ok(named("account", web.identity.change_account(&permit, change).await?))
}

async fn delete(State(web): State<Web>, permit: Permit<can::ManageAccount>) -> Reply {
    web.identity.delete_account(&permit).await?;
    no_content()
}

async fn reset_password(
    State(web): State<Web>,
    permit: Permit<can::ResetPassword>,
    JsonBody(reset): JsonBody<PasswordReset>,
) -> Reply {
    ok(named("account", web.identity.reset_password(&permit, &reset.password).await?))
}

async fn revoke_sessions(
    State(web): State<Web>,
    permit: Permit<can::ManageAccount>,
    _: JsonBody<NoFields>,
) -> Reply {
    ok(named("sessions_revoked", web.identity.revoke_sessions(&permit).await?))
}

async fn reset_factors(
    State(web): State<Web>,
    permit: Permit<can::ResetFactors>,
    JsonBody(reset): JsonBody<FactorReset>,
) -> Reply {
    ok(named("account", web.identity.reset_factors(&permit, reset.reason).await?))
}
