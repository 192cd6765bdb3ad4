//! Repositories and their images.

use askama::Template;
use axum::extract::State;

use super::{Form, PageContext, Paging, Search};
use crate::error::Result;
use crate::http::pages::html::render;
use crate::http::pages::words;
use crate::http::pipeline::Web;
use crate::http::pipeline::extract::ByPrefix;
use crate::http::pipeline::reply::Reply;
use crate::http::pipeline::route::{Route, StepUp};
use crate::platform::audit::Action;
use crate::policy::{Ability, Decision, Permit, Server, authorize, can};
use crate::services::hold::{NamespaceUsage, NewRepository, RepositoryRecord, Selection};
use crate::services::registry::{AttachmentKind, TaggedImage, Usage};
use crate::types::{Page, PageRequest, Prefix, RepositoryName};

pub fn routes(root: &str) -> Vec<Route> {
    let at = |rest| format!("{root}/repositories{rest}");
    vec![
        Route::page(at(""), list).does(Action::RepositoryList, "The repositories"),
        Route::submit(at(""), create, StepUp::OnPrivateListener)
            .does(Action::RepositoryCreate, "Make a repository"),
        Route::page(at("/{repository_id}"), show).does(Action::RepositoryRead, "A repository"),
        Route::submit(at("/{repository_id}/delete"), delete, StepUp::OnPrivateListener)
            .does(Action::RepositoryDelete, "Delete a repository"),
    ]
}

pub type Listing = Page<(RepositoryRecord, Usage)>;

#[derive(Template)]
#[template(path = "pages/repositories.html")]
struct ListPage {
    context: PageContext,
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
    context: PageContext,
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
    permit: &Permit<can::Browse>,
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
    permit: Permit<can::Browse>,
    context: PageContext,
    Search(only): Search<ByPrefix>,
    Paging(request): Paging,
) -> Reply {
    if context.is_dashboard() {
        authorize::<can::ViewOverview>(permit.actor(), Server, context.now)?;
    }
    let place = async |namespace| {
        web.hold.repository_facts(permit.actor(), format!("{namespace}/app").parse()?).await
    };
    let by_handle = place(context.own_name()).await?;
    // The namespace of a handle can be an earlier holder's.
    let is_usable = can::Push::decide(permit.actor(), &by_handle, context.now).allowed();
    let facts = if is_usable { by_handle } else { place(context.username()).await? };
    let push = can::Push::decide(permit.actor(), &facts, context.now);
    render(&ListPage {
        repositories: listing(&web, &permit, only.prefix, &request).await?,
        usage: web.hold.usage_around(permit.actor(), &facts).await?,
        example: facts.name,
        context,
        push,
    })
}

async fn create(
    State(web): State<Web>,
    asker: Permit<can::Browse>,
    context: PageContext,
    Form(new): Form<NewRepository>,
) -> Reply {
    let made = web.hold.create_repository(asker.actor(), new).await?;
    let page = format!("{}/repositories/{}", context.root(), made.repository_id);
    context.done_at(&page, "The repository was created.")
}

async fn show(
    State(web): State<Web>,
    _: Permit<can::Browse>,
    permit: Permit<can::ViewRepository>,
    context: PageContext,
    Paging(request): Paging,
) -> Reply {
    render(&RepositoryPage {
        repository: web.hold.repository(&permit).await?,
        images: web.registry.images(&permit, &request).await?,
        manages: permit.also::<can::ManageRepository>(context.now).is_ok(),
        may_delete: permit.also::<can::DeleteRepository>(context.now).is_ok(),
        is_starred: web.pds_client.is_starred(&permit).await?.filter(|_| !context.is_dashboard()),
        may_hand_out: !context.is_dashboard() && permit.also::<can::Pull>(context.now).is_ok(),
        context,
    })
}

async fn delete(
    State(web): State<Web>,
    _: Permit<can::Browse>,
    permit: Permit<can::DeleteRepository>,
    context: PageContext,
) -> Reply {
    web.hold.delete_repository(&permit).await?;
    context.done_at(
        &format!("{}/repositories", context.root()),
        format!("{} was deleted.", permit.name),
    )
}
