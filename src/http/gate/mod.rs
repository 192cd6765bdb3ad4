//! The gate as proxies and applications call it.

mod embedded;
mod pds;
mod resources;

use axum::Json;
use axum::extract::{OriginalUri, Request, State};
use axum::http::request::Parts;
use axum::http::{HeaderMap, HeaderName, HeaderValue};
use axum::response::{IntoResponse, Response};
use serde_json::json;

pub use self::embedded::{Embedded, refuse, token_in};
use super::Web;
use super::pipeline::body::JsonBody;
use super::pipeline::extract::caller;
use super::pipeline::guard::Caller;
use super::pipeline::reply::{Reply, ok};
use super::pipeline::route::{Accepts, RateClass, Route};
use crate::error::{Code, Error};
use crate::platform::audit::Action;
use crate::policy::Target;
use crate::services::gate::{Enforce, Enforced};

pub const CHECK: &str = "/v1/gate/check";

static DID: HeaderName = HeaderName::from_static("x-auth-did");
static HANDLE: HeaderName = HeaderName::from_static("x-auth-handle");
static USER: HeaderName = HeaderName::from_static("x-auth-user");
/// The body again, since nginx drops that of a refusal.
static FAILURE: HeaderName = HeaderName::from_static("x-auth-failure");

pub fn routes() -> Vec<Route> {
    let own = [
        Route::get(CHECK, check)
            .does(Action::GateCheck, "Say whether the request that a proxy describes may pass")
            .accepts(Accepts::Forwarded),
        Route::post("/v1/gate/enforce", enforce)
            .does(Action::GateEnforce, "Say whether the caller's roles permit something")
            .accepts(Accepts::Gate)
            .rate(RateClass::Read)
            .json::<Enforce>()
            .reply::<Enforced>(),
    ];
    own.into_iter().chain(resources::routes()).chain(pds::routes()).collect()
}

/// All three headers are always sent, so that a proxy has something to put in place of forged ones.
async fn check(State(web): State<Web>, request: Request) -> Reply {
    let demands = forwarded_target(request.headers()).demands(&web.context.settings.gate.routes);
    let actor = caller(request.extensions())?.actor.clone();
    let permit = web.gate.admit(&actor, demands).await?;
    let entrant = permit.entrant();
    let mut response = Response::default();
    for (name, value) in [
        (&DID, entrant.and_then(|it| it.did()).map(|it| &**it)),
        (&HANDLE, entrant.and(permit.handle()).map(|it| &**it)),
        (&USER, entrant.and_then(|it| it.named_account()).map(|(_, name)| &**name)),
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
    JsonBody(ask): JsonBody<Enforce>,
) -> Reply {
    ok(web.gate.enforce(&caller.actor, &ask).await?)
}

pub(super) fn failure(code: Code, message: &str) -> Response {
    let name = match (code, code.status()) {
        (Code::AuthenticationRequired, _) => "AuthRequired",
        (Code::ResolutionFailed, _) => "ResolutionError",
        (_, 401) => "InvalidToken",
        (_, 403) => "AccessDenied",
        _ => super::xrpc::error_name(code),
    };
    let body = json!({"error": name, "message": message});
    let again = HeaderValue::from_bytes(body.to_string().as_bytes()).ok();
    (again.map(|value| [(FAILURE.clone(), value)]), Json(body)).into_response()
}

pub(super) fn forwarded_target(headers: &HeaderMap) -> Target<'_> {
    Target {
        method: only(headers, "x-forwarded-method"),
        scheme: only(headers, "x-forwarded-proto"),
        authority: only(headers, "x-forwarded-host"),
        uri: only(headers, "x-forwarded-uri"),
    }
}

/// With its whole path, also inside a nested router.
pub fn own_target(parts: &Parts) -> Target<'_> {
    let uri = parts.extensions.get().map_or(&parts.uri, |OriginalUri(whole)| whole);
    let authority = only(&parts.headers, "host").or(uri.authority().map(|it| it.as_str()));
    Target { method: Some(parts.method.as_str()), scheme: None, authority, uri: Some(uri.path()) }
}

/// `None` also if it was sent twice, since one of the two is then the client's.
pub(super) fn only<'a>(headers: &'a HeaderMap, name: &'static str) -> Option<&'a str> {
    let mut values = headers.get_all(HeaderName::from_static(name)).iter();
    str::from_utf8(values.next()?.as_bytes()).ok().filter(|_| values.next().is_none())
}
