//! Pages for the crew, the barred list and the hold's settings. The captain uses them in the
//! portal, and admins use them in the dashboard.

use std::time::Duration;

use askama::Template;
use axum::extract::State;
use futures_util::future::try_join_all;
use serde::Deserialize;

use super::holdings::after_removal;
use super::{Form, PageContext, Paging, Search, wording};
use crate::error::Result;
use crate::http::pages::html::render;
use crate::http::pipeline::Web;
use crate::http::pipeline::extract::Path;
use crate::http::pipeline::reply::Reply;
use crate::http::pipeline::route::{Route, StepUp};
use crate::platform::audit::Action;
use crate::policy::{Ability, CrewRole, Permit, can};
use crate::services::access::{Status, Whose};
use crate::services::hold::{
    BarredRecord, CrewRecord, HoldChange, HoldSettings, Named, NewBar, NewCrew, Subject,
};
use crate::types::{BarredId, CrewId, Label, Page, Timestamp, given};

const NEW_RECORD_LIFETIME: Duration = Duration::from_hours(365 * 24);

pub fn routes(root: &str) -> Vec<Route> {
    vec![
        Route::page(format!("{root}/crew"), crew).does(Action::CrewList, "List the crew"),
        Route::submit(format!("{root}/crew"), add, StepUp::Required)
            .does(Action::CrewAdd, "Add to the crew"),
        Route::submit(format!("{root}/crew/{{crew_id}}/remove"), remove, StepUp::Required)
            .does(Action::CrewRemove, "Remove from the crew")
            .confirms(
                "Remove from the crew",
                "They lose the access that being crew gave them, at once.",
            ),
        Route::page(format!("{root}/barred"), barred)
            .does(Action::BarredList, "Show the barred list"),
        Route::submit(format!("{root}/barred"), bar, StepUp::Required)
            .does(Action::BarredAdd, "Bar someone"),
        Route::submit(format!("{root}/barred/{{barred_id}}/remove"), unbar, StepUp::Required)
            .does(Action::BarredRemove, "Lift a bar")
            .confirms("Lift this bar", "Any crew record, team or grant of theirs counts again."),
        Route::submit(format!("{root}/hold"), change_hold, StepUp::Required)
            .does(Action::HoldUpdate, "Change the hold's settings"),
    ]
}

#[derive(Template)]
#[template(path = "pages/crew.html")]
struct CrewPage {
    context: PageContext,
    can_manage: bool,
    hold: HoldSettings,
    crew: Page<(CrewRecord, Option<Status>)>,
    /// What the captain would lose by a transfer.
    handover_warning: Option<String>,
}

#[derive(Template)]
#[template(path = "pages/barred.html")]
struct BarredPage {
    context: PageContext,
    can_manage: bool,
    barred: Page<(BarredRecord, Option<Status>)>,
}

#[derive(Deserialize)]
struct SearchQuery {
    find: Option<String>,
}

impl SearchQuery {
    /// Returns a page with the record that was searched for, or `None` if there was no search. An
    /// invalid or unknown name gives an empty page.
    async fn page<T>(
        &self,
        look_up: impl AsyncFnOnce(&Subject) -> Result<Option<T>>,
    ) -> Result<Option<Page<T>>> {
        let Some(text) = &self.find else { return Ok(None) };
        let found = match text.parse() {
            Ok(subject) => look_up(&subject).await,
            Err(_) => Ok(None),
        };
        let found = found
            .or_else(|error| if error.code().status() < 500 { Ok(None) } else { Err(error) })?;
        Ok(Some(Page { items: found.into_iter().collect(), next: None }))
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct CrewForm {
    who: Subject,
    role: CrewRole,
    #[serde(default, deserialize_with = "given")]
    expires_at: Option<Option<Timestamp>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct BarForm {
    who: Subject,
    reason: Option<Label>,
    expires_at: Option<Timestamp>,
}

pub(super) fn can_manage(permit: &Permit<can::ViewCrew>, context: &PageContext) -> bool {
    can::ManageHold::decide(permit.actor(), permit, context.now).allowed()
}

async fn with_status<T>(
    web: &Web,
    page: Page<T>,
    named: fn(&T) -> &Named,
) -> Result<Page<(T, Option<Status>)>> {
    let statuses = try_join_all(page.items.iter().map(|it| web.access.status(named(it)))).await?;
    Ok(Page { items: page.items.into_iter().zip(statuses).collect(), next: page.next })
}

async fn crew(
    State(web): State<Web>,
    permit: Permit<can::ViewCrew>,
    view_hold: Permit<can::ViewHold>,
    context: PageContext,
    Search(find): Search<SearchQuery>,
    Paging(request): Paging,
) -> Reply {
    let crew = match find.page(async |who| web.hold.crew_record(&permit, who).await).await? {
        Some(found) => found,
        None => web.hold.crew(&permit, &request).await?,
    };
    let hold = web.hold.settings(&view_hold).await?;
    let handover_warning = match &hold.captain {
        Some(captain) => Some(web.access.handover_warning(captain).await?),
        None => None,
    };
    let crew = with_status(&web, crew, |it| &it.member).await?;
    render(&CrewPage {
        can_manage: can_manage(&permit, &context),
        context,
        hold,
        crew,
        handover_warning,
    })
}

async fn add(
    State(web): State<Web>,
    permit: Permit<can::ManageHold>,
    context: PageContext,
    Form(form): Form<CrewForm>,
) -> Reply {
    let current = web.hold.crew_record(&permit.also(context.now)?, &form.who).await?;
    let is_new = !current.is_some_and(|it| context.now.is_before(it.expiry.expires_at));
    let expires_at = form.expires_at.or(is_new.then_some(Some(context.now + NEW_RECORD_LIFETIME)));
    let new = NewCrew { role: Some(form.role), expires_at, ..form.who.into() };
    let CrewRecord { member, role, expiry, .. } = web.hold.add_crew(&permit, new).await?;
    let obstacle = web.access.status(&member).await?.and_then(Status::obstacle);
    let caveat =
        obstacle.map(|why| format!(" It has no effect now, because {why}.")).unwrap_or_default();
    context.done(format!(
        "{member} is crew, as {role}. The record {}.{caveat}",
        context.lifetime(expiry)
    ))
}

async fn remove(
    State(web): State<Web>,
    permit: Permit<can::ManageHold>,
    context: PageContext,
    Path(id): Path<CrewId>,
) -> Reply {
    let removed = web.hold.remove_crew(&permit, &id).await?;
    let notice = format!("The crew record of {} was removed.", removed.member);
    match removed.member.person() {
        Some(who) => after_removal(&web, &context, Whose { who, namespace: None }, notice).await,
        None => context.done(notice),
    }
}

async fn barred(
    State(web): State<Web>,
    permit: Permit<can::ViewCrew>,
    context: PageContext,
    Search(find): Search<SearchQuery>,
    Paging(request): Paging,
) -> Reply {
    let barred = match find.page(async |who| web.hold.barred_record(&permit, who).await).await? {
        Some(found) => found,
        None => web.hold.barred(&permit, &request).await?,
    };
    let barred = with_status(&web, barred, |it| &it.member).await?;
    render(&BarredPage { can_manage: can_manage(&permit, &context), context, barred })
}

async fn bar(
    State(web): State<Web>,
    permit: Permit<can::ManageHold>,
    context: PageContext,
    Form(form): Form<BarForm>,
) -> Reply {
    let NewCrew { account, did, handle, pattern, .. } = form.who.into();
    let new =
        NewBar { account, did, handle, pattern, reason: form.reason, expires_at: form.expires_at };
    let member = web.hold.bar(&permit, new).await?.member;
    context.done(match web.access.status(&member).await? {
        Some(Status::Captain) => {
            format!("{member} is on the barred list, but a bar has no effect on the captain.")
        }
        _ => format!("{member} is barred."),
    })
}

async fn unbar(
    State(web): State<Web>,
    permit: Permit<can::ManageHold>,
    context: PageContext,
    Path(id): Path<BarredId>,
) -> Reply {
    let member = web.hold.unbar(&permit, &id).await?.member;
    context.done(match web.access.status(&member).await? {
        Some(Status::Barred) => format!("The bar was lifted, but another one still bars {member}."),
        _ => "The bar was lifted.".into(),
    })
}

async fn change_hold(
    State(web): State<Web>,
    permit: Permit<can::ManageHold>,
    context: PageContext,
    Form(change): Form<HoldChange>,
) -> Reply {
    let (HoldSettings { public, captain, .. }, warning) =
        web.access.change_hold(&permit, change).await?;
    let warning =
        warning.map(|it| format!(" Note that {}.", wording::plain(&it))).unwrap_or_default();
    let (visibility, captain) = (if public.0 { "public" } else { "private" }, captain.as_deref());
    let notice = format!(
        "The registry is {visibility}, and its captain is {}.{warning}",
        captain.unwrap_or_default()
    );
    match context.is_dashboard() || captain == Some(context.username()) {
        true => context.done(notice),
        // The caller has handed over the captain's role, and may have lost access to the crew page.
        false => context.done_at(context.root(), notice),
    }
}
