//! The hold (this server's registry): its settings, crew (members), barred list and quotas. The
//! captain (the hold's owner) and operators use the same routes.

use axum::extract::State;

use crate::http::pipeline::Web;
use crate::http::pipeline::body::JsonBody;
use crate::http::pipeline::extract::{Path, Query};
use crate::http::pipeline::reply::{Reply, created, named, no_content, ok, page};
use crate::http::pipeline::route::{Feature, Route, StepUp};
use crate::platform::audit::Action;
use crate::policy::{Permit, can};
use crate::services::hold::{
    BarredRecord, CrewRecord, HoldChange, HoldSettings, NamespaceUsage, NewBar, NewCrew,
    QuotaChange,
};
use crate::types::{BarredId, CrewId, NamespaceName, PageRequest};

pub fn routes(prefix: &str) -> Vec<Route> {
    vec![
        Route::get(format!("{prefix}/hold"), settings)
            .does(Action::HoldRead, "Read the hold's visibility and captain")
            .reply::<HoldSettings>(),
        Route::patch(format!("{prefix}/hold"), change_settings, StepUp::Required)
            .does(Action::HoldUpdate, "Make the hold public or private, or change the captain")
            .json::<HoldChange>()
            .reply::<HoldSettings>(),
        Route::post(format!("{prefix}/hold/crew"), add_crew, StepUp::Required)
            .does(Action::CrewAdd, "Add a crew record, or replace a member's existing record")
            .json::<NewCrew>()
            .status(201)
            .reply_named::<CrewRecord>("crew"),
        Route::get(format!("{prefix}/hold/crew"), crew)
            .does(Action::CrewList, "List the hold's crew records")
            .reply_page::<CrewRecord>("crew"),
        Route::delete(format!("{prefix}/hold/crew/{{crew_id}}"), remove_crew, StepUp::Required)
            .does(Action::CrewRemove, "Remove a crew record"),
        Route::post(format!("{prefix}/hold/barred"), bar, StepUp::Required)
            .does(Action::BarredAdd, "Bar someone from the hold")
            .json::<NewBar>()
            .status(201)
            .reply_named::<BarredRecord>("barred"),
        Route::get(format!("{prefix}/hold/barred"), barred)
            .does(Action::BarredList, "List the hold's barred records")
            .reply_page::<BarredRecord>("barred"),
        Route::delete(format!("{prefix}/hold/barred/{{barred_id}}"), unbar, StepUp::Required)
            .does(Action::BarredRemove, "Remove a barred record"),
        Route::get(format!("{prefix}/hold/namespaces"), namespaces)
            .does(Action::QuotaList, "List each namespace's storage usage and quota, fullest first")
            .needs(Feature::Registry)
            .reply_page::<NamespaceUsage>("namespaces"),
        Route::patch(
            format!("{prefix}/hold/namespaces/{{namespace}}"),
            set_quota,
            StepUp::OnPrivateListener,
        )
        .does(Action::QuotaSet, "Set a namespace's quota")
        .needs(Feature::Registry)
        .json::<QuotaChange>()
        .reply_named::<NamespaceUsage>("namespace"),
    ]
}

async fn settings(State(web): State<Web>, permit: Permit<can::ViewHold>) -> Reply {
    ok(web.hold.settings(&permit).await?)
}

async fn change_settings(
    State(web): State<Web>,
    permit: Permit<can::ManageHold>,
    JsonBody(change): JsonBody<HoldChange>,
) -> Reply {
    ok(web.hold.change_settings(&permit, change).await?)
}

async fn add_crew(
    State(web): State<Web>,
    permit: Permit<can::ManageHold>,
    JsonBody(new): JsonBody<NewCrew>,
) -> Reply {
    created(named("crew", web.hold.add_crew(&permit, new).await?))
}

async fn crew(
    State(web): State<Web>,
    permit: Permit<can::ViewCrew>,
    Query(request): Query<PageRequest>,
) -> Reply {
    page("crew", web.hold.crew(&permit, &request).await?)
}

async fn remove_crew(
    State(web): State<Web>,
    permit: Permit<can::ManageHold>,
    Path(id): Path<CrewId>,
) -> Reply {
    web.hold.remove_crew(&permit, &id).await?;
    no_content()
}

async fn bar(
    State(web): State<Web>,
    permit: Permit<can::ManageHold>,
    JsonBody(new): JsonBody<NewBar>,
) -> Reply {
    created(named("barred", web.hold.bar(&permit, new).await?))
}

async fn barred(
    State(web): State<Web>,
    permit: Permit<can::ViewCrew>,
    Query(request): Query<PageRequest>,
) -> Reply {
    page("barred", web.hold.barred(&permit, &request).await?)
}

async fn unbar(
    State(web): State<Web>,
    permit: Permit<can::ManageHold>,
    Path(id): Path<BarredId>,
) -> Reply {
    web.hold.unbar(&permit, &id).await?;
    no_content()
}

async fn namespaces(
    State(web): State<Web>,
    permit: Permit<can::ViewCrew>,
    Query(request): Query<PageRequest>,
) -> Reply {
    page("namespaces", web.hold.namespaces(&permit, &request).await?)
}

async fn set_quota(
    State(web): State<Web>,
    permit: Permit<can::ManageHold>,
    Path(name): Path<NamespaceName>,
    JsonBody(change): JsonBody<QuotaChange>,
) -> Reply {
    ok(named("namespace", web.hold.set_quota(&permit, &name, change).await?))
}
