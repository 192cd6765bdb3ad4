//! The page for a repository's immutable tags and retention rules, with a preview of what the rules
//! would remove.

use askama::Template;
use axum::extract::State;
use serde::Deserialize;

use super::{Form, PageContext, Search};
use crate::error::{Error, Result};
use crate::http::pages::html::render;
use crate::http::pages::humanize;
use crate::http::pipeline::Web;
use crate::http::pipeline::reply::Reply;
use crate::http::pipeline::route::{Route, StepUp};
use crate::platform::audit::Action;
use crate::policy::{Permit, can};
use crate::services::hold::{
    NamespaceSettings, NamespaceUsage, RepositoryChange, RepositoryRecord, Retention, Span,
};
use crate::services::registry::{CollectRepository, Collected};
use crate::types::{Invalid, NamespaceName, TagPatterns};

pub fn routes(root: &str) -> Vec<Route> {
    let at = |rest| format!("{root}/repositories/{{repository_id}}{rest}");
    vec![
        Route::page(at("/retention"), page)
            .does(Action::RepositoryRead, "Show a repository's retention rules"),
        Route::submit(at("/retention"), save, StepUp::OnPrivateListener)
            .does(Action::RepositoryUpdate, "Set a repository's retention rules"),
        Route::submit(at("/immutable"), set_immutable_tags, StepUp::OnPrivateListener)
            .does(Action::RepositoryUpdate, "Set a repository's immutable tags"),
        Route::submit(at("/gc"), collect, StepUp::OnPrivateListener)
            .does(Action::RepositoryCollect, "Apply a repository's retention rules")
            .confirms(
                "Apply the retention rules now",
                "The tags and images that no rule keeps are deleted. This cannot be undone.",
            ),
    ]
}

#[derive(Template)]
#[template(path = "pages/retention.html")]
struct RetentionPage {
    context: PageContext,
    repository: RepositoryRecord,
    inherited: NamespaceSettings,
    usage: Option<NamespaceUsage>,
    /// The name and value of each form field: the rules being previewed, or else the saved rules.
    fields: [(&'static str, String); 4],
    is_trial: bool,
    /// Rules delete images, so setting or applying them takes the right to delete.
    may_delete: bool,
    preview: Option<Collected>,
    schedule: String,
}

impl RetentionPage {
    fn own_patterns(&self) -> String {
        let RepositoryRecord { inherits, keeping, .. } = &self.repository;
        if inherits.immutable_tags.0 { String::new() } else { keeping.immutable_tags.to_string() }
    }
}

#[derive(Deserialize)]
pub(super) struct RulesForm {
    keep_last: Option<String>,
    keep_newer_than: Option<Span>,
    keep_pulled_within: Option<Span>,
    keep_matching: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct ImmutableForm {
    pub immutable_tags: Option<String>,
}

impl RulesForm {
    /// Returns `None` (no retention) if every field is empty.
    pub fn rules(self) -> Result<Option<Retention>> {
        let keep_last = self.keep_last.map(|count| count.trim().parse()).transpose();
        let rules = Retention {
            keep_last: keep_last
                .map_err(|_| Error::invalid("the number of tags must be 1 or more"))?,
            keep_newer_than: self.keep_newer_than,
            keep_pulled_within: self.keep_pulled_within,
            keep_matching: patterns(self.keep_matching)?,
        };
        Ok(Some(rules).filter(|rules| *rules != Retention::default()))
    }
}

pub(super) fn patterns(typed: Option<String>) -> Result<TagPatterns> {
    let parsed = typed.unwrap_or_default().parse();
    parsed.map_err(|why: Invalid| Error::invalid(format!("the patterns {why}")))
}

pub(super) fn fields_of(rules: Retention) -> [(&'static str, String); 4] {
    let text = |span: Option<Span>| span.map(|it| it.to_string()).unwrap_or_default();
    [
        ("keep_last", rules.keep_last.map(|count| count.to_string()).unwrap_or_default()),
        ("keep_newer_than", text(rules.keep_newer_than)),
        ("keep_pulled_within", text(rules.keep_pulled_within)),
        ("keep_matching", rules.keep_matching.to_string()),
    ]
}

/// Previews the rules in the query string, so that users see the effect before they save.
async fn page(
    State(web): State<Web>,
    browse: Permit<can::BrowseAccess>,
    permit: Permit<can::ManageRepository>,
    context: PageContext,
    Search(form): Search<RulesForm>,
) -> Reply {
    let repository = web.hold.repository(&permit.also(context.now)?).await?;
    let is_trial = !context.was_rejected() && !context.value("trial").is_empty();
    let inherited = web.hold.namespace(&browse, NamespaceName::of(&permit.name)).await?;
    let saved = repository.keeping.retention.clone().filter(|_| !repository.inherits.retention.0);
    let own = if is_trial { form.rules()? } else { saved };
    let fields = fields_of(own.clone().unwrap_or_default());
    let preview = match own.or(inherited.retention.clone()) {
        None => None,
        retention => {
            let request = CollectRepository { dry_run: true, retention };
            Some(web.registry.collect_repository(&permit, request).await?)
        }
    };
    let usage = web.hold.usage_around(permit.actor(), &permit).await?;
    let schedule = super::storage::schedule(&web);
    render(&RetentionPage {
        may_delete: permit.also::<can::SetRetention>(context.now).is_ok(),
        context,
        repository,
        inherited,
        usage,
        fields,
        is_trial,
        preview,
        schedule,
    })
}

async fn save(
    State(web): State<Web>,
    _: Permit<can::Browse>,
    permit: Permit<can::ManageRepository>,
    context: PageContext,
    Form(form): Form<RulesForm>,
) -> Reply {
    let change = RepositoryChange { retention: Some(form.rules()?), ..RepositoryChange::default() };
    let repository = web.hold.change_repository(&permit, change).await?;
    let notice = match repository.keeping.retention {
        Some(_) if repository.inherits.retention.0 => {
            "The repository now follows its namespace’s rules."
        }
        Some(_) => "The rules were saved. The next collection applies them.",
        None => "Retention is off, so every image is kept.",
    };
    context.done_at(context.here.split('?').next().unwrap_or_default(), notice)
}

async fn set_immutable_tags(
    State(web): State<Web>,
    _: Permit<can::Browse>,
    permit: Permit<can::ManageRepository>,
    context: PageContext,
    Form(form): Form<ImmutableForm>,
) -> Reply {
    let immutable_tags = Some(Some(patterns(form.immutable_tags)?).filter(|own| !own.is_empty()));
    let change = RepositoryChange { immutable_tags, ..RepositoryChange::default() };
    web.hold.change_repository(&permit, change).await?;
    context.done("The immutable tags were saved.")
}

async fn collect(
    State(web): State<Web>,
    _: Permit<can::Browse>,
    permit: Permit<can::ManageRepository>,
    context: PageContext,
) -> Reply {
    let collected = web.registry.collect_repository(&permit, CollectRepository::default()).await?;
    context.done(format!("That {collected}."))
}
