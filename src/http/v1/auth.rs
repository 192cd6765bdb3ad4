//! Sign-in, sign-out and step-up, for sessions that use a bearer token or a cookie.

use axum::extract::State;
use axum::http::HeaderMap;
use secrecy::{ExposeSecret, SecretString};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::http::pipeline::Web;
use crate::http::pipeline::body::{JsonBody, NoFields};
use crate::http::pipeline::cookies::{Cookie, Jar};
use crate::http::pipeline::csrf;
use crate::http::pipeline::extract::{Bearer, InBrowser};
use crate::http::pipeline::guard::Caller;
use crate::http::pipeline::reply::{Reply, created, named, no_content, ok};
use crate::http::pipeline::route::{Accepts, RateClass, Route, StepUp};
use crate::platform::audit::Action;
use crate::policy::{Permit, can};
use crate::services::identity::{
    Account, Assertion, Login, OpenedSession, RelyingParty, SignedIn, TypedPassword,
};
use crate::types::JsonObject;

pub fn routes() -> Vec<Route> {
    let sign_in_routes = [
        Route::post("/v1/auth/login", login, StepUp::NotRequired)
            .does(Action::SignIn, "Sign in with a password and get a bearer token")
            .json::<Login>()
            .status(201)
            .reply::<SignedIn>(),
        Route::post("/v1/auth/web/login", web_login, StepUp::NotRequired)
            .does(Action::SignIn, "Sign in with a password and get a session cookie")
            .json::<Login>()
            .status(201)
            .reply::<OpenedSession>(),
        Route::post("/v1/auth/passkey/start", start_passkey, StepUp::NotRequired)
            .does(Action::SignIn, "Get a challenge for passwordless sign-in with a passkey")
            .json::<NoFields>()
            .reply_named::<JsonObject>("credential_assertion"),
        Route::post("/v1/auth/passkey/finish", finish_passkey, StepUp::NotRequired)
            .does(Action::SignIn, "Sign in with a passkey assertion")
            .json::<Assertion>()
            .status(201)
            .reply::<SignedIn>(),
        Route::post("/v1/auth/revoke", revoke, StepUp::NotRequired)
            .does(Action::TokenRevoke, "Revoke the session or access token that the body contains")
            .json::<Revocation>()
            .status(204),
    ];
    let session_routes = [
        Route::post("/v1/auth/logout", logout, StepUp::NotRequired)
            .does(
                Action::SignOut,
                "End the current session, or revoke the presented JWT's token family",
            )
            .accepts(Accepts::SessionOrJwt)
            .json::<NoFields>()
            .reply_named::<bool>("revoked"),
        Route::post("/v1/auth/web/logout", logout, StepUp::NotRequired)
            .does(Action::SignOut, "End the current session and clear the session cookie")
            .accepts(Accepts::Cookie)
            .json::<NoFields>()
            .reply_named::<bool>("revoked"),
        Route::post("/v1/auth/step-up", step_up, StepUp::NotRequired)
            .does(
                Action::FactorVerify,
                "Step up with the password, if the account has no second factor",
            )
            .rate(RateClass::SignIn)
            .json::<TypedPassword>()
            .reply_named::<Account>("account"),
        Route::get("/v1/auth/web/csrf", csrf_token)
            .does(
                Action::AccountRead,
                "Get the CSRF token required for cookie-authenticated changes",
            )
            .accepts(Accepts::Cookie)
            .reply::<CsrfToken>(),
    ];
    let sign_in_routes =
        sign_in_routes.map(|route| route.accepts(Accepts::Nothing).rate(RateClass::SignIn));
    sign_in_routes.into_iter().chain(session_routes).collect()
}

#[derive(Serialize, ToSchema)]
struct CsrfToken {
    csrf_token: Option<String>,
    header_name: &'static str,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct Revocation {
    #[schema(value_type = String)]
    token: SecretString,
}

async fn login(
    State(web): State<Web>,
    caller: Caller,
    Bearer(origin): Bearer,
    JsonBody(login): JsonBody<Login>,
) -> Reply {
    created(web.identity.sign_in(login, caller.address, origin).await?)
}

async fn web_login(
    State(web): State<Web>,
    caller: Caller,
    jar: Jar,
    InBrowser(origin): InBrowser,
    headers: HeaderMap,
    login: crate::error::Result<JsonBody<Login>>,
) -> Reply {
    csrf::check_json(&headers)?;

    let SignedIn { token, session } =
        web.identity.sign_in(login?.0, caller.address, origin).await?;
    let mut response = created(session)?;
    jar.set(&mut response, Cookie::Session, token.expose_secret());
    Ok(response)
}

async fn start_passkey(
    State(web): State<Web>,
    party: RelyingParty,
    _: JsonBody<NoFields>,
) -> Reply {
    ok(named("credential_assertion", web.identity.start_passkey_sign_in(&party).await?))
}

async fn finish_passkey(
    State(web): State<Web>,
    party: RelyingParty,
    Bearer(origin): Bearer,
    JsonBody(assertion): JsonBody<Assertion>,
) -> Reply {
    created(web.identity.sign_in_with_passkey(&party, &assertion, origin).await?)
}

async fn logout(
    State(web): State<Web>,
    permit: Permit<can::Identify>,
    jar: Jar,
    _: JsonBody<NoFields>,
) -> Reply {
    web.identity.sign_out(&permit, jar.get(Cookie::Jwt)).await?;
    let mut response = ok(named("revoked", true))?;
    jar.clear(&mut response);
    Ok(response)
}

async fn revoke(State(web): State<Web>, JsonBody(body): JsonBody<Revocation>) -> Reply {
    web.identity.revoke_by_secret(&body.token).await?;
    no_content()
}

async fn step_up(
    State(web): State<Web>,
    permit: Permit<can::UseSession>,
    caller: Caller,
    JsonBody(password): JsonBody<TypedPassword>,
) -> Reply {
    ok(named("account", web.identity.prove_password(&permit, password, caller.address).await?))
}

async fn csrf_token(State(web): State<Web>, _: Permit<can::UseSession>, jar: Jar) -> Reply {
    ok(CsrfToken {
        csrf_token: csrf::token(&web, &jar, Cookie::Session),
        header_name: csrf::HEADER,
    })
}
