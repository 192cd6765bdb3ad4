//! The account's private keys, which a client has encrypted with a passkey or a recovery phrase.

use axum::extract::State;

use crate::http::pipeline::Web;
use crate::http::pipeline::body::JsonBody;
use crate::http::pipeline::reply::{Reply, created, named, ok};
use crate::http::pipeline::route::{Route, StepUp};
use crate::platform::audit::Action;
use crate::policy::{Permit, can};
use crate::services::identity::{NewSealedKey, SealedKey};

pub fn routes() -> Vec<Route> {
    vec![
        Route::get("/v1/account/sealed-keys", list)
            .does(Action::SealedKeyRead, "List the account's encrypted private keys")
            .reply_named::<Vec<SealedKey>>("sealed_keys"),
        Route::post("/v1/account/sealed-keys", store, StepUp::NotRequired)
            .does(
                Action::SealedKeyAdd,
                "Store a private key, encrypted with a passkey or a recovery phrase",
            )
            .json::<NewSealedKey>()
            .status(201)
            .reply_named::<SealedKey>("sealed_key"),
    ]
}

async fn list(State(web): State<Web>, permit: Permit<can::ManageCredentials>) -> Reply {
    ok(named("sealed_keys", web.identity.sealed_keys(&permit).await?))
}

async fn store(
    State(web): State<Web>,
    permit: Permit<can::ActOnFreshProof>,
    JsonBody(new): JsonBody<NewSealedKey>,
) -> Reply {
    created(named("sealed_key", web.identity.store_sealed_key(&permit, new).await?))
}
