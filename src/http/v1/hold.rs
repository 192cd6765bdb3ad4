//! The hold (this server's registry): its settings, crew (members), barred list and namespaces.

use axum::extract::State;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use crate::http::pipeline::Web;
use crate::http::pipeline::body::JsonBody;
use crate::http::pipeline::extract::{Path, Query};
use crate::http::pipeline::reply::{Reply, created, named, no_content, ok, page};
use crate::http::pipeline::route::{Feature, Route, StepUp};
use crate::platform::audit::Action;
use crate::policy::{Permit, can};
use crate::services::access::Status;
use crate::services::hold::{
    BarredRecord, CrewRecord, HoldChange, HoldSettings, NamespaceChange, NamespaceSettings,
    NamespaceUsage, NewBar, NewCrew, Subject,
};
use crate::types::{BarredId, CrewId, NamespaceName, Page, PageRequest};

pub fn routes(prefix: &str) -> Vec<Route> {
    vec![
        Route::get(format!("{prefix}/hold"), settings)
            .does(Action::HoldRead, "Read the hold's visibility and captain")
            .or_token()
            .reply::<HoldSettings>(),
        Route::patch(format!("{prefix}/hold"), change_settings, StepUp::Required)
            .does(Action::HoldUpdate, "Make the hold public or private, or change the captain")
            .json::<HoldChange>()
            .reply::<ChangedHold>(),
        Route::post(format!("{prefix}/hold/crew"), add_crew, StepUp::Required)
            .does(Action::CrewAdd, "Add a crew record, or replace a member's existing record")
            .or_token()
            .json::<NewCrew>()
            .status(201)
            .reply::<AddedCrew>(),
        Route::get(format!("{prefix}/hold/crew"), crew)
            .does(Action::CrewList, "List the hold's crew records")
            .or_token()
            .query::<ByMember>()
            .reply_page::<CrewRecord>("crew"),
        Route::delete(format!("{prefix}/hold/crew/{{crew_id}}"), remove_crew, StepUp::Required)
            .does(Action::CrewRemove, "Remove a crew record")
            .or_token(),
        Route::post(format!("{prefix}/hold/barred"), bar, StepUp::Required)
            .does(Action::BarredAdd, "Bar someone from the hold")
            .or_token()
            .json::<NewBar>()
            .status(201)
            .reply::<AddedBar>(),
        Route::get(format!("{prefix}/hold/barred"), barred)
            .does(Action::BarredList, "List the hold's barred records")
            .or_token()
            .reply_page::<BarredRecord>("barred"),
        Route::delete(format!("{prefix}/hold/barred/{{barred_id}}"), unbar, StepUp::Required)
            .does(Action::BarredRemove, "Remove a barred record")
            .or_token(),
        Route::get(format!("{prefix}/hold/namespaces"), namespaces)
            .does(Action::QuotaList, "List each namespace's storage usage and quota, fullest first")
            .or_token()
            .needs(Feature::Registry)
            .reply_page::<NamespaceUsage>("namespaces"),
        Route::get(format!("{prefix}/hold/namespaces/{{namespace}}"), namespace)
            .does(Action::NamespaceRead, "Read a namespace's usage, quota and settings")
            .or_token()
            .needs(Feature::Registry)
            .reply_named::<NamespaceSettings>("namespace"),
        Route::patch(
            format!("{prefix}/hold/namespaces/{{namespace}}"),
            change_namespace,
            StepUp::OnPrivateListener,
        )
        .does(
            Action::NamespaceUpdate,
            "Set a namespace's quota, or the settings that its repositories inherit",
        )
        .or_token()
        .needs(Feature::Registry)
        .json::<NamespaceChange>()
        .reply_named::<NamespaceSettings>("namespace"),
    ]
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct ByMember {
    /// Return only the record of this username, DID, handle or pattern, or the record with this ID.
    #[param(inline)]
    who: Option<Subject>,
}

#[derive(Serialize, ToSchema)]
struct ChangedHold {
    #[serde(flatten)]
    settings: HoldSettings,
    /// After a transfer, says what the previous captain has lost.
    warnings: Vec<String>,
}

#[derive(Serialize, ToSchema)]
struct AddedCrew {
    crew: CrewRecord,
    /// Set if something overrides the record.
    status: Option<Status>,
}

#[derive(Serialize, ToSchema)]
struct AddedBar {
    barred: BarredRecord,
    /// `captain` if the bar has no effect for now.
    status: Option<Status>,
}

async fn settings(State(web): State<Web>, permit: Permit<can::ViewHold>) -> Reply {
    ok(web.hold.settings(&permit).await?)
}

async fn change_settings(
    State(web): State<Web>,
    permit: Permit<can::ManageHold>,
    JsonBody(change): JsonBody<HoldChange>,
) -> Reply {
    let (settings, warning) = web.access.change_hold(&permit, change).await?;
    ok(ChangedHold { settings, warnings: warning.into_iter().collect() })
}

async fn add_crew(
    State(web): State<Web>,
    permit: Permit<can::ManageHold>,
    JsonBody(new): JsonBody<NewCrew>,
) -> Reply {
    let crew = web.hold.add_crew(&permit, new).await?;
    created(AddedCrew { status: web.access.status(&crew.member).await?, crew })
}

async fn crew(
    State(web): State<Web>,
    permit: Permit<can::ViewCrew>,
    Query(filter): Query<ByMember>,
    Query(request): Query<PageRequest>,
) -> Reply {
    page(
        "crew",
        match filter.who {
            Some(who) => Page {
                items: web.hold.crew_record(&permit, &who).await?.into_iter().collect(),
                next: None,
            },
            None => web.hold.crew(&permit, &request).await?,
        },
    )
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
    let barred = web.hold.bar(&permit, new).await?;
    created(AddedBar { status: web.access.status(&barred.member).await?, barred })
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

async fn namespace(
    State(web): State<Web>,
    browse: Permit<can::BrowseAccess>,
    Path(name): Path<NamespaceName>,
) -> Reply {
    ok(named("namespace", web.hold.namespace(&browse, name).await?))
}

async fn change_namespace(
    State(web): State<Web>,
    browse: Permit<can::BrowseAccess>,
    Path(name): Path<NamespaceName>,
    JsonBody(change): JsonBody<NamespaceChange>,
) -> Reply {
    ok(named("namespace", web.hold.change_namespace(&browse, name, change).await?))
}
