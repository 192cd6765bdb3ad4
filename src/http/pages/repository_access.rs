//! The page that shows and changes who has access to a repository.

use askama::Template;
use axum::extract::State;
use serde::Deserialize;

use super::holdings::after_removal;
use super::{Form, PageContext, Paging, wording};
use crate::error::Result;
use crate::http::pages::html::render;
use crate::http::pipeline::Web;
use crate::http::pipeline::extract::Path;
use crate::http::pipeline::reply::Reply;
use crate::http::pipeline::route::{Route, StepUp};
use crate::platform::audit::Action;
use crate::policy::{Ability, Permit, RepositoryAction, RepositoryFacts, Visibility, can};
use crate::services::access::Whose;
use crate::services::hold::{
    GrantFilter, GrantRecord, GrantTerms, Grantee, RepositoryChange, RepositoryRecord,
};
use crate::services::reports::{Audience, Reach};
use crate::types::{Cursor, GrantId, NamePattern, Page, PageRequest, Set, Timestamp};

pub fn routes(root: &str) -> Vec<Route> {
    vec![
        Route::page(format!("{root}/repositories/{{repository_id}}/access"), page)
            .does(Action::AccessList, "List who has access to a repository"),
        Route::submit(
            format!("{root}/repositories/{{repository_id}}/visibility"),
            set_visibility,
            StepUp::OnPrivateListener,
        )
        .does(Action::RepositoryUpdate, "Change a repository's visibility"),
        Route::submit(format!("{root}/grants"), add_grant, StepUp::OnPrivateListener)
            .does(Action::GrantAdd, "Grant access"),
        Route::submit(
            format!("{root}/grants/{{grant_id}}/revoke"),
            remove_grant,
            StepUp::OnPrivateListener,
        )
        .does(Action::GrantRemove, "Revoke a grant")
        .confirms("Revoke this grant", "The access that the grant gave ends at once."),
    ]
}

#[derive(Template)]
#[template(path = "pages/repository_access.html")]
struct AccessPage {
    context: PageContext,
    repository: RepositoryRecord,
    reach: Page<Reach>,
    grants: Page<GrantRow>,
    visibilities: VisibilityChoices,
}

/// The options of a visibility field that the policy would accept from the caller.
pub(super) struct VisibilityChoices {
    pub options: Vec<(&'static str, &'static str)>,
    /// Empty for the namespace's visibility.
    pub chosen: &'static str,
}

impl VisibilityChoices {
    pub fn of(context: &PageContext, facts: &RepositoryFacts, chosen: &'static str) -> Self {
        let may_choose =
            can::ManageRepository::decide(&context.actor, facts, context.now).allowed();
        let may_publish = can::MakePublic::decide(&context.actor, facts, context.now).allowed();
        let internal = match facts.standing.hold_is_public {
            true => "Public while the whole registry is, else internal",
            false => "Internal: all of the registry’s crew can pull",
        };
        let may_inherit = may_publish
            || facts.default_visibility != Visibility::Public
            || facts.repository.is_none();
        let options = [
            (may_choose, ("private", "Private: only its owner or team, and grants")),
            (may_choose, (Visibility::Hold.name(), internal)),
            (may_publish, ("public", "Public: anyone can pull")),
            (may_inherit, ("", "The default of its namespace")),
        ];
        Self {
            options: options
                .into_iter()
                .filter_map(|(is_offered, it)| is_offered.then_some(it))
                .collect(),
            chosen,
        }
    }

    pub fn offers_public(&self) -> bool {
        self.options.iter().any(|(value, _)| *value == Visibility::Public.name())
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct GrantForm {
    repository: NamePattern,
    account: Grantee,
    actions: Set<RepositoryAction>,
    expires_at: Option<Timestamp>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct VisibilityForm {
    /// `None` to inherit the namespace's.
    visibility: Option<Visibility>,
}

pub(super) struct GrantRow {
    pub grant: GrantRecord,
    pub warning: Option<String>,
    pub is_removable: bool,
}

pub(super) async fn grant_rows(
    web: &Web,
    browse: &Permit<can::BrowseAccess>,
    filter: GrantFilter,
    request: &PageRequest,
) -> Result<Page<GrantRow>> {
    let Page { items: grants, next } = web.hold.grants(browse, &filter, request).await?;
    let mut items = Vec::new();
    for grant in grants {
        let (warning, is_removable) =
            (web.access.grant_warning(&grant).await?, grant.is_managed_by(browse, web.now()));
        items.push(GrantRow { grant, warning, is_removable });
    }
    Ok(Page { items, next })
}

async fn page(
    State(web): State<Web>,
    browse: Permit<can::BrowseAccess>,
    permit: Permit<can::ManageRepository>,
    context: PageContext,
    Paging(request): Paging,
) -> Reply {
    let all = PageRequest::largest(Cursor::default());
    let filter = GrantFilter { repository: Some(permit.name.clone()), namespace: None };
    let repository = web.hold.repository(&permit.also(context.now)?).await?;
    let own_visibility =
        if repository.inherits.visibility.0 { "" } else { repository.visibility.name() };
    render(&AccessPage {
        visibilities: VisibilityChoices::of(&context, &permit, own_visibility),
        repository,
        reach: web.reports.repository_reach(&permit, &request).await?,
        grants: grant_rows(&web, &browse, filter, &all).await?,
        context,
    })
}

async fn set_visibility(
    State(web): State<Web>,
    _: Permit<can::Browse>,
    permit: Permit<can::ManageRepository>,
    context: PageContext,
    Form(VisibilityForm { visibility }): Form<VisibilityForm>,
) -> Reply {
    let change = RepositoryChange {
        visibility,
        inherit_visibility: visibility.is_none(),
        ..RepositoryChange::default()
    };
    let visibility =
        context.visibility(&web.hold.change_repository(&permit, change).await?.visibility);
    context.done(format!("The repository is now {}.", visibility.to_lowercase()))
}

async fn add_grant(
    State(web): State<Web>,
    browse: Permit<can::BrowseAccess>,
    context: PageContext,
    Form(GrantForm { repository, account, actions, expires_at }): Form<GrantForm>,
) -> Reply {
    let terms = GrantTerms { repository, grantee: account, actions, expires_at };
    let grant = web.hold.add_grant(&browse, terms.into()).await?;
    context.done(match web.access.grant_warning(&grant).await? {
        Some(warning) => format!("The grant was saved, but {}.", wording::plain(&warning)),
        None => format!(
            "{} was granted {}. The grant {}.",
            grant.holder,
            grant.actions.join(", "),
            context.lifetime(grant.expiry)
        ),
    })
}

async fn remove_grant(
    State(web): State<Web>,
    browse: Permit<can::BrowseAccess>,
    context: PageContext,
    Path(id): Path<GrantId>,
) -> Reply {
    let GrantRecord { holder, repository, .. } = web.hold.remove_grant(&browse, &id).await?;
    let (notice, namespace) = (
        "The grant was revoked.".to_owned(),
        repository.namespace().and_then(|it| it.parse().ok()),
    );
    match holder.person() {
        Some(who) => after_removal(&web, &context, Whose { who, namespace }, notice).await,
        None => context.done(notice),
    }
}
