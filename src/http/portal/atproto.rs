//! The page for an account's linked ATProto identity, and the records published under that
//! identity.

use askama::Template;
use axum::extract::State;
use serde::Deserialize;

use crate::http::pages::html::render;
use crate::http::pages::{Form, PageContext, Paging, ShownOnce};
use crate::http::pipeline::Web;
use crate::http::pipeline::extract::Path;
use crate::http::pipeline::reply::Reply;
use crate::http::pipeline::route::{Feature, Route, StepUp};
use crate::platform::audit::Action;
use crate::policy::{Permit, can};
use crate::services::identity::Account;
use crate::services::pds_client::{Presence, Star};
use crate::types::{Page, RepositoryId};

pub fn routes() -> Vec<Route> {
    let at = |rest| format!("/account/atproto{rest}");
    let routes = [
        Route::page(at(""), page).does(Action::DidRead, "Show the linked ATProto identity"),
        Route::submit(at("/unlink"), unlink, StepUp::NotRequired)
            .does(Action::DidUnlink, "Unlink the ATProto identity")
            .confirms(
                "Unlink this identity",
                "You can no longer sign in with it, and your other sessions end.",
            ),
        Route::submit(at("/code"), show_code, StepUp::NotRequired)
            .does(Action::FactorChallenge, "Get a sign-in code for the guarded PDS")
            .status(200),
    ];
    let registry_routes = Feature::Registry.routes([
        Route::submit(at("/profile"), set_profile, StepUp::NotRequired)
            .does(Action::ProfileUpdate, "Set whether this is the profile's default hold"),
        Route::submit(at("/stars/{repository_id}"), star, StepUp::NotRequired)
            .does(Action::StarAdd, "Star a repository"),
        Route::submit(at("/stars/{repository_id}/remove"), unstar, StepUp::NotRequired)
            .does(Action::StarRemove, "Unstar a repository"),
    ]);
    Feature::Atproto.routes(routes.into_iter().chain(registry_routes))
}

#[derive(Template)]
#[template(path = "portal/atproto.html")]
struct IdentityPage {
    context: PageContext,
    account: Account,
    presence: Option<Presence>,
    stars: Page<Star>,
}

#[derive(Deserialize)]
struct Profile {
    #[serde(default)]
    default_hold: bool,
}

async fn page(
    State(web): State<Web>,
    permit: Permit<can::ManageCredentials>,
    context: PageContext,
    Paging(request): Paging,
) -> Reply {
    render(&IdentityPage {
        context,
        account: web.identity.account(&permit).await?,
        presence: web.pds_client.presence(&permit).await?,
        stars: web.pds_client.stars(&permit, &request).await?,
    })
}

async fn unlink(
    State(web): State<Web>,
    fresh: Permit<can::ActOnFreshProof>,
    permit: Permit<can::ChangeDid>,
    context: PageContext,
) -> Reply {
    web.identity.unlink_did(&fresh, &permit).await?;
    context.done("The identity was unlinked, and your other sessions were ended.")
}

async fn set_profile(
    State(web): State<Web>,
    permit: Permit<can::ManageCredentials>,
    context: PageContext,
    Form(profile): Form<Profile>,
) -> Reply {
    web.pds_client.set_default_hold(&permit, profile.default_hold).await?;
    context.done("Saved. Your profile will follow in a moment.")
}

async fn star(
    State(web): State<Web>,
    permit: Permit<can::ManageCredentials>,
    context: PageContext,
    Path(id): Path<RepositoryId>,
) -> Reply {
    web.pds_client.star(&permit, &id).await?;
    context.done("Starred. Anyone can see that at your server.")
}

async fn unstar(
    State(web): State<Web>,
    permit: Permit<can::ManageCredentials>,
    context: PageContext,
    Path(id): Path<RepositoryId>,
) -> Reply {
    web.pds_client.unstar(&permit, &id).await?;
    context.done("The star was taken back.")
}

async fn show_code(
    State(web): State<Web>,
    permit: Permit<can::ActOnFreshProof>,
    context: PageContext,
) -> Reply {
    render(&ShownOnce {
        file_name: None,
        title: "Your sign-in code".into(),
        lead: "Type it where your server asks for a code. It works once, within ten minutes."
            .into(),
        secrets: vec![("Code", web.identity.show_pds_code(&permit).await?)],
        continue_url: "/account/atproto".into(),
        context,
    })
}
