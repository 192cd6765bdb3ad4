//! ATProto OAuth: sends the browser to the user's PDS, and handles the callback.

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
use crate::http::pipeline::route::{Accepts, Feature, RateClass, Route, StepUp};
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
            .does(Action::SignIn, "Handle the OAuth callback from a PDS")
            .accepts(Accepts::CookieOrNone)
            .status(303),
    ];
    Feature::Atproto.routes(routes.map(|route| route.rate(RateClass::SignIn)))
}

#[derive(Deserialize)]
struct HandleForm {
    handle: AtIdentifier,
}

#[derive(Template)]
#[template(path = "portal/leaving.html")]
struct RedirectPage {
    context: PageContext,
    url: Url,
}

#[derive(Template)]
#[template(path = "portal/turned_back.html")]
struct CallbackErrorPage<'a> {
    context: PageContext,
    message: &'a str,
}

async fn begin_sign_in(
    State(web): State<Web>,
    context: PageContext,
    Form(form): Form<HandleForm>,
) -> Reply {
    let visitor = context.jar.get(Cookie::Visitor).unwrap_or_default();
    let url = web.pds_client.begin_sign_in(&form.handle, visitor, context.next()).await?;
    redirect_to_pds(context, url)
}

async fn begin_link(
    State(web): State<Web>,
    permit: Permit<can::ActOnFreshProof>,
    context: PageContext,
    Form(form): Form<HandleForm>,
) -> Reply {
    redirect_to_pds(context, web.pds_client.begin_link(&permit, &form.handle).await?)
}

/// Sends the browser to the PDS with a `Refresh` header, because the content policy's `form-action
/// 'self'` would block a redirect.
fn redirect_to_pds(context: PageContext, url: Url) -> Reply {
    Ok(([(REFRESH, format!("0; url={url}"))], render(&RedirectPage { context, url })?)
        .into_response())
}

async fn callback(
    State(web): State<Web>,
    mut context: PageContext,
    uri: Uri,
    headers: HeaderMap,
    InBrowser(origin): InBrowser,
) -> Reply {
    // The callback URL contains an authorization code, which must stay out of the page and the
    // browser's history.
    context.here = context.root().to_owned();
    match finish_login(&web, &context, &uri, origin).await {
        Ok(Some(Return::SignedIn { signed_in, next })) => {
            sign_in::finish_at(&context, &signed_in, &next)
        }
        Ok(Some(Return::Linked(account))) => {
            let name = account.handle.as_deref().or(account.did.as_deref()).unwrap_or_default();
            context.done_at("/account/atproto", format!("{name} is linked to this account."))
        }
        Ok(None) => {
            // A loopback OAuth client's callback must be on 127.0.0.1, but the cookies were set for
            // `localhost`. Redirect there so that the browser sends them.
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
            render_callback_error(context, Error::new(Code::OAuthStateInvalid, message))
        }
        Err(error) if matches!(error.code(), Code::Internal | Code::Unavailable) => Err(error),
        Err(error) => render_callback_error(context, error),
    }
}

async fn finish_login(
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

fn render_callback_error(context: PageContext, error: Error) -> Reply {
    let message = error.denial().map_or(error.message(), |denial| denial.rule.reason());
    let page = render(&CallbackErrorPage { context, message })?;
    // Copy the error without its denial. The service has already audited the denial along with the
    // user it concerned.
    let mut response = error.repeated().into_response();
    set_body(&mut response, page);
    Ok(response)
}
