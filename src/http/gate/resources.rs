//! Routes for the gate resources that the caller owns, and the roles granted on them.

use axum::extract::State;

use crate::http::pipeline::Web;
use crate::http::pipeline::body::JsonBody;
use crate::http::pipeline::extract::{Path, Query};
use crate::http::pipeline::reply::{Reply, created, named, no_content, page};
use crate::http::pipeline::route::{Accepts, Route, StepUp};
use crate::platform::audit::Action;
use crate::policy::{Permit, can};
use crate::services::gate::{NewResource, NewRoleGrant, Resource, RoleGrant};
use crate::types::{PageRequest, RoleGrantId};

pub fn routes() -> [Route; 6] {
    let at = |rest| format!("/v1/gate/resources{rest}");
    let routes = [
        Route::get(at(""), list)
            .does(Action::ResourceList, "List the gate resources that you own")
            .reply_page::<Resource>("resources"),
        Route::post(at(""), claim, StepUp::NotRequired)
            .does(Action::ResourceClaim, "Claim ownership of a gate resource")
            .json::<NewResource>()
            .status(201)
            .reply_named::<Resource>("resource"),
        Route::delete(at("/{resource_id}"), release_resource, StepUp::NotRequired)
            .does(Action::ResourceRelease, "Release a gate resource and revoke its role grants"),
        Route::get(at("/{resource_id}/roles"), roles)
            .does(Action::RoleList, "List the role grants on a gate resource")
            .reply_page::<RoleGrant>("role_grants"),
        Route::post(at("/{resource_id}/roles"), grant_role, StepUp::NotRequired)
            .does(Action::RoleGrantAdd, "Grant a role on a gate resource")
            .json::<NewRoleGrant>()
            .status(201)
            .reply_named::<RoleGrant>("role_grant"),
        Route::delete(at("/{resource_id}/roles/{role_grant_id}"), revoke_role, StepUp::NotRequired)
            .does(Action::RoleGrantRemove, "Revoke a role grant on a gate resource"),
    ];
    routes.map(|route| route.accepts(Accepts::SessionOrJwt))
}

async fn list(
    State(web): State<Web>,
    permit: Permit<can::OwnResources>,
    Query(request): Query<PageRequest>,
) -> Reply {
    page("resources", web.gate.own_resources(&permit, &request).await?)
}

async fn claim(
    State(web): State<Web>,
    permit: Permit<can::OwnResources>,
    JsonBody(new): JsonBody<NewResource>,
) -> Reply {
    created(named("resource", web.gate.claim(&permit, new).await?))
}

async fn release_resource(State(web): State<Web>, permit: Permit<can::ManageResource>) -> Reply {
    web.gate.release_resource(&permit).await?;
    no_content()
}

async fn roles(
    State(web): State<Web>,
    permit: Permit<can::ManageResource>,
    Query(request): Query<PageRequest>,
) -> Reply {
    page("role_grants", web.gate.role_grants(&permit, &request).await?)
}

async fn grant_role(
    State(web): State<Web>,
    permit: Permit<can::ManageResource>,
    JsonBody(new): JsonBody<NewRoleGrant>,
) -> Reply {
    created(named("role_grant", web.gate.grant_role(&permit, new).await?))
}

async fn revoke_role(
    State(web): State<Web>,
    permit: Permit<can::ManageResource>,
    Path(id): Path<RoleGrantId>,
) -> Reply {
    web.gate.revoke_role(&permit, &id).await?;
    no_content()
}
