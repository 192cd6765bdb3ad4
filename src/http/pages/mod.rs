//! The pages and helpers that the portal and the dashboard share.
//!
//! A page's handler takes a [`PageContext`] and renders a template. A form's handler takes a
//! [`Form`], calls a service and returns [`PageContext::done`]. If the handler fails, [`serve`]
//! shows the form's page again with the error. Every form acts once if it is sent twice, and keeps what was
//! typed through a step-up. A form that destroys something asks first: see [`Route::confirms`].

pub mod assets;
mod commands;
mod confirmation;
mod context;
mod crew;
mod enrol_factor;
mod error_handling;
mod fields;
mod holdings;
pub mod html;
pub mod humanize;
mod image;
mod image_documents;
pub mod incident_view;
mod markdown;
mod navigation;
pub mod repositories;
pub mod repository;
mod repository_access;
mod repository_settings;
mod retention;
mod security;
pub mod sign_in;
mod signing;
mod storage;
mod team_robots;
mod team_settings;
mod teams;
pub mod tokens;
mod typed_form;
mod verify_factor;
pub mod wording;

use askama::Template;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use secrecy::{ExposeSecret, SecretString};

pub use self::context::{PageContext, is_page_path, root};
pub use self::error_handling::serve;
pub use self::fields::{Form, Paging, Search};
pub use self::storage::collection_routes;
use super::pipeline::route::{Feature, Route};

pub fn routes(root: &str) -> impl Iterator<Item = Route> {
    let groups = [
        sign_in::routes,
        verify_factor::routes,
        enrol_factor::routes,
        security::routes,
        crew::routes,
        teams::routes,
        holdings::routes,
    ];
    let registry_groups = [
        repositories::routes,
        repository::routes,
        repository_access::routes,
        repository_settings::routes,
        signing::routes,
        retention::routes,
        storage::routes,
        team_robots::routes,
        team_settings::routes,
    ];
    let registry_routes =
        Feature::Registry.routes(registry_groups.into_iter().flat_map(|routes| routes(root)));
    groups.into_iter().flat_map(move |routes| routes(root)).chain(registry_routes)
}

/// The response to a form that created a secret. The page is rendered directly, because a redirect
/// would require storing the secret.
#[derive(Template)]
#[template(path = "pages/shown_once.html")]
pub struct ShownOnce {
    pub context: PageContext,
    pub title: String,
    pub lead: String,
    /// Pairs of a heading and a secret.
    pub secrets: Vec<(&'static str, SecretString)>,
    /// The target of the Continue button.
    pub continue_url: String,
    /// Set to offer the secrets as a file of this name.
    pub file_name: Option<&'static str>,
}

impl ShownOnce {
    /// Returns a `data:` URL, because the server does not keep the secrets to serve them again.
    fn file_url(&self) -> String {
        let (server, username) = (self.context.registry.authority(), self.context.username());
        let part = |(heading, secret): &(_, SecretString)| {
            format!("{heading} for {username} at {server}\n\n{}\n", secret.expose_secret())
        };
        let text: String = self.secrets.iter().map(part).collect();
        format!("data:text/plain;charset=utf-8,{}", utf8_percent_encode(&text, NON_ALPHANUMERIC))
    }
}
