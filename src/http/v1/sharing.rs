//! Sharing routes for an incident's owner: sharing grants, wrapped keys and viewer links.

use axum::Extension;
use axum::extract::State;

use crate::error::Error;
use crate::http::pipeline::Web;
use crate::http::pipeline::body::{JsonBody, NoFields};
use crate::http::pipeline::extract::{Path, Query};
use crate::http::pipeline::peer::Client;
use crate::http::pipeline::reply::{Reply, created, named, ok, page};
use crate::http::pipeline::route::{Route, StepUp};
use crate::platform::audit::Action;
use crate::policy::{Permit, can};
use crate::services::reports::Reach;
use crate::services::sharing::{
    GrantRevocation, MintedLink, NewLink, NewSharingGrant, NewWrappedKey, SharingGrant, ViewerLink,
    WrappedKey,
};
use crate::types::{LinkId, PageRequest, SharingGrantId, WrappedKeyId};

pub fn routes() -> Vec<Route> {
    vec![
        Route::post("/v1/incidents/{incident_id}/sharing-grants", grant, StepUp::NotRequired)
            .does(Action::ShareAdd, "Share an incident or a single stream with a trusted contact")
            .json::<NewSharingGrant>()
            .status(201)
            .reply_named::<SharingGrant>("sharing_grant"),
        Route::get("/v1/incidents/{incident_id}/sharing-grants", grants)
            .does(Action::ShareRead, "List an incident's sharing grants")
            .or_token()
            .reply_page::<SharingGrant>("sharing_grants"),
        Route::get("/v1/incidents/{incident_id}/access", access)
            .does(Action::AccessList, "List who has access to an incident, and why")
            .or_token()
            .reply_named::<Vec<Reach>>("access"),
        Route::get("/v1/sharing-grants/{sharing_grant_id}", read_grant)
            .does(Action::ShareRead, "Read a sharing grant")
            .or_token()
            .reply_named::<SharingGrant>("sharing_grant"),
        Route::post(
            "/v1/sharing-grants/{sharing_grant_id}/revoke",
            revoke_grant,
            StepUp::NotRequired,
        )
        .does(
            Action::ShareRevoke,
            "Revoke a sharing grant. Data already downloaded cannot be recalled",
        )
        .json::<GrantRevocation>()
        .reply_named::<SharingGrant>("sharing_grant"),
        Route::post("/v1/incidents/{incident_id}/wrapped-keys", store_key, StepUp::NotRequired)
            .does(
                Action::WrappedKeyAdd,
                "Store a media key, wrapped for the owner or for a sharing grant",
            )
            .or_token()
            .json::<NewWrappedKey>()
            .status(201)
            .reply_named::<WrappedKey>("wrapped_key"),
        Route::get("/v1/incidents/{incident_id}/wrapped-keys", keys)
            .does(Action::WrappedKeyRead, "List an incident's wrapped keys")
            .or_token()
            .reply_page::<WrappedKey>("wrapped_keys"),
        wrapped_key_route("/v1/wrapped-keys/{wrapped_key_id}"),
        Route::post("/v1/wrapped-keys/{wrapped_key_id}/revoke", revoke_key, StepUp::NotRequired)
            .does(
                Action::WrappedKeyRevoke,
                "Erase a wrapped key. Copies already fetched cannot be recalled",
            )
            .json::<NoFields>()
            .reply_named::<WrappedKey>("wrapped_key"),
        Route::post("/v1/incidents/{incident_id}/incident-tokens", mint_link, StepUp::NotRequired)
            .does(Action::LinkAdd, "Create a viewer link")
            .json::<NewLink>()
            .status(201)
            .reply::<MintedLink>(),
        Route::get("/v1/incidents/{incident_id}/incident-tokens", links)
            .does(Action::ShareRead, "List an incident's viewer links")
            .or_token()
            .reply_page::<ViewerLink>("incident_tokens"),
        Route::post("/v1/incident-tokens/{link_id}/revoke", revoke_link, StepUp::NotRequired)
            .does(
                Action::LinkRevoke,
                "Revoke a viewer link. Data already downloaded cannot be recalled",
            )
            .json::<NoFields>()
            .reply::<ViewerLink>(),
    ]
}

pub fn wrapped_key_route(path: &str) -> Route {
    Route::get(path, read_key)
        .does(Action::WrappedKeyRead, "Read a wrapped key")
        .or_token()
        .reply_named::<WrappedKey>("wrapped_key")
}

async fn grant(
    State(web): State<Web>,
    permit: Permit<can::ShareIncident>,
    JsonBody(new): JsonBody<NewSharingGrant>,
) -> Reply {
    created(named("sharing_grant", web.sharing.grant(&permit, new).await?))
}

async fn grants(
    State(web): State<Web>,
    permit: Permit<can::ReadGrants>,
    Query(request): Query<PageRequest>,
) -> Reply {
    page("sharing_grants", web.sharing.grants(&permit, &request).await?)
}

async fn access(State(web): State<Web>, permit: Permit<can::ReadPrivate>) -> Reply {
    ok(named("access", web.reports.incident_reach(&permit).await?))
}

async fn read_grant(
    State(web): State<Web>,
    permit: Permit<can::ReadGrants>,
    Path(id): Path<SharingGrantId>,
) -> Reply {
    ok(named("sharing_grant", web.sharing.one_grant(&permit, &id).await?))
}

async fn revoke_grant(
    State(web): State<Web>,
    permit: Permit<can::ShareIncident>,
    Path(id): Path<SharingGrantId>,
    JsonBody(revocation): JsonBody<GrantRevocation>,
) -> Reply {
    ok(named("sharing_grant", web.sharing.revoke_grant(&permit, &id, revocation).await?))
}

async fn store_key(
    State(web): State<Web>,
    permit: Permit<can::AddEvidence>,
    JsonBody(new): JsonBody<NewWrappedKey>,
) -> Reply {
    created(named("wrapped_key", web.sharing.store_wrapped_key(&permit, new).await?))
}

async fn keys(
    State(web): State<Web>,
    permit: Permit<can::ReadWrappedKeys>,
    Query(request): Query<PageRequest>,
) -> Reply {
    page("wrapped_keys", web.sharing.wrapped_keys(&permit, &request).await?)
}

async fn read_key(
    State(web): State<Web>,
    permit: Permit<can::ReadWrappedKeys>,
    Path(id): Path<WrappedKeyId>,
) -> Reply {
    ok(named("wrapped_key", web.sharing.wrapped_key(&permit, &id).await?))
}

async fn revoke_key(
    State(web): State<Web>,
    permit: Permit<can::ShareIncident>,
    Path(id): Path<WrappedKeyId>,
    _: JsonBody<NoFields>,
) -> Reply {
    ok(named("wrapped_key", web.sharing.revoke_wrapped_key(&permit, &id).await?))
}

async fn mint_link(
    State(web): State<Web>,
    permit: Permit<can::ShareIncident>,
    Extension(client): Extension<Client>,
    JsonBody(new): JsonBody<NewLink>,
) -> Reply {
    let origin = client
        .origin(web.settings())
        .ok_or_else(|| Error::invalid("the request has no usable Host"))?;
    created(web.sharing.mint_link(&permit, new, &origin).await?)
}

async fn links(
    State(web): State<Web>,
    permit: Permit<can::ReadPrivate>,
    Query(request): Query<PageRequest>,
) -> Reply {
    page("incident_tokens", web.sharing.links(&permit, &request).await?)
}

async fn revoke_link(
    State(web): State<Web>,
    permit: Permit<can::ShareIncident>,
    Path(id): Path<LinkId>,
    _: JsonBody<NoFields>,
) -> Reply {
    ok(web.sharing.revoke_link(&permit, &id).await?)
}
