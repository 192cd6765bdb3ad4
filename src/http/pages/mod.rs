//! What the portal and the dashboard are built from, and the pages that both have.
//!
//! A page's handler takes a [`PageContext`] and renders a template. A form's handler takes a [`Form`],
//! calls a service and says [`PageContext::done`]. If it fails, [`serve`] shows the form's page again.

pub mod assets;
mod context;
mod crew;
mod fields;
pub mod html;
mod navigation;
mod proving;
mod recover;
pub mod repositories;
mod repository_access;
mod retention;
mod security;
mod setting_up;
pub mod sign_in;
mod storage;
pub mod tokens;
pub mod words;

use askama::Template;
use secrecy::{ExposeSecret, SecretString};

pub use self::context::{PageContext, can_be_at, root};
pub use self::fields::{Form, Paging, Search};
pub use self::recover::serve;
pub use self::storage::collection_routes;
use super::pipeline::route::Route;

pub fn routes(root: &str) -> impl Iterator<Item = Route> {
    let groups = [
        sign_in::routes,
        proving::routes,
        setting_up::routes,
        security::routes,
        crew::routes,
        repositories::routes,
        repository_access::routes,
        retention::routes,
        storage::routes,
    ];
    groups.into_iter().flat_map(move |routes| routes(root))
}

/// The reply to a form that made a secret. It is no redirect, so the secret is kept nowhere.
#[derive(Template)]
#[template(path = "pages/shown_once.html")]
pub struct ShownOnce {
    pub context: PageContext,
    pub title: String,
    pub lead: String,
    /// Each with its heading.
    pub secrets: Vec<(&'static str, SecretString)>,
    /// Where to go afterwards.
    pub onward: String,
}
