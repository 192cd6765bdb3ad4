//! The Explain page, which shows why an account may or may not do something, and the access review,
//! which lists access that may need revoking.

use askama::Template;
use axum::extract::State;
use serde::Deserialize;

use crate::error::Result;
use crate::http::admin::exports;
use crate::http::pages::html::render;
use crate::http::pages::{PageContext, Paging, Search, wording};
use crate::http::pipeline::Web;
use crate::http::pipeline::export::Export;
use crate::http::pipeline::reply::Reply;
use crate::http::pipeline::route::Route;
use crate::platform::audit::Action;
use crate::policy::{Permit, can};
use crate::services::hold::Subject;
use crate::services::reports::{Answer, Concern, Finding, Question, RecordKind, Review};
use crate::types::{Page, Term, TokenId};

pub fn routes() -> Vec<Route> {
    vec![
        Route::page("/admin/explain", explain).does(Action::PolicyExplain, "Explain a decision"),
        Route::page("/admin/review", review).does(Action::AccessReview, "Show the access review"),
        Route::page("/admin/review/export", export)
            .does(Action::AccessReview, "Export the access review"),
    ]
}

#[derive(Template)]
#[template(path = "dashboard/explain.html")]
struct ExplainPage {
    context: PageContext,
    /// `None` until a question is submitted. `Err` holds the reason that the question is invalid.
    answer: Option<Result<Answer, String>>,
}

#[derive(Template)]
#[template(path = "dashboard/review.html")]
struct ReviewPage {
    context: PageContext,
    review: Review,
    findings: Page<Finding>,
    may_revoke: bool,
}

impl ReviewPage {
    fn revoke_path(finding: &Finding) -> String {
        let (id, account) = (&finding.id, finding.account_id.as_deref().unwrap_or_default());
        match finding.kind {
            RecordKind::Crew => format!("/crew/{id}/remove"),
            RecordKind::Member => format!(
                "/teams/{}/members/{}/remove",
                finding.team.as_deref().unwrap_or_default(),
                finding.holder
            ),
            RecordKind::Grant => format!("/grants/{id}/revoke"),
            RecordKind::Token => format!("/accounts/{account}/tokens/{id}/revoke"),
        }
    }
}

#[derive(Deserialize)]
struct QuestionForm {
    account: Option<Subject>,
    action: Term,
    resource: String,
    on: Option<Term>,
    scope: Option<String>,
    token_id: Option<TokenId>,
}

/// On the gate's tab, adds the resource's kind if it is missing.
fn qualify_resource(context: &PageContext, typed: &str) -> String {
    let typed = typed.trim();
    match context.value("about") == "gate"
        && !typed.starts_with("gate:")
        && !typed.starts_with("object:")
    {
        true => format!("{}:{typed}", if typed.contains('/') { "gate" } else { "object" }),
        false => typed.to_owned(),
    }
}

async fn explain(
    State(web): State<Web>,
    permit: Permit<can::Audit>,
    context: PageContext,
    form: Result<Search<QuestionForm>>,
) -> Reply {
    if context.value("resource").is_empty() {
        return render(&ExplainPage { context, answer: None });
    }
    let answered = async {
        let Search(QuestionForm { account, action, resource: typed, on, scope, token_id }) = form?;
        let question = Question {
            account,
            action,
            resource: qualify_resource(&context, &typed),
            on,
            scope,
            token_id,
            size: None,
        };
        web.reports.explain(&permit, question).await
    };
    let answer = match answered.await {
        Err(error) if error.code().status() >= 500 => return Err(error),
        answer => answer.map_err(|error| wording::plain(error.message())),
    };
    render(&ExplainPage { context, answer: Some(answer) })
}

async fn review(
    State(web): State<Web>,
    permit: Permit<can::Audit>,
    manage: Result<Permit<can::ManageHold>>,
    context: PageContext,
    Search(review): Search<Review>,
    Paging(request): Paging,
) -> Reply {
    let findings = web.reports.review(&permit, review, &request).await?;
    render(&ReviewPage { context, review, findings, may_revoke: manage.is_ok() })
}

async fn export(
    State(web): State<Web>,
    permit: Permit<can::Audit>,
    Search(review): Search<Review>,
    Search(export): Search<Export>,
) -> Reply {
    exports::review(web, permit, review, export)
}
