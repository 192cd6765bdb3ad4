//! Break-glass routes for an incident's owner: opting in, opting out and vetoing. Evidence can be
//! released only on the private listener.

use axum::extract::State;

use crate::http::pipeline::Web;
use crate::http::pipeline::body::{JsonBody, NoFields};
use crate::http::pipeline::reply::{Reply, named, no_content, ok};
use crate::http::pipeline::route::{Feature, Route, StepUp};
use crate::platform::audit::Action;
use crate::policy::{Permit, can};
use crate::services::sharing::{Escrow, NewEscrow};

pub fn routes() -> Vec<Route> {
    let path = "/v1/incidents/{incident_id}/escrow";
    let routes = [
        Route::get(path, read)
            .does(
                Action::EscrowRead,
                "Read the escrow key, and an incident's break-glass opt-in and release requests",
            )
            .reply_named::<Escrow>("escrow"),
        Route::put(path, opt_in, StepUp::Required)
            .does(
                Action::EscrowAdd,
                "Opt in to break-glass, with the media key wrapped for the escrow key",
            )
            .json::<NewEscrow>()
            .reply_named::<Escrow>("escrow"),
        Route::delete(path, opt_out, StepUp::NotRequired)
            .does(Action::EscrowRemove, "Opt out of break-glass and veto any open release request"),
        Route::post(format!("{path}/veto"), veto, StepUp::NotRequired)
            .does(Action::ReleaseVeto, "Veto an incident's open break-glass request")
            .json::<NoFields>()
            .reply_named::<Escrow>("escrow"),
    ];
    Feature::BreakGlass.routes(routes)
}

async fn read(State(web): State<Web>, permit: Permit<can::ShareIncident>) -> Reply {
    ok(named("escrow", web.sharing.escrow(&permit).await?))
}

async fn opt_in(
    State(web): State<Web>,
    permit: Permit<can::ShareIncident>,
    JsonBody(new): JsonBody<NewEscrow>,
) -> Reply {
    ok(named("escrow", web.sharing.opt_in(&permit, new).await?))
}

async fn opt_out(State(web): State<Web>, permit: Permit<can::ShareIncident>) -> Reply {
    web.sharing.opt_out(&permit).await?;
    no_content()
}

async fn veto(
    State(web): State<Web>,
    permit: Permit<can::ShareIncident>,
    _: JsonBody<NoFields>,
) -> Reply {
    web.sharing.veto(&permit).await?;
    ok(named("escrow", web.sharing.escrow(&permit).await?))
}
