//! The crew, the barred list and the hold's settings: the captain's in the portal, and an admin's
//! in the dashboard.

use askama::Template;
use axum::extract::State;
use serde::Deserialize;

use super::{Form, Frame, Paging, Search};
use crate::error::Result;
use crate::http::Web;
use crate::http::pages::html::render;
use crate::http::pipeline::extract::Path;
use crate::http::pipeline::reply::Reply;
use crate::http::pipeline::route::Route;
use crate::platform::audit::Action;
use crate::policy::{Ability, CrewRole, Permit, can};
use crate::services::hold::{
    BarredRecord, CrewRecord, HoldChange, HoldSettings, NewBar, NewCrew, Subject,
};
use crate::types::{BarredId, CrewId, Label, Page, Timestamp};

type Manage = Permit<can::ManageHold>;
type View = Permit<can::ViewCrew>;

pub fn routes(root: &str) -> Vec<Route> {
    vec![
        Route::page(format!("{root}/crew"), crew).does(Action::CrewList, "The crew"),
        Route::submit(format!("{root}/crew"), add).does(Action::CrewAdd, "Add to the crew"),
        Route::submit(format!("{root}/crew/{{crew_id}}/remove"), remove)
            .does(Action::CrewRemove, "Remove from the crew"),
        Route::page(format!("{root}/barred"), barred).does(Action::BarredList, "The barred list"),
        Route::submit(format!("{root}/barred"), bar).does(Action::BarredAdd, "Bar someone"),
        Route::submit(format!("{root}/barred/{{barred_id}}/remove"), unbar)
            .does(Action::BarredRemove, "Lift a bar"),
        Route::submit(format!("{root}/hold"), change_hold)
            .does(Action::HoldUpdate, "Change the hold"),
    ]
}

#[derive(Template)]
#[template(path = "pages/crew.html")]
struct CrewPage {
    frame: Frame,
    manages: bool,
    hold: HoldSettings,
    crew: Page<CrewRecord>,
}

#[derive(Template)]
#[template(path = "pages/barred.html")]
struct BarredPage {
    frame: Frame,
    manages: bool,
    barred: Page<BarredRecord>,
}

#[derive(Deserialize)]
struct Find {
    find: Option<String>,
}

impl Find {
    /// A page of the one record that is looked for. Text that names nobody finds nothing.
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
    expires_at: Option<Timestamp>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct BarForm {
    who: Subject,
    reason: Option<Label>,
    expires_at: Option<Timestamp>,
}

pub(super) fn manages(permit: &View, frame: &Frame) -> bool {
    can::ManageHold::decide(permit.actor(), permit, frame.now).allowed()
}

async fn crew(
    State(web): State<Web>,
    permit: View,
    view_hold: Permit<can::ViewHold>,
    frame: Frame,
    Search(find): Search<Find>,
    Paging(request): Paging,
) -> Reply {
    let crew = match find.page(async |who| web.hold.crew_record(&permit, who).await).await? {
        Some(found) => found,
        None => web.hold.crew(&permit, &request).await?,
    };
    let hold = web.hold.settings(&view_hold).await?;
    render(&CrewPage { manages: manages(&permit, &frame), frame, hold, crew })
}

async fn add(
    State(web): State<Web>,
    permit: Manage,
    frame: Frame,
    Form(form): Form<CrewForm>,
) -> Reply {
    let new = NewCrew { role: Some(form.role), expires_at: form.expires_at, ..form.who.into() };
    let CrewRecord { member, role, expiry, .. } = web.hold.add_crew(&permit, new).await?;
    frame.done(format!("{member} is crew, as {role}. The record {}.", frame.lifetime(expiry)))
}

async fn remove(
    State(web): State<Web>,
    permit: Manage,
    frame: Frame,
    Path(id): Path<CrewId>,
) -> Reply {
    let removed = web.hold.remove_crew(&permit, &id).await?;
    frame.done(format!("The crew record of {} was removed.", removed.member))
}

async fn barred(
    State(web): State<Web>,
    permit: View,
    frame: Frame,
    Search(find): Search<Find>,
    Paging(request): Paging,
) -> Reply {
    let barred = match find.page(async |who| web.hold.barred_record(&permit, who).await).await? {
        Some(found) => found,
        None => web.hold.barred(&permit, &request).await?,
    };
    render(&BarredPage { manages: manages(&permit, &frame), frame, barred })
}

async fn bar(
    State(web): State<Web>,
    permit: Manage,
    frame: Frame,
    Form(form): Form<BarForm>,
) -> Reply {
    let NewCrew { account, did, handle, pattern, .. } = form.who.into();
    let new =
        NewBar { account, did, handle, pattern, reason: form.reason, expires_at: form.expires_at };
    frame.done(format!("{} is barred.", web.hold.bar(&permit, new).await?.member))
}

async fn unbar(
    State(web): State<Web>,
    permit: Manage,
    frame: Frame,
    Path(id): Path<BarredId>,
) -> Reply {
    web.hold.unbar(&permit, &id).await?;
    frame.done("The bar was lifted.")
}

async fn change_hold(
    State(web): State<Web>,
    permit: Manage,
    frame: Frame,
    Form(change): Form<HoldChange>,
) -> Reply {
    let HoldSettings { public, captain, .. } = web.hold.change_settings(&permit, change).await?;
    let (openness, captain) = (if public.0 { "public" } else { "private" }, captain.as_deref());
    let notice =
        format!("The hold is {openness}, and its captain is {}.", captain.unwrap_or_default());
    match frame.is_dashboard() || captain == Some(frame.username()) {
        true => frame.done(notice),
        // The crew's page is no longer theirs.
        false => frame.done_at(frame.root(), notice),
    }
}
