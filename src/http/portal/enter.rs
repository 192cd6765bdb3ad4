//! The way in for a browser that a guarded service has turned away: it signs in, gets the JWT's
//! cookie, and is sent back.

use askama::Template;
use axum::extract::State;
use axum::http::header::REFRESH;
use axum::response::IntoResponse;
use percent_encoding::percent_decode_str;
use secrecy::ExposeSecret;
use url::Url;

use crate::error::{Code, Error, Result};
use crate::http::pages::PageContext;
use crate::http::pages::html::render;
use crate::http::pipeline::Web;
use crate::http::pipeline::cookies::Cookie;
use crate::http::pipeline::reply::Reply;
use crate::http::pipeline::route::{Route, StepUp};
use crate::platform::audit::Action;
use crate::policy::{Permit, can};

pub fn routes() -> Vec<Route> {
    vec![
        Route::page("/account/enter", page).does(Action::AccountRead, "On to a guarded service"),
        Route::submit("/account/enter", enter, StepUp::NotRequired)
            .does(Action::JwtCreate, "Get its cookie")
            .status(200),
    ]
}

#[derive(Template)]
#[template(path = "portal/enter.html")]
struct EnterPage {
    context: PageContext,
    to: Url,
    has_entered: bool,
}

async fn page(_: Permit<can::ManageCredentials>, context: PageContext) -> Reply {
    render(&EnterPage { to: destination(&context)?, context, has_entered: false })
}

/// By a page that leads on, since `form-action 'self'` would stop a redirect.
async fn enter(
    State(web): State<Web>,
    permit: Permit<can::ManageCredentials>,
    context: PageContext,
) -> Reply {
    let (to, jar) = (destination(&context)?, context.jar.clone());
    let jwt = web.identity.issue_browser_jwt(&permit).await?;
    let onward = [(REFRESH, format!("0; url={to}"))];
    let mut response =
        (onward, render(&EnterPage { context, to, has_entered: true })?).into_response();
    jar.set(&mut response, Cookie::Jwt, jwt.expose_secret());
    Ok(response)
}

/// All that follows `to=`, since a proxy cannot encode it. It must be where the cookie is sent anyway.
fn destination(context: &PageContext) -> Result<Url> {
    let own: Url = format!("{}/account", context.registry).parse().map_err(Error::internal)?;
    let Some((_, written)) = context.here.split_once("?to=") else { return Ok(own) };
    let url = Url::parse(written)
        .or_else(|_| Url::parse(&percent_decode_str(written).decode_utf8_lossy()));
    let is_guarded = |url: &Url| {
        let hosts = own.host_str().zip(url.host_str());
        ["https", own.scheme()].contains(&url.scheme())
            && !url.authority().contains('@')
            && hosts.is_some_and(|(own, host)| context.gate().shares_cookie(own, host))
    };
    url.ok().filter(is_guarded).ok_or_else(|| {
        Error::new(
            Code::Forbidden,
            "that address is not under this server's host name or gate.cookie_domain",
        )
    })
}
