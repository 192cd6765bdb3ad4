//! The gate's routes, which reverse proxies and applications call to authorize requests.

mod embedded;
mod pds;
mod resources;

use axum::Json;
use axum::extract::{Request, State};

use axum::http::{HeaderName, HeaderValue};
use axum::response::{IntoResponse, Response};
use serde_json::json;

pub use self::embedded::{Embedded, refuse, token_in};
use super::pipeline::Web;
use super::pipeline::body::JsonBody;
use super::pipeline::errors::ErrorFormat;
use super::pipeline::extract::caller;
use super::pipeline::guard::Caller;
use super::pipeline::reply::{Reply, ok};
use super::pipeline::route::{Accepts, RateClass, Route, StepUp};
use super::pipeline::target::forwarded_target;
use crate::error::{Code, Error};
use crate::platform::audit::Action;

use crate::services::gate::{Enforce, Enforced};

pub const CHECK: &str = "/v1/gate/check";

static DID: HeaderName = HeaderName::from_static("x-auth-did");
static HANDLE: HeaderName = HeaderName::from_static("x-auth-handle");
static USER: HeaderName = HeaderName::from_static("x-auth-user");
/// Repeats the error body in a header, because nginx discards the body of a denied auth request.
static FAILURE: HeaderName = HeaderName::from_static("x-auth-failure");

pub const ERRORS: ErrorFormat = ErrorFormat { body: failure, ..super::xrpc::ERRORS };

pub fn routes() -> Vec<Route> {
    let own = [
        Route::get(CHECK, check)
            .does(
                Action::GateCheck,
                "Authorize the request that a reverse proxy describes (forward auth)",
            )
            .accepts(Accepts::Forwarded),
        Route::post("/v1/gate/enforce", enforce, StepUp::NotRequired)
            .does(Action::GateEnforce, "Check whether the caller's roles permit an action")
            .accepts(Accepts::Gate)
            .rate(RateClass::Read)
            .json::<Enforce>()
            .reply::<Enforced>(),
    ];
    own.into_iter().chain(resources::routes()).chain(pds::routes()).collect()
}

/// Handles a forward-auth check. An allowed response always has all three identity headers, even if
/// empty, so that the proxy overwrites any that the client forged.
async fn check(State(web): State<Web>, request: Request) -> Reply {
    let demands = forwarded_target(request.headers()).demands(&web.settings().gate.routes);
    let actor = caller(request.extensions())?.actor.clone();
    let permit = web.gate.admit(&actor, demands).await?;
    let identified_actor = permit.identified_actor();
    let mut response = Response::default();
    for (name, value) in [
        (&DID, identified_actor.and_then(|it| it.did()).map(|it| &**it)),
        (&HANDLE, identified_actor.and(permit.handle()).map(|it| &**it)),
        (&USER, identified_actor.and_then(|it| it.named_account()).map(|(_, name)| &**name)),
    ] {
        response
            .headers_mut()
            .insert(name, value.unwrap_or_default().parse().map_err(Error::internal)?);
    }
    Ok(response)
}

async fn enforce(
    State(web): State<Web>,
    caller: Caller,
    JsonBody(request): JsonBody<Enforce>,
) -> Reply {
    ok(web.gate.enforce(&caller.actor, &request).await?)
}

fn failure(code: Code, message: &str) -> Response {
    let name = match (code, code.status()) {
        (Code::AuthenticationRequired, _) => "AuthRequired",
        (Code::ResolutionFailed, _) => "ResolutionError",
        (_, 401) => "InvalidToken",
        (_, 403) => "AccessDenied",
        _ => super::xrpc::error_name(code),
    };
    let body = json!({"error": name, "message": message});
    let header = HeaderValue::from_bytes(body.to_string().as_bytes()).ok();
    (header.map(|value| [(FAILURE.clone(), value)]), Json(body)).into_response()
}
