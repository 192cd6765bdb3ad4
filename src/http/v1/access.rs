//! Access as a whole: the access file, one person's records, and the caller's own identity.

use axum::extract::State;

use crate::http::pipeline::Web;
use crate::http::pipeline::body::JsonBody;
use crate::http::pipeline::extract::Query;
use crate::http::pipeline::reply::{Reply, ok};
use crate::http::pipeline::route::{BodyKind, RateClass, Route, StepUp};
use crate::platform::audit::Action;
use crate::policy::{Permit, can};
use crate::services::access::{Applied, ApplyRequest, Exported, Holdings, WhoAmI, Whose};

pub fn routes(prefix: &str) -> Vec<Route> {
    vec![
        Route::get(format!("{prefix}/whoami"), who_am_i)
            .does(Action::AccountRead, "Say which account and credential this request has")
            .or_token()
            .reply::<WhoAmI>(),
        Route::get(format!("{prefix}/access"), holdings)
            .does(
                Action::AccessList,
                "List the crew records, teams and grants that give someone access",
            )
            .or_token()
            .query::<Whose>()
            .reply::<Holdings>(),
        Route::post(format!("{prefix}/access/revoke"), revoke_all, StepUp::Required)
            .does(
                Action::AccessRevoke,
                "Remove all of someone's records that the caller may remove",
            )
            .or_token()
            .json::<Whose>()
            .reply::<Holdings>(),
        Route::post(format!("{prefix}/access/apply"), apply, StepUp::Required)
            .does(Action::AccessApply, "Make the server match an access file, or do a dry run")
            .or_token()
            .rate(RateClass::Export)
            .json::<ApplyRequest>()
            .body(BodyKind::LargeJson)
            .reply::<Applied>(),
        Route::get(format!("{prefix}/access/export"), export)
            .does(Action::AccessExport, "Write the server's access as an access file")
            .or_token()
            .rate(RateClass::Export)
            .reply::<Exported>(),
    ]
}

async fn who_am_i(State(web): State<Web>, permit: Permit<can::DescribeCredential>) -> Reply {
    ok(web.access.who_am_i(&permit, web.listener()).await?)
}

async fn holdings(
    State(web): State<Web>,
    browse: Permit<can::BrowseAccess>,
    Query(whose): Query<Whose>,
) -> Reply {
    ok(web.access.holdings(&browse, &whose).await?)
}

async fn revoke_all(
    State(web): State<Web>,
    browse: Permit<can::BrowseAccess>,
    JsonBody(whose): JsonBody<Whose>,
) -> Reply {
    ok(web.access.revoke_all(&browse, &whose).await?)
}

async fn apply(
    State(web): State<Web>,
    permit: Permit<can::ApplyAccess>,
    JsonBody(request): JsonBody<ApplyRequest>,
) -> Reply {
    ok(web.access.apply(&permit, request).await?)
}

async fn export(State(web): State<Web>, permit: Permit<can::ApplyAccess>) -> Reply {
    ok(web.access.export(&permit).await?)
}
