//! The two password sign-in routes of a PDS behind the gate. The PDS's reverse proxy sends them
//! here, so that the gate can require a second factor.

use axum::extract::State;
use axum::http::HeaderMap;
use axum::response::IntoResponse;
use serde_json::{Map, Value};

use crate::error::{Error, Result};
use crate::http::pipeline::Web;
use crate::http::pipeline::body::JsonBody;
use crate::http::pipeline::guard::Caller;
use crate::http::pipeline::reply::Reply;
use crate::http::pipeline::route::{Accepts, BodyKind, Feature, RateClass, Route, StepUp};
use crate::platform::audit::Action;
use crate::services::gate::{PdsProxy, ProxiedRequest};

type Body = JsonBody<Map<String, Value>>;

pub fn routes() -> [Route; 2] {
    [
        Route::post(PdsProxy::CREATE_SESSION, create_session, StepUp::NotRequired),
        Route::post(PdsProxy::SIGN_IN, sign_in, StepUp::NotRequired),
    ]
    .map(|route| {
        let route = route
            .does(Action::PdsSignIn, "Sign in to the PDS behind the gate, with a second factor");
        route
            .accepts(Accepts::Nothing)
            .rate(RateClass::SignIn)
            .body(BodyKind::Json)
            .needs(Feature::Atproto)
    })
}

fn proxy(web: &Web) -> Result<&PdsProxy> {
    web.gate.pds.as_ref().ok_or_else(|| Error::not_found("route"))
}

async fn create_session(
    State(web): State<Web>,
    caller: Caller,
    headers: HeaderMap,
    JsonBody(body): Body,
) -> Reply {
    let request = ProxiedRequest { headers: &headers, address: caller.address, body };
    Ok(proxy(&web)?.create_session(request).await?.into_response())
}

async fn sign_in(
    State(web): State<Web>,
    caller: Caller,
    headers: HeaderMap,
    JsonBody(body): Body,
) -> Reply {
    let (request, portal) = (
        ProxiedRequest { headers: &headers, address: caller.address, body },
        web.settings().public_origin(),
    );
    Ok(proxy(&web)?.sign_in(request, portal.authority()).await?.into_response())
}
