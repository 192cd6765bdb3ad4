//! The portal's home, which leads each person to the half of Purser that they use.

use axum::extract::State;
use axum::response::{IntoResponse, Redirect};

use super::setup::{CONTACT_SETUP, OWNER_SETUP};
use crate::http::pages::{PageContext, Paging, Search, repositories};
use crate::http::pipeline::Web;
use crate::services::hold::RepositorySearch;

use crate::http::pipeline::reply::Reply;
use crate::http::pipeline::route::{Accepts, Route};
use crate::platform::audit::Action;
use crate::policy::{Permit, can};

pub fn routes() -> Vec<Route> {
    vec![
        Route::page("/account", home).does(Action::RepositoryList, "Show the portal's home page"),
        Route::page("/account/", async || Redirect::to("/account"))
            .accepts(Accepts::Nothing)
            .status(303),
    ]
}

async fn home(
    web: State<Web>,
    permit: Permit<can::ManageCredentials>,
    context: PageContext,
    search: Search<RepositorySearch>,
    paging: Paging,
) -> Reply {
    let is_unclaimed = web.identity.account(&permit).await?.is_unclaimed();
    let elsewhere = match (context.has_evidence(), permit.actor().is_contact_only()) {
        // This session is the only way into an unclaimed account, so its set-up must be finished first.
        (true, true) if is_unclaimed => Some(CONTACT_SETUP),
        (true, false) if is_unclaimed => Some(OWNER_SETUP),
        _ if context.audience.uses_registry => None,
        (true, true) => Some("/account/shared"),
        (true, false) => Some("/account/safety"),
        // The repositories page says how to get access.
        (false, false) if context.has_registry() => None,
        (false, _) => Some("/account/security"),
    };
    match elsewhere {
        Some(path) => Ok(Redirect::to(path).into_response()),
        None => {
            let browse = web.permit(permit.actor())?;
            repositories::list(web, browse, context, search, paging).await
        }
    }
}
