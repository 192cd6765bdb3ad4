//! JWTs for services behind the gate, and the public keys that verify those JWTs.

use axum::extract::State;
use axum::http::HeaderMap;
use secrecy::ExposeSecret;

use crate::http::pipeline::Web;
use crate::http::pipeline::body::JsonBody;
use crate::http::pipeline::cookies::{Cookie, Jar};
use crate::http::pipeline::csrf;
use crate::http::pipeline::reply::{Reply, created, ok};
use crate::http::pipeline::route::{Accepts, Route, StepUp};
use crate::platform::audit::Action;
use crate::policy::{Permit, can};
use crate::services::identity::{IssuedJwt, NewJwt, Refresh};

pub fn routes() -> Vec<Route> {
    vec![
        Route::post("/v1/auth/jwt", issue, StepUp::Required)
            .does(Action::JwtCreate, "Get a JWT and a refresh token for services behind the gate")
            .json::<NewJwt>()
            .status(201)
            .reply::<IssuedJwt>(),
        Route::post("/v1/auth/refresh", refresh, StepUp::NotRequired)
            .does(Action::JwtRefresh, "Exchange a refresh token for a new JWT and refresh token")
            .accepts(Accepts::Nothing)
            .json::<Refresh>()
            .reply::<IssuedJwt>(),
        Route::get("/.well-known/jwks.json", async |State(web): State<Web>| {
            ok(web.identity.jwks().await?)
        })
        .open_to_all("List the public keys that verify custody records and JWTs"),
    ]
}

async fn issue(
    State(web): State<Web>,
    permit: Permit<can::IssueJwt>,
    jar: Jar,
    JsonBody(new): JsonBody<NewJwt>,
) -> Reply {
    let issued = web.identity.issue_jwt(&permit, new).await?;
    let mut response = created(&issued)?;
    jar.set(&mut response, Cookie::Jwt, issued.token.expose_secret());
    Ok(response)
}

async fn refresh(
    State(web): State<Web>,
    jar: Jar,
    headers: HeaderMap,
    JsonBody(refresh): JsonBody<Refresh>,
) -> Reply {
    let issued = web.identity.refresh_jwt(refresh).await?;
    let mut response = ok(&issued)?;
    // Set the cookie only if the CSRF check passes. Otherwise a form on another site could sign
    // this browser in to the attacker's account.
    if csrf::check_json(&headers).is_ok() {
        jar.set(&mut response, Cookie::Jwt, issued.token.expose_secret());
    }
    Ok(response)
}
