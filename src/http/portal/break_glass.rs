//! Vetoing a break-glass request, and opting out of break-glass. Opting in needs an encryption key,
//! so a browser script handles that.

use askama::Template;
use axum::extract::State;

use crate::http::pages::html::render;
use crate::http::pages::{Form, PageContext};
use crate::http::pipeline::Web;
use crate::http::pipeline::reply::Reply;
use crate::http::pipeline::route::{Accepts, Feature, RateClass, Route, StepUp};
use crate::http::v1::joining::MailedToken;
use crate::platform::audit::Action;
use crate::policy::{Permit, can};

pub fn routes() -> Vec<Route> {
    let at = |rest| format!("/account/incidents/{{incident_id}}/escrow{rest}");
    let routes = [
        Route::submit(at("/remove"), opt_out, StepUp::NotRequired)
            .does(Action::EscrowRemove, "Opt out of break-glass"),
        Route::submit(at("/veto"), veto, StepUp::NotRequired)
            .does(Action::ReleaseVeto, "Veto a break-glass request"),
        Route::page("/account/veto", async |context| render(&VetoPage { context, is_done: false }))
            .accepts(Accepts::CookieOrNone),
        Route::submit("/account/veto", veto_by_link, StepUp::NotRequired)
            .does(Action::ReleaseVeto, "Veto a break-glass request with the emailed link")
            .accepts(Accepts::CookieOrNone)
            .rate(RateClass::SignIn)
            .status(200),
    ];
    Feature::BreakGlass.routes(routes)
}

#[derive(Template)]
#[template(path = "portal/veto.html")]
struct VetoPage {
    context: PageContext,
    is_done: bool,
}

async fn opt_out(
    State(web): State<Web>,
    permit: Permit<can::ShareIncident>,
    context: PageContext,
) -> Reply {
    web.sharing.opt_out(&permit).await?;
    context.done("The incident can no longer be released.")
}

async fn veto(
    State(web): State<Web>,
    permit: Permit<can::ShareIncident>,
    context: PageContext,
) -> Reply {
    web.sharing.veto(&permit).await?;
    context.done("The request is vetoed.")
}

async fn veto_by_link(
    State(web): State<Web>,
    context: PageContext,
    Form(link): Form<MailedToken>,
) -> Reply {
    web.sharing.veto_by_link(&context.actor, &link.token).await?;
    render(&VetoPage { context, is_done: true })
}
