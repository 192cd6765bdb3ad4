//! The signed-in account's details, password, devices, sessions and access tokens.

use axum::extract::State;
use serde::Serialize;
use utoipa::ToSchema;

use crate::http::pipeline::Web;
use crate::http::pipeline::body::JsonBody;
use crate::http::pipeline::extract::{Path, Query};
use crate::http::pipeline::guard::Caller;
use crate::http::pipeline::reply::{Reply, created, named, no_content, ok, page};
use crate::http::pipeline::route::{Accepts, RateClass, Route, StepUp};
use crate::platform::audit::Action;
use crate::policy::{Permit, Trust, can};
use crate::services::identity::{
    Account, Device, MintedToken, NewToken, PasswordChange, ProfileChange, Session, Token,
};
use crate::types::{DeviceId, PageRequest, SessionId, TokenId};

pub fn routes() -> Vec<Route> {
    vec![
        Route::get("/v1/account", account)
            .does(Action::AccountRead, "Read the signed-in account and this request's trust score")
            .accepts(Accepts::SessionOrJwt)
            .reply::<OwnAccount>(),
        Route::patch("/v1/account", change_profile, StepUp::NotRequired)
            .does(Action::AccountUpdate, "Change the account's display name or time zone")
            .json::<ProfileChange>()
            .reply_named::<Account>("account"),
        Route::get("/v1/account/devices", devices)
            .does(Action::DeviceList, "List the account's devices, with their tokens and passkeys")
            .reply_page::<Device>("devices"),
        Route::delete("/v1/account/devices/{device_id}", remove_device, StepUp::NotRequired)
            .does(Action::DeviceRemove, "Remove a device, with its sessions, tokens and passkeys"),
        Route::post("/v1/account/password", change_password, StepUp::NotRequired)
            .does(
                Action::PasswordChange,
                "Change the account's password and end all other sessions",
            )
            .rate(RateClass::SignIn)
            .json::<PasswordChange>()
            .reply_named::<Account>("account"),
        Route::get("/v1/account/sessions", sessions)
            .does(Action::SessionList, "List the account's sessions")
            .reply_page::<Session>("sessions"),
        Route::delete("/v1/account/sessions/{session_id}", revoke_session, StepUp::NotRequired)
            .does(Action::SessionRevoke, "End a session"),
        Route::post("/v1/account/tokens", mint_token, StepUp::Required)
            .does(Action::TokenCreate, "Create an access token")
            .json::<NewToken>()
            .status(201)
            .reply::<MintedToken>(),
        Route::get("/v1/account/tokens", tokens)
            .does(Action::TokenList, "List the account's access tokens")
            .reply_page::<Token>("tokens"),
        Route::delete("/v1/account/tokens/{token_id}", revoke_token, StepUp::NotRequired)
            .does(Action::TokenRevoke, "Revoke an access token"),
    ]
}

#[derive(Serialize, ToSchema)]
struct OwnAccount {
    account: Account,
    trust: Option<Trust>,
    features: Features,
}

/// Whether the account can record, and can use the registry, on this server.
#[derive(Serialize, ToSchema)]
struct Features {
    evidence: bool,
    registry: bool,
}

async fn account(State(web): State<Web>, permit: Permit<can::Identify>) -> Reply {
    let trust = permit.actor().assurance().map(|assurance| assurance.trust(web.now()));
    let is_full_account = !permit.actor().is_contact_only();
    let features = Features {
        evidence: is_full_account && web.settings().evidence_enabled,
        registry: is_full_account && web.settings().registry_enabled,
    };
    ok(OwnAccount { account: web.identity.account(&permit).await?, trust, features })
}

async fn change_profile(
    State(web): State<Web>,
    permit: Permit<can::ManageCredentials>,
    JsonBody(change): JsonBody<ProfileChange>,
) -> Reply {
    ok(named("account", web.identity.change_profile(&permit, change).await?))
}

async fn devices(
    State(web): State<Web>,
    permit: Permit<can::ManageCredentials>,
    Query(request): Query<PageRequest>,
) -> Reply {
    page("devices", web.identity.devices(&permit, &request).await?)
}

async fn remove_device(
    State(web): State<Web>,
    permit: Permit<can::ActOnFreshProof>,
    Path(id): Path<DeviceId>,
) -> Reply {
    web.identity.remove_device(&permit, &id).await?;
    no_content()
}

async fn change_password(
    State(web): State<Web>,
    permit: Permit<can::ManageCredentials>,
    caller: Caller,
    JsonBody(change): JsonBody<PasswordChange>,
) -> Reply {
    ok(named("account", web.identity.change_password(&permit, change, caller.address).await?))
}

async fn sessions(
    State(web): State<Web>,
    permit: Permit<can::ManageCredentials>,
    Query(request): Query<PageRequest>,
) -> Reply {
    page("sessions", web.identity.sessions(&permit, &request).await?)
}

async fn revoke_session(
    State(web): State<Web>,
    permit: Permit<can::ManageCredentials>,
    Path(id): Path<SessionId>,
) -> Reply {
    web.identity.revoke_session(&permit, &id).await?;
    no_content()
}

async fn mint_token(
    State(web): State<Web>,
    permit: Permit<can::ManageCredentials>,
    JsonBody(new): JsonBody<NewToken>,
) -> Reply {
    created(web.identity.mint_token(&permit, new).await?)
}

async fn tokens(
    State(web): State<Web>,
    permit: Permit<can::ManageCredentials>,
    Query(request): Query<PageRequest>,
) -> Reply {
    page("tokens", web.identity.tokens(&permit, &request).await?)
}

async fn revoke_token(
    State(web): State<Web>,
    permit: Permit<can::ManageCredentials>,
    Path(id): Path<TokenId>,
) -> Reply {
    web.identity.revoke_token(&permit, &id).await?;
    no_content()
}
