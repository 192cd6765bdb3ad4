//! The page that lists an account's devices, and removes one that is lost.

use askama::Template;
use axum::extract::State;

use crate::http::pages::html::render;
use crate::http::pages::{PageContext, Paging};
use crate::http::pipeline::Web;
use crate::http::pipeline::extract::Path;
use crate::http::pipeline::reply::Reply;
use crate::http::pipeline::route::{Route, StepUp};
use crate::platform::audit::Action;
use crate::policy::{Permit, can};
use crate::services::identity::Device;
use crate::types::{DeviceId, Page};

pub fn routes() -> Vec<Route> {
    vec![
        Route::page("/account/devices", page).does(Action::DeviceList, "List your devices"),
        Route::submit("/account/devices/{device_id}/remove", remove, StepUp::NotRequired)
            .does(Action::DeviceRemove, "Remove a lost device")
            .confirms(
                "Remove this device",
                "The device is signed out, and its tokens and passkeys stop working. What it has uploaded is kept.",
            ),
    ]
}

#[derive(Template)]
#[template(path = "portal/devices.html")]
struct DevicesPage {
    context: PageContext,
    devices: Page<Device>,
}

async fn page(
    State(web): State<Web>,
    permit: Permit<can::ManageCredentials>,
    context: PageContext,
    Paging(request): Paging,
) -> Reply {
    render(&DevicesPage { devices: web.identity.devices(&permit, &request).await?, context })
}

async fn remove(
    State(web): State<Web>,
    permit: Permit<can::ActOnFreshProof>,
    context: PageContext,
    Path(id): Path<DeviceId>,
) -> Reply {
    web.identity.remove_device(&permit, &id).await?;
    context.done(
        "That device is signed out, and its tokens and passkeys no longer work. If your password or \
         recovery phrase was saved on it, replace that too.",
    )
}
