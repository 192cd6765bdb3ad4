//! Sending a browser to its person's own server, and receiving it back.

use askama::Template;
use axum::extract::State;
use axum::http::header::{HOST, REFRESH};
use axum::http::{HeaderMap, Uri};
use axum::response::{IntoResponse, Redirect};
use serde::Deserialize;
use url::Url;

use crate::error::{Code, Error, Result};
use crate::http::pages::html::render;
use crate::http::pages::{Form, PageContext, sign_in};
use crate::http::pipeline::Web;
use crate::http::pipeline::cookies::Cookie;
use crate::http::pipeline::errors::set_body;
use crate::http::pipeline::extract::{InBrowser, parse_pairs};
use crate::http::pipeline::reply::Reply;
use crate::http::pipeline::route::{Accepts, RateClass, Route, StepUp};
use crate::platform::audit::Action;
use crate::policy::{Permit, can};
use crate::protocol::atproto::oauth::CALLBACK_PATH;
use crate::services::identity::SessionOrigin;
use crate::services::pds_client::{CallbackRequest, Return};
use crate::types::AtIdentifier;

pub fn routes() -> Vec<Route> {
    let routes = [
        Route::submit("/account/sign-in/atproto", begin_sign_in, StepUp::NotRequired)
            .does(Action::SignIn, "Sign in with a handle")
            .accepts(Accepts::CookieOrNone)
            .status(200),
        Route::submit("/account/atproto/link", begin_link, StepUp::NotRequired)
            .does(Action::DidLink, "Link a handle")
            .status(200),
        Route::page(CALLBACK_PATH, callback)
            .does(Action::SignIn, "Come back from a PDS")
            .accepts(Accepts::CookieOrNone)
            .status(303),
    ];
    routes.map(|route| route.rate(RateClass::SignIn).needs_atproto()).into()
}

#[derive(Deserialize)]
struct Who {
    handle: AtIdentifier,
}

#[derive(Template)]
#[template(path = "portal/leaving.html")]
struct LeavingPage {
    context: PageContext,
    url: Url,
}

#[derive(Template)]
#[template(path = "portal/turned_back.html")]
struct TurnedBackPage<'a> {
    context: PageContext,
    message: &'a str,
}

async fn begin_sign_in(
    State(web): State<Web>,
    context: PageContext,
    Form(who): Form<Who>,
) -> Reply {
    let visitor = context.jar.get(Cookie::Visitor).unwrap_or_default();
    let url = web.pds_client.begin_sign_in(&who.handle, visitor, context.next()).await?;
    leave(context, url)
}

async fn begin_link(
    State(web): State<Web>,
    permit: Permit<can::ActOnFreshProof>,
    context: PageContext,
    Form(who): Form<Who>,
) -> Reply {
    leave(context, web.pds_client.begin_link(&permit, &who.handle).await?)
}

/// By a page that leads on, since `form-action 'self'` would stop a redirect.
fn leave(context: PageContext, url: Url) -> Reply {
    Ok(([(REFRESH, format!("0; url={url}"))], render(&LeavingPage { context, url })?)
        .into_response())
}

async fn callback(
    State(web): State<Web>,
    mut context: PageContext,
    uri: Uri,
    headers: HeaderMap,
    InBrowser(origin): InBrowser,
) -> Reply {
    // The address holds a code, which is not to stay in the page or in the browser's history.
    context.here = context.root().to_owned();
    match come_back(&web, &context, &uri, origin).await {
        Ok(Some(Return::SignedIn { signed_in, next })) => {
            sign_in::enter_at(&context, &signed_in, &next)
        }
        Ok(Some(Return::Linked(account))) => {
            let name = account.handle.as_deref().or(account.did.as_deref()).unwrap_or_default();
            context.done_at("/account/atproto", format!("{name} is linked to this account."))
        }
        Ok(None) => {
            // A loopback client must be sent back to 127.0.0.1, and its cookies are under `localhost`.
            let origin = web.settings().public_origin();
            let alias = origin.authority().replacen("localhost", "127.0.0.1", 1);
            if origin.is_loopback()
                && alias != origin.authority()
                && headers.get(HOST).is_some_and(|host| *host == alias)
            {
                return Ok(Redirect::to(&format!(
                    "{origin}{CALLBACK_PATH}?{}",
                    uri.query().unwrap_or_default()
                ))
                .into_response());
            }
            let message = "this sign-in was not begun in this browser, was used already, or took over ten minutes";
            turn_back(context, Error::new(Code::OAuthStateInvalid, message))
        }
        Err(error) if matches!(error.code(), Code::Internal | Code::Unavailable) => Err(error),
        Err(error) => turn_back(context, error),
    }
}

async fn come_back(
    web: &Web,
    context: &PageContext,
    uri: &Uri,
    origin: SessionOrigin,
) -> Result<Option<Return>> {
    let callback_request = CallbackRequest {
        actor: &context.actor,
        visitor_cookie: context.jar.get(Cookie::Visitor).unwrap_or_default(),
        origin,
    };
    web.pds_client
        .finish(callback_request, parse_pairs(uri.query().unwrap_or_default().as_bytes())?)
        .await
}

fn turn_back(context: PageContext, error: Error) -> Reply {
    let message = error.denial().map_or(error.message(), |denial| denial.rule.reason());
    let page = render(&TurnedBackPage { context, message })?;
    // Without the denial, which the service has audited along with whom it was about.
    let mut response = error.repeated().into_response();
    set_body(&mut response, page);
    Ok(response)
}
