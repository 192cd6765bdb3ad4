//! Pages for viewing and exporting the audit log, and for verifying its hash chain.

use askama::Template;
use axum::extract::State;
use axum::response::{IntoResponse, Redirect};
use serde::{Deserialize, Deserializer};

use crate::http::admin::exports;
use crate::http::pages::html::render;
use crate::http::pages::humanize;
use crate::http::pages::{PageContext, Paging, Search, wording};
use crate::http::pipeline::Web;
use crate::http::pipeline::export::Export;
use crate::http::pipeline::reply::Reply;
use crate::http::pipeline::route::{Route, StepUp};
use crate::platform::audit::{Action, Filter, Outcome, Recorded};
use crate::policy::{Permit, can};
use crate::services::reports::ChainCheck;
use crate::types::{Label, Page, RepositoryName, Tag, Timestamp};

pub fn routes() -> Vec<Route> {
    vec![
        Route::page("/admin/audit", page).does(Action::AuditRead, "Show the audit log"),
        Route::page("/admin/audit/export", export)
            .does(Action::AuditExport, "Export the audit log"),
        Route::submit("/admin/audit/verify", check_chain, StepUp::NotRequired)
            .does(Action::AuditVerify, "Verify the audit log's hash chain"),
    ]
}

#[derive(Template)]
#[template(path = "dashboard/audit.html")]
struct AuditPage {
    context: PageContext,
    entries: Page<Recorded>,
    chain: Option<ChainCheck>,
}

impl AuditPage {
    fn actions() -> Vec<&'static str> {
        let mut names: Vec<_> = Action::ALL.iter().map(|action| action.name()).collect();
        names.sort_unstable();
        names
    }
}

#[derive(Deserialize)]
struct FilterForm {
    actor: Option<Label>,
    action: Option<Action>,
    outcome: Option<Outcome>,
    repository: Option<RepositoryName>,
    tag: Option<Tag>,
    #[serde(default, deserialize_with = "in_utc")]
    since: Option<Timestamp>,
    #[serde(default, deserialize_with = "in_utc")]
    until: Option<Timestamp>,
}

/// Parses a time as UTC if it has no offset. A browser's date and time field sends no offset, and
/// the page labels the field as UTC.
fn in_utc<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Timestamp>, D::Error> {
    let text = String::deserialize(deserializer)?;
    text.parse().or_else(|_| format!("{text}Z").parse()).map(Some).map_err(serde::de::Error::custom)
}

impl From<FilterForm> for Filter {
    fn from(
        FilterForm { actor, action, outcome, repository, tag, since, until }: FilterForm,
    ) -> Self {
        Self { actor, action, outcome, repository, tag, since, until }
    }
}

async fn page(
    State(web): State<Web>,
    permit: Permit<can::Audit>,
    context: PageContext,
    Search(filter): Search<FilterForm>,
    Paging(request): Paging,
) -> Reply {
    let entries = web.audit().list(&permit, &filter.into(), &request).await?;
    render(&AuditPage { context, entries, chain: web.reports.last_chain_check(&permit).await? })
}

async fn export(
    State(web): State<Web>,
    permit: Permit<can::Audit>,
    Search(filter): Search<FilterForm>,
    Search(export): Search<Export>,
) -> Reply {
    exports::audit(web, permit, filter.into(), export)
}

async fn check_chain(
    State(web): State<Web>,
    permit: Permit<can::Audit>,
    context: PageContext,
) -> Reply {
    match web.reports.check_chain(&permit).await?.intact {
        true => context.done("The whole chain was checked, and is intact."),
        // The page itself says what is wrong.
        false => Ok(Redirect::to("/admin/audit").into_response()),
    }
}
