//! Pages for the gate's roles, role holders, routes and resources.

use askama::Template;
use axum::extract::State;
use serde::Deserialize;

use crate::error::Error;
use crate::http::pages::html::render;
use crate::http::pages::{Form, PageContext, Paging};
use crate::http::pipeline::Web;
use crate::http::pipeline::extract::Path;
use crate::http::pipeline::reply::Reply;
use crate::http::pipeline::route::{Route, StepUp};
use crate::platform::audit::Action;
use crate::platform::config::GateSettings;
use crate::policy::{GateRole, Permit, can};
use crate::services::gate::{Resource, RoleGrant};
use crate::services::identity::{Account, Assignment};
use crate::types::{Page, ResourceId, RoleName, Set};

pub fn routes() -> Vec<Route> {
    vec![
        Route::page("/admin/roles", roles).does(Action::RoleList, "List the gate's roles"),
        Route::page("/admin/roles/routes", gate_routes)
            .does(Action::RoleList, "List the gate's routes"),
        Route::page("/admin/roles/resources", resources)
            .does(Action::ResourceList, "List the gate's resources"),
        Route::page("/admin/roles/resources/{resource_id}", resource)
            .does(Action::RoleList, "List the roles granted on a resource"),
        Route::submit("/admin/roles/resources/{resource_id}/release", release, StepUp::Required)
            .does(Action::ResourceRelease, "Release a resource from its owner")
            .confirms("Release this resource", "The owner and every role on it are removed."),
        Route::submit("/admin/accounts/{account_id}/roles", assign, StepUp::Required)
            .does(Action::RoleAssign, "Set an account's roles"),
    ]
}

#[derive(Template)]
#[template(path = "dashboard/roles.html")]
struct RolesPage<'a> {
    context: PageContext,
    gate: &'a GateSettings,
    holders: Page<Account>,
}

#[derive(Template)]
#[template(path = "dashboard/routes.html")]
struct RoutesPage<'a> {
    context: PageContext,
    gate: &'a GateSettings,
}

#[derive(Template)]
#[template(path = "dashboard/resources.html")]
struct ResourcesPage {
    context: PageContext,
    resources: Page<Resource>,
}

#[derive(Template)]
#[template(path = "dashboard/resource.html")]
struct ResourcePage {
    context: PageContext,
    resource: Resource,
    grants: Page<RoleGrant>,
}

impl RolesPage<'_> {
    fn scopes_of(&self, role: &GateRole) -> Vec<&str> {
        let policy = &self.gate.roles;
        policy
            .scopes()
            .map(|(scope, _)| scope)
            .filter(|it| policy.gives_scope(&[role], it) == Some(true))
            .collect()
    }

    fn permissions_of(role: &GateRole) -> String {
        role.permissions.iter().map(|line| line.join(" ")).collect::<Vec<_>>().join(", ")
    }

    fn join_names(roles: &[RoleName]) -> String {
        roles.iter().cloned().collect::<Set<_>>().join(", ")
    }
}

/// `roles` has a default because a browser omits the field when no box is checked.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct RolesForm {
    #[serde(default)]
    roles: Set<RoleName>,
}

async fn roles(
    State(web): State<Web>,
    permit: Permit<can::ManageGate>,
    context: PageContext,
    Paging(request): Paging,
) -> Reply {
    let holders = web.identity.role_holders(&permit, &request).await?;
    render(&RolesPage { context, gate: &web.settings().gate, holders })
}

async fn gate_routes(
    State(web): State<Web>,
    _: Permit<can::ManageGate>,
    context: PageContext,
) -> Reply {
    render(&RoutesPage { context, gate: &web.settings().gate })
}

async fn resources(
    State(web): State<Web>,
    permit: Permit<can::ManageGate>,
    context: PageContext,
    Paging(request): Paging,
) -> Reply {
    render(&ResourcesPage { context, resources: web.gate.all_resources(&permit, &request).await? })
}

async fn resource(
    State(web): State<Web>,
    permit: Permit<can::ManageGate>,
    context: PageContext,
    Path(id): Path<ResourceId>,
    Paging(request): Paging,
) -> Reply {
    let resource =
        web.gate.any_resource(&permit, &id).await?.ok_or_else(|| Error::not_found("resource"))?;
    render(&ResourcePage {
        context,
        resource,
        grants: web.gate.any_role_grants(&permit, &id, &request).await?,
    })
}

async fn release(
    State(web): State<Web>,
    permit: Permit<can::ManageGate>,
    context: PageContext,
    Path(id): Path<ResourceId>,
) -> Reply {
    web.gate.release_resource_as_admin(&permit, &id).await?;
    context.done_at("/admin/roles/resources", "It has no owner now, and no roles on it.")
}

async fn assign(
    State(web): State<Web>,
    permit: Permit<can::ManageAccount>,
    context: PageContext,
    Form(RolesForm { roles }): Form<RolesForm>,
) -> Reply {
    let account = web.identity.assign_roles(&permit, Assignment { roles }).await?;
    context.done(format!("The roles of {} were saved.", account.username))
}
