//! Repositories and their images.

use askama::Template;
use axum::extract::State;

use super::{Form, PageContext, Paging, Search};
use crate::error::Result;
use crate::http::pages::html::render;
use crate::http::pages::humanize;
use crate::http::pipeline::Web;
use crate::http::pipeline::extract::ByPrefix;
use crate::http::pipeline::reply::Reply;
use crate::http::pipeline::route::{Route, StepUp};
use crate::platform::audit::Action;
use crate::policy::{Ability, Decision, Permit, RepositoryFacts, TeamRole, can};
use crate::services::hold::{NamespaceUsage, NewRepository, RepositoryRecord, Selection};
use crate::services::registry::{AttachmentKind, TaggedImage, Usage};
use crate::types::{Page, PageRequest, Prefix, RepositoryName};

pub fn routes(root: &str) -> Vec<Route> {
    let at = |rest| format!("{root}/repositories{rest}");
    vec![
        Route::page(at(""), list).does(Action::RepositoryList, "List repositories"),
        Route::submit(at(""), create, StepUp::OnPrivateListener)
            .does(Action::RepositoryCreate, "Create a repository"),
        Route::page(at("/{repository_id}"), show).does(Action::RepositoryRead, "Show a repository"),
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
    /// An example repository name, in a namespace that the account may push to if there is one.
    example: RepositoryName,
    /// What the form for a new repository starts with. Empty means the namespace's visibility.
    default_visibility: &'static str,
    /// Whether the account may push to `example`.
    push: Decision,
    /// The storage usage of that namespace.
    usage: Option<NamespaceUsage>,
}

#[derive(Template)]
#[template(path = "pages/repository.html")]
struct RepositoryPage {
    context: PageContext,
    repository: RepositoryRecord,
    images: Page<TaggedImage>,
    can_manage: bool,
    may_delete: bool,
    may_share_token: bool,
    /// `None` if the repository cannot be starred from this page.
    is_starred: Option<bool>,
}

pub async fn listing(
    web: &Web,
    permit: &Permit<can::Browse>,
    prefix: Prefix,
    request: &PageRequest,
) -> Result<Listing> {
    let selection = Selection::Starting(prefix);
    let Page { items: records, next } = web
        .hold
        .repositories::<can::ViewRepository>(permit, web.listener(), &selection, request)
        .await?;
    let mut items = Vec::new();
    for record in records {
        let usage = web.registry.usage(&record).await?;
        items.push((record, usage));
    }
    Ok(Page { items, next })
}

/// Returns a repository that the account may push to: under its handle, its username or one of its teams.
/// If there is none, returns the one under its username.
async fn example_repository(web: &Web, context: &PageContext) -> Result<RepositoryFacts> {
    let in_namespace = async |name: &str| {
        web.hold.repository_facts(&context.actor, format!("{name}/app").parse()?).await
    };
    let own = in_namespace(context.username()).await?;
    let teams = own
        .standing
        .teams(context.now)
        .filter(|it| it.role >= TeamRole::Member)
        .map(|it| &*it.team);
    let candidates: Vec<_> =
        [context.own_name(), context.username()].into_iter().chain(teams.take(1)).collect();
    for name in candidates {
        let facts = in_namespace(name).await?;
        if can::Push::decide(&context.actor, &facts, context.now).allowed() {
            return Ok(facts);
        }
    }
    Ok(own)
}

pub async fn list(
    State(web): State<Web>,
    permit: Permit<can::Browse>,
    context: PageContext,
    Search(filter): Search<ByPrefix>,
    Paging(request): Paging,
) -> Reply {
    if context.is_dashboard() {
        web.permit::<can::ViewOverview>(permit.actor())?;
    }
    let facts = example_repository(&web, &context).await?;
    let push = can::Push::decide(permit.actor(), &facts, context.now);
    render(&ListPage {
        repositories: listing(&web, &permit, filter.prefix, &request).await?,
        usage: web.hold.usage_around(permit.actor(), &facts).await?,
        default_visibility: if facts.standing.teams(context.now).next().is_some() {
            ""
        } else {
            "private"
        },
        example: facts.name,
        context,
        push,
    })
}

async fn create(
    State(web): State<Web>,
    browse: Permit<can::BrowseAccess>,
    context: PageContext,
    Form(new): Form<NewRepository>,
) -> Reply {
    let created = web.hold.create_repository(&browse, new).await?;
    let page = format!("{}/repositories/{}", context.root(), created.repository_id);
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
        can_manage: permit.also::<can::ManageRepository>(context.now).is_ok(),
        may_delete: permit.also::<can::DeleteRepository>(context.now).is_ok(),
        is_starred: web.pds_client.is_starred(&permit).await?.filter(|_| !context.is_dashboard()),
        may_share_token: !context.is_dashboard() && permit.also::<can::Pull>(context.now).is_ok(),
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
