//! Pages for each namespace's storage usage and quota and, in the dashboard, garbage collection.

use askama::Template;
use axum::extract::State;
use serde::Deserialize;

use super::{Form, PageContext, Paging};
use crate::http::pages::html::render;
use crate::http::pages::humanize;
use crate::http::pipeline::Web;
use crate::http::pipeline::reply::Reply;
use crate::http::pipeline::route::{Route, StepUp};
use crate::platform::audit::{Action, Filter, Outcome, Recorded};
use crate::policy::{Permit, can};
use crate::services::hold::{NamespaceChange, NamespaceUsage, Quota};
use crate::services::registry::{Collect, Collected, Waiting};
use crate::types::{Cursor, NamespaceName, Page, PageRequest};

pub fn routes(root: &str) -> Vec<Route> {
    vec![
        Route::page(format!("{root}/storage"), page)
            .does(Action::QuotaList, "List storage usage and quotas"),
        Route::submit(format!("{root}/storage/quota"), set_quota, StepUp::OnPrivateListener)
            .does(Action::QuotaSet, "Set a quota"),
    ]
}

pub fn collection_routes() -> Vec<Route> {
    vec![
        Route::page("/admin/storage/gc", preview)
            .does(Action::CollectPreview, "Preview garbage collection"),
        Route::submit("/admin/storage/gc", collect, StepUp::Required)
            .does(Action::Collect, "Run garbage collection")
            .confirms(
                "Collect now",
                "The images that no retention rule keeps, and the layers that nothing uses, are deleted. This cannot be undone.",
            ),
    ]
}

#[derive(Template)]
#[template(path = "pages/storage.html")]
struct StoragePage {
    context: PageContext,
    namespaces: Page<NamespaceUsage>,
    over_quota: Vec<NamespaceUsage>,
    waiting: Waiting,
    can_manage: bool,
    schedule: String,
    last_collection: Option<Recorded>,
}

#[derive(Template)]
#[template(path = "dashboard/collection.html")]
struct PreviewPage {
    context: PageContext,
    preview: Collected,
    schedule: String,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct QuotaForm {
    namespace: NamespaceName,
    quota: Quota,
}

pub(super) fn schedule(web: &Web) -> String {
    let settings = web.settings();
    let when = settings
        .gc_interval
        .map_or("only when asked".into(), |it| format!("every {}", humanize::span(it)));
    format!(
        "A collection runs {when}. It may remove a tag at once, but keeps any image or layer that was pushed in the last {}, the grace period.",
        humanize::span(settings.gc_grace)
    )
}

async fn page(
    State(web): State<Web>,
    permit: Permit<can::ViewCrew>,
    context: PageContext,
    Paging(request): Paging,
) -> Reply {
    let mut last_collection = None;
    if context.is_dashboard() {
        let auditor = web.permit(permit.actor())?;
        let filter = Filter {
            action: Some(Action::Collect),
            outcome: Some(Outcome::Allowed),
            ..Filter::default()
        };
        let newest = PageRequest { limit: 1, cursor: Cursor::default() };
        last_collection = web.audit().list(&auditor, &filter, &newest).await?.items.pop();
    }
    render(&StoragePage {
        over_quota: web.hold.namespaces_over_quota(&permit).await?,
        waiting: web.registry.waiting_out_grace(&permit).await?,
        namespaces: web.hold.namespaces(&permit, &request).await?,
        can_manage: super::crew::can_manage(&permit, &context),
        schedule: schedule(&web),
        last_collection,
        context,
    })
}

async fn set_quota(
    State(web): State<Web>,
    browse: Permit<can::BrowseAccess>,
    context: PageContext,
    Form(QuotaForm { namespace, quota }): Form<QuotaForm>,
) -> Reply {
    let change = NamespaceChange { quota: Some(quota), ..NamespaceChange::default() };
    let usage = web.hold.change_namespace(&browse, namespace.clone(), change).await?.usage;
    let excess = if usage.is_over_quota() {
        " It already holds more, so its pushes are refused."
    } else {
        ""
    };
    let quota = usage.quota_bytes.map_or("any amount".into(), humanize::size);
    context.done(format!("{namespace} may hold {quota}.{excess}"))
}

async fn preview(
    State(web): State<Web>,
    permit: Permit<can::Collect>,
    context: PageContext,
) -> Reply {
    let preview =
        web.registry.collect(&permit, Collect { dry_run: true, ..Collect::default() }).await?;
    render(&PreviewPage { context, preview, schedule: schedule(&web) })
}

async fn collect(
    State(web): State<Web>,
    permit: Permit<can::Collect>,
    context: PageContext,
) -> Reply {
    let collected = web.registry.collect(&permit, Collect::default()).await?;
    context.done_at("/admin/storage", format!("That {collected}."))
}
