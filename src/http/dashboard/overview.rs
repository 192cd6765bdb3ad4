//! `/admin` shows the bootstrap form until the first admin exists, then the sign-in form or, once
//! signed in, the overview.

use askama::Template;
use axum::extract::State;
use axum::response::{IntoResponse, Redirect};

use super::bootstrap::BootstrapPage;
use super::chart::Chart;
use crate::http::pages::html::render;
use crate::http::pages::humanize;
use crate::http::pages::{PageContext, sign_in, wording};
use crate::http::pipeline::Web;
use crate::http::pipeline::reply::Reply;
use crate::http::pipeline::route::{Accepts, Route};
use crate::platform::audit::{Action, Recorded};
use crate::policy::{Permit, can};
use crate::services::hold::{RepositoryOrder, RepositoryRecord, RepositorySearch};
use crate::services::reports::{ChainCheck, Measure, Overview};
use crate::types::{Cursor, PageRequest};

pub fn routes() -> Vec<Route> {
    vec![
        Route::page("/admin", home)
            .does(Action::OverviewRead, "Show the dashboard's home page")
            .accepts(Accepts::CookieOrNone),
        Route::page("/admin/", async || Redirect::to("/admin"))
            .accepts(Accepts::Nothing)
            .status(303),
        Route::page("/", async || Redirect::to("/admin")).accepts(Accepts::Nothing).status(303),
    ]
}

#[derive(Template)]
#[template(path = "dashboard/overview.html")]
struct OverviewPage {
    context: PageContext,
    overview: Overview,
    chain: Option<ChainCheck>,
    largest: Vec<RepositoryRecord>,
    activity: Vec<Recorded>,
}

impl OverviewPage {
    fn figure(&self, measure: Measure) -> String {
        humanize::count(self.overview.today(measure))
    }

    /// Returns what an entry's actor did, and to what.
    fn describe(entry: &Recorded) -> (&'static str, &str) {
        let verb = match entry.action.parse() {
            Ok(Action::ManifestPush) => "pushed",
            Ok(Action::ManifestDelete) => "deleted",
            Ok(Action::RepositoryDelete) => "deleted the repository",
            Ok(Action::AccountCreate) => "added the account",
            Ok(Action::AccountInvite) => "created a sign-in link for",
            Ok(Action::CrewAdd) => "changed the crew:",
            Ok(Action::MemberSet) => "changed a team:",
            _ => "gave a grant:",
        };
        let detail = entry.detail.as_deref().unwrap_or_default();
        (verb, detail.split_once("@sha").map_or(detail, |(name, _)| name))
    }

    fn charts(&self) -> [Chart; 6] {
        let chart =
            |title, measure, format_value| Chart::new(title, &self.overview, measure, format_value);
        [
            chart("Images stored", Measure::ImageBytes, humanize::size as fn(i64) -> String),
            chart("Evidence stored", Measure::EvidenceBytes, humanize::size),
            chart("Manifests pulled", Measure::Pulls, humanize::count),
            chart("Manifests pushed", Measure::Pushes, humanize::count),
            chart("Sign-ins", Measure::SignIns, humanize::count),
            chart("Denials", Measure::Denials, humanize::count),
        ]
    }
}

async fn home(State(web): State<Web>, context: PageContext) -> Reply {
    if context.actor.principal().is_none() {
        return match web.hold.is_bootstrapped().await? {
            true => sign_in::page(State(web), context).await,
            false => render(&BootstrapPage { context, username: "", problem: None }),
        };
    }
    let audit: Permit<can::Audit> = web.permit(&context.actor)?;
    let Ok(permit) = web.permit(&context.actor) else {
        return Ok(Redirect::to("/admin/audit").into_response());
    };
    let overview = web.reports.overview(&permit).await?;
    let by_size =
        RepositorySearch { sort: Some(RepositoryOrder::Size), ..RepositorySearch::default() };
    let top = PageRequest { limit: 5, cursor: Cursor::default() };
    let largest =
        web.hold.search(&web.permit(&context.actor)?, web.listener(), &by_size, &top).await?.items;
    let (chain, activity) =
        (web.reports.last_chain_check(&audit).await?, web.reports.recent_activity(&audit).await?);
    render(&OverviewPage { context, overview, chain, largest, activity })
}
