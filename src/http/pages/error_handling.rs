//! Error handling for pages. An error becomes a redirect to the sign-in or second-factor page, the
//! submitted form with the error shown on it, or else an error page.

use askama::Template;
use axum::Router;
use axum::body::Body;
use axum::extract::Request;
use axum::http::header::CONTENT_TYPE;
use axum::http::request::Parts;
use axum::http::{Method, StatusCode};
use axum::response::{IntoResponse, Redirect, Response};
use tower::ServiceExt;

use super::fields::BACK;
use super::typed_form::TypedForm;
use super::{PageContext, wording};
use crate::error::{Code, Error, Result};
use crate::http::pages::html::render;
use crate::http::pipeline::Web;
use crate::http::pipeline::cookies::{Cookie, Jar};
use crate::http::pipeline::errors::{Failure, public_message, set_body};
use crate::http::pipeline::fields::Fields;
use crate::http::pipeline::guard::Caller;
use crate::platform::audit::Action;
use crate::policy::Actor;

#[derive(Template)]
#[template(path = "pages/failure.html")]
struct FailurePage {
    context: PageContext,
    title: &'static str,
    message: String,
    /// Whether signing in might reveal the page.
    offers_sign_in: bool,
}

pub async fn serve(web: &Web, router: Router, request: Request, request_id: &str) -> Response {
    let (head, body) = request.into_parts();
    let Ok(mut response) = router.clone().oneshot(Request::from_parts(head.clone(), body)).await;
    match response.extensions().get().cloned() {
        Some(_) if response.headers().contains_key(CONTENT_TYPE) => {}
        Some(Failure(error)) => {
            let message = public_message(&error, request_id);
            // If rendering the error fails too, the edge responds with the error as JSON.
            render_error(web, router, head, &error, message, &mut response).await.ok();
        }
        None => {
            let jar = Jar::of(web, &head);
            let is_page = response.extensions().get().is_some_and(|it: &Caller| it.route.is_page);
            let page = head.uri.path_and_query().map_or("", |it| it.as_str());
            let shown = [
                (Cookie::Notice, jar.get(Cookie::Notice).is_some()),
                (Cookie::Draft, TypedForm::is_saved_for(&jar, page)),
            ];
            for (cookie, is_shown) in shown {
                if is_shown
                    && is_page
                    && head.method.is_safe()
                    && response.status() == StatusCode::OK
                {
                    jar.set(&mut response, cookie, "");
                }
            }
        }
    }
    response
}

async fn render_error(
    web: &Web,
    router: Router,
    head: Parts,
    error: &Error,
    message: String,
    response: &mut Response,
) -> Result<()> {
    let caller = response.extensions().get::<Caller>().cloned();
    let is_unknown_route = caller.is_none() && error.code() == Code::NotFound;
    let message =
        if is_unknown_route { "no page has this address; check the link".into() } else { message };
    let is_sign_out = caller.as_ref().is_some_and(|it| it.route.action == Some(Action::SignOut));
    let (actor, form) = caller.map_or((Actor::Anonymous, None), |it| (it.actor, it.form));
    let context = PageContext::new(web, &head, actor, form.as_deref()).await?;
    let action = head.uri.path().to_owned();
    let typed = |fields: &Fields, problem| TypedForm { action, fields: fields.clone(), problem };

    let required_page = match error.code() {
        Code::AuthenticationRequired | Code::InvalidToken => Some("/sign-in"),
        Code::SetupRequired | Code::VerificationRequired | Code::StepUpRequired => {
            Some("/second-factor")
        }
        _ => None,
    };
    if let Some(page) = required_page {
        let to = context.url_returning_to(page, &context.here);
        let redirect = match form {
            Some(fields) if context.actor.principal().is_some() => {
                let mut redirect = context
                    .done_at(&to, "Nothing was changed yet. Confirm that it is you first.")?;
                if fields.get(BACK).is_some() {
                    typed(&fields, None)
                        .save(web, &context.jar, &context.actor, &context.here, &mut redirect)
                        .await?;
                }
                redirect
            }
            _ if head.method.is_safe() => Redirect::to(&to).into_response(),
            _ if is_sign_out => context.done_at(&to, "You are signed out.")?,
            _ => context.done_at(&to, "You are not signed in any more. Sign in to go on.")?,
        };
        *response.status_mut() = redirect.status();
        set_body(response, redirect);
        return Ok(());
    }

    // For a denial, show only the rule's reason. The rule's name means nothing to a user.
    let denial = error.denial().filter(|_| error.code() == Code::Forbidden);
    let message = wording::plain(denial.map_or(&message, |denial| denial.rule.reason()));
    let submitted = match context.here.split_once('?') {
        // Treat an invalid search as a rejected form, whose page is the path without the query.
        Some((path, query)) if head.method.is_safe() && error.code().status() == 400 => {
            Some((path, Fields::parse(query.as_bytes()).into()))
        }
        _ => {
            form.filter(|fields| fields.get(BACK).is_some()).map(|fields| (&*context.here, fields))
        }
    };
    if let Some((page, fields)) = submitted {
        let mut page_request = Request::from_parts(head, Body::empty());
        (*page_request.method_mut(), *page_request.uri_mut()) =
            (Method::GET, page.parse().map_err(Error::internal)?);
        page_request.extensions_mut().insert(typed(&fields, Some(message.clone())));
        let Ok(page) = router.oneshot(page_request).await;
        if page.status() == StatusCode::OK {
            set_body(response, page);
            return Ok(());
        }
    }
    let title = match response.status().as_u16() {
        403 => "That is not allowed",
        404 => "There is nothing here",
        429 => "Too much at once",
        500.. => "Something went wrong",
        _ => "That did not work",
    };
    let offers_sign_in =
        error.code() == Error::unknown_repository().code() && context.actor.principal().is_none();
    set_body(response, render(&FailurePage { context, title, message, offers_sign_in })?);
    Ok(())
}
