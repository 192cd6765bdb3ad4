//! Repositories and their images.

use askama::Template;
use axum::extract::State;

use super::{Form, Frame, Paging, Search};
use crate::error::Result;
use crate::http::Web;
use crate::http::admin::accounts::ByPrefix;
use crate::http::pages::html::render;
use crate::http::pages::words;
use crate::http::pipeline::reply::Reply;
use crate::http::pipeline::route::Route;
use crate::platform::audit::Action;
use crate::policy::{Ability, Decision, Permit, Server, authorize, can};
use crate::services::hold::{NamespaceUsage, NewRepository, RepositoryRecord, Selection};
use crate::services::registry::{AttachmentKind, TaggedImage, Usage};
use crate::types::{Page, PageRequest, Prefix, RepositoryName};

/// Asked for first, so that a session behind a gate is sent there, whatever it names.
pub(super) type Browse = Permit<can::Browse>;

pub fn routes(root: &str) -> Vec<Route> {
    let at = |rest| format!("{root}/repositories{rest}");
    vec![
        Route::page(at(""), list).does(Action::RepositoryList, "The repositories"),
        Route::submit(at(""), create).does(Action::RepositoryCreate, "Make a repository"),
        Route::page(at("/{repository_id}"), show).does(Action::RepositoryRead, "A repository"),
        Route::submit(at("/{repository_id}/delete"), delete)
            .does(Action::RepositoryDelete, "Delete a repository"),
    ]
}

pub type Listing = Page<(RepositoryRecord, Usage)>;

#[derive(Template)]
#[template(path = "pages/repositories.html")]
struct ListPage {
    frame: Frame,
    repositories: Listing,
    /// A name in the account's own namespace.
    example: RepositoryName,
    /// Whether the account may push to that.
    push: Decision,
    /// Of its own namespace.
    usage: Option<NamespaceUsage>,
}

#[derive(Template)]
#[template(path = "pages/repository.html")]
struct RepositoryPage {
    frame: Frame,
    repository: RepositoryRecord,
    images: Page<TaggedImage>,
    manages: bool,
    may_delete: bool,
    may_hand_out: bool,
    /// `None` where it cannot be starred.
    is_starred: Option<bool>,
}

pub async fn listing(
    web: &Web,
    permit: &Browse,
    prefix: Prefix,
    request: &PageRequest,
) -> Result<Listing> {
    let selection = Selection::Starting(prefix);
    let Page { items: records, next } =
        web.hold.repositories::<can::ViewRepository>(permit, &selection, request).await?;
    let mut items = Vec::new();
    for record in records {
        let usage = web.registry.usage(&record).await?;
        items.push((record, usage));
    }
    Ok(Page { items, next })
}

pub async fn list(
    State(web): State<Web>,
    permit: Browse,
    frame: Frame,
    Search(only): Search<ByPrefix>,
    Paging(request): Paging,
) -> Reply {
    if frame.is_dashboard() {
        authorize::<can::ViewOverview>(permit.actor(), Server, frame.now)?;
    }
    let place = async |namespace| {
        web.hold.repository_facts(permit.actor(), format!("{namespace}/app").parse()?).await
    };
    let by_handle = place(frame.own_name()).await?;
    // The namespace of a handle can be an earlier holder's.
    let is_usable = can::Push::decide(permit.actor(), &by_handle, frame.now).allowed();
    let facts = if is_usable { by_handle } else { place(frame.username()).await? };
    let push = can::Push::decide(permit.actor(), &facts, frame.now);
    render(&ListPage {
        repositories: listing(&web, &permit, only.prefix, &request).await?,
        usage: web.hold.usage_around(permit.actor(), &facts).await?,
        example: facts.name,
        frame,
        push,
    })
}

async fn create(
    State(web): State<Web>,
    asker: Browse,
    frame: Frame,
    Form(new): Form<NewRepository>,
) -> Reply {
    let made = web.hold.create_repository(asker.actor(), new).await?;
    let page = format!("{}/repositories/{}", frame.root(), made.repository_id);
    frame.done_at(&page, "The repository was created.")
}

async fn show(
    State(web): State<Web>,
    _: Browse,
    permit: Permit<can::ViewRepository>,
    frame: Frame,
    Paging(request): Paging,
) -> Reply {
    render(&RepositoryPage {
        repository: web.hold.repository(&permit).await?,
        images: web.registry.images(&permit, &request).await?,
        manages: permit.also::<can::ManageRepository>(frame.now).is_ok(),
        may_delete: permit.also::<can::DeleteRepository>(frame.now).is_ok(),
        is_starred: web.pds.is_starred(&permit).await?.filter(|_| !frame.is_dashboard()),
        may_hand_out: !frame.is_dashboard() && permit.also::<can::Pull>(frame.now).is_ok(),
        frame,
    })
}

async fn delete(
    State(web): State<Web>,
    _: Browse,
    permit: Permit<can::DeleteRepository>,
    frame: Frame,
) -> Reply {
    web.hold.delete_repository(&permit).await?;
    frame
        .done_at(&format!("{}/repositories", frame.root()), format!("{} was deleted.", permit.name))
}
