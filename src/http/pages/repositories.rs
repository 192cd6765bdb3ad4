//! The list of repositories, and the form that creates an empty one.

use askama::Template;
use axum::extract::State;

use super::repository_access::VisibilityChoices;
use super::{Form, PageContext, Paging, Search, wording};
use crate::error::Result;
use crate::http::pages::html::render;
use crate::http::pages::humanize;
use crate::http::pipeline::Web;
use crate::http::pipeline::reply::Reply;
use crate::http::pipeline::route::{Route, StepUp};
use crate::platform::audit::Action;
use crate::policy::{Ability, Decision, Permit, RepositoryFacts, TeamRole, can};
use crate::services::hold::{NamespaceUsage, NewRepository, RepositoryRecord, RepositorySearch};
use crate::types::{Listing, RepositoryName};

pub fn routes(root: &str) -> Vec<Route> {
    vec![
        Route::page(format!("{root}/repositories"), list)
            .does(Action::RepositoryList, "List repositories"),
        Route::submit(format!("{root}/repositories"), create, StepUp::OnPrivateListener)
            .does(Action::RepositoryCreate, "Create a repository"),
    ]
}

#[derive(Template)]
#[template(path = "pages/repositories.html")]
struct ListPage {
    context: PageContext,
    repositories: Listing<RepositoryRecord>,
    /// An example repository name, in a namespace that the account may push to if there is one.
    example: RepositoryName,
    /// Whether the account may push to `example`.
    push: Decision,
    /// The storage usage of that namespace.
    usage: Option<NamespaceUsage>,
    /// `None` if the account cannot create a repository there.
    visibilities: Option<VisibilityChoices>,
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
    Search(search): Search<RepositorySearch>,
    Paging(request): Paging,
) -> Reply {
    if context.is_dashboard() {
        web.permit::<can::ViewOverview>(permit.actor())?;
    }
    let facts =
        RepositoryFacts { listener: web.listener(), ..example_repository(&web, &context).await? };
    let is_in_a_team = facts.standing.teams(context.now).next().is_some();
    let may_create = can::CreateRepository::decide(permit.actor(), &facts, context.now).allowed();
    render(&ListPage {
        repositories: web.hold.search(&permit, web.listener(), &search, &request).await?,
        usage: web.hold.usage_around(permit.actor(), &facts).await?,
        push: can::Push::decide(permit.actor(), &facts, context.now),
        visibilities: may_create.then(|| {
            VisibilityChoices::of(&context, &facts, if is_in_a_team { "" } else { "private" })
        }),
        example: facts.name,
        context,
    })
}

async fn create(
    State(web): State<Web>,
    browse: Permit<can::BrowseAccess>,
    context: PageContext,
    Form(new): Form<NewRepository>,
) -> Reply {
    let created = web.hold.create_repository(&browse, new).await?;
    context.done_at(&context.repository_url(&created.name), "The repository was created.")
}
