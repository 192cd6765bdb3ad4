//! Browser sign-in for services behind the gate. A browser that the gate denied signs in here, gets
//! a gate JWT in a cookie, and is sent back to the service.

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
        Route::page("/account/enter", page)
            .does(Action::AccountRead, "Confirm signing in to a service behind the gate"),
        Route::submit("/account/enter", issue_cookie, StepUp::NotRequired)
            .does(Action::JwtCreate, "Set the gate JWT cookie")
            .status(200),
    ]
}

#[derive(Template)]
#[template(path = "portal/enter.html")]
struct GateSignInPage {
    context: PageContext,
    to: Url,
    has_entered: bool,
}

async fn page(_: Permit<can::IssueJwt>, context: PageContext) -> Reply {
    render(&GateSignInPage { to: destination(&context)?, context, has_entered: false })
}

/// Sets the JWT cookie, and returns to the service with a `Refresh` header, because the content
/// policy's `form-action 'self'` would block a redirect.
async fn issue_cookie(
    State(web): State<Web>,
    permit: Permit<can::IssueJwt>,
    context: PageContext,
) -> Reply {
    let (to, jar) = (destination(&context)?, context.jar.clone());
    let jwt = web.identity.issue_browser_jwt(&permit).await?;
    let refresh = [(REFRESH, format!("0; url={to}"))];
    let mut response =
        (refresh, render(&GateSignInPage { context, to, has_entered: true })?).into_response();
    jar.set(&mut response, Cookie::Jwt, jwt.expose_secret());
    Ok(response)
}

/// Returns the URL to go back to. The URL is everything after `?to=`, because a proxy cannot
/// percent-encode it. Its host must be one that receives the JWT cookie, which prevents open
/// redirects.
fn destination(context: &PageContext) -> Result<Url> {
    let own: Url = format!("{}/account", context.registry).parse().map_err(Error::internal)?;
    let Some((_, raw_url)) = context.here.split_once("?to=") else { return Ok(own) };
    let url = Url::parse(raw_url)
        .or_else(|_| Url::parse(&percent_decode_str(raw_url).decode_utf8_lossy()));
    let is_allowed = |url: &Url| {
        let hosts = own.host_str().zip(url.host_str());
        ["https", own.scheme()].contains(&url.scheme())
            && !url.authority().contains('@')
            && hosts.is_some_and(|(own, host)| context.gate().shares_cookie(own, host))
    };
    url.ok().filter(is_allowed).ok_or_else(|| {
        Error::new(
            Code::Forbidden,
            "that address is not under this server's host name or gate.cookie_domain",
        )
    })
}
