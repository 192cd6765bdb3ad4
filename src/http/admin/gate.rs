//! Admin routes for gate roles, gate resources and the JWT signing key.

use axum::extract::State;
use serde::Serialize;
use utoipa::ToSchema;

use crate::http::pipeline::Web;
use crate::http::pipeline::body::JsonBody;
use crate::http::pipeline::extract::{Path, Query};
use crate::http::pipeline::reply::{Reply, named, no_content, ok, page};
use crate::http::pipeline::route::{Route, StepUp};
use crate::platform::audit::Action;
use crate::policy::{Permit, can};
use crate::services::gate::{Resource, RoleGrant};
use crate::services::identity::{Account, Assignment, Rotation};
use crate::types::{PageRequest, ResourceId, RoleName};

pub fn routes() -> Vec<Route> {
    vec![
        Route::get("/admin/api/accounts/{account_id}/roles", roles)
            .does(Action::RoleList, "List an account's gate roles")
            .or_token()
            .reply::<Assignment>(),
        Route::put("/admin/api/accounts/{account_id}/roles", assign, StepUp::Required)
            .does(Action::RoleAssign, "Replace an account's gate roles")
            .or_token()
            .json::<Assignment>()
            .reply::<Assigned>(),
        Route::get("/admin/api/gate/resources", resources)
            .does(Action::ResourceList, "List the gate resources of all owners")
            .reply_page::<Resource>("resources"),
        Route::get("/admin/api/gate/resources/{resource_id}/roles", role_grants)
            .does(Action::RoleList, "List the roles granted on a gate resource")
            .reply_page::<RoleGrant>("role_grants"),
        Route::delete(
            "/admin/api/gate/resources/{resource_id}",
            release_resource_as_admin,
            StepUp::Required,
        )
        .does(
            Action::ResourceRelease,
            "Release a gate resource from its owner and revoke all roles on the resource",
        ),
        Route::post("/admin/api/jwt-key/rotate", rotate, StepUp::Required)
            .does(Action::JwtKeyRotate, "Rotate the JWT signing key")
            .json::<Rotation>()
            .reply_named::<bool>("rotated"),
    ]
}

#[derive(Serialize, ToSchema)]
struct Assigned {
    roles: Vec<RoleName>,
    account: Account,
}

async fn roles(State(web): State<Web>, permit: Permit<can::ManageAccount>) -> Reply {
    ok(Assignment { roles: web.identity.account(&permit).await?.roles })
}

async fn assign(
    State(web): State<Web>,
    permit: Permit<can::ManageAccount>,
    JsonBody(roles): JsonBody<Assignment>,
) -> Reply {
    let account = web.identity.assign_roles(&permit, roles).await?;
    ok(Assigned { roles: account.roles.iter().cloned().collect(), account })
}

async fn resources(
    State(web): State<Web>,
    permit: Permit<can::ManageGate>,
    Query(request): Query<PageRequest>,
) -> Reply {
    page("resources", web.gate.all_resources(&permit, &request).await?)
}

async fn role_grants(
    State(web): State<Web>,
    permit: Permit<can::ManageGate>,
    Path(id): Path<ResourceId>,
    Query(request): Query<PageRequest>,
) -> Reply {
    page("role_grants", web.gate.any_role_grants(&permit, &id, &request).await?)
}

async fn release_resource_as_admin(
    State(web): State<Web>,
    permit: Permit<can::ManageGate>,
    Path(id): Path<ResourceId>,
) -> Reply {
    web.gate.release_resource_as_admin(&permit, &id).await?;
    no_content()
}

async fn rotate(
    State(web): State<Web>,
    permit: Permit<can::RotateJwtKey>,
    JsonBody(rotation): JsonBody<Rotation>,
) -> Reply {
    web.identity.rotate_jwt_key(&permit, rotation).await?;
    ok(named("rotated", true))
}
