//! Error handling for pages. An error becomes a redirect to the sign-in or second-factor page, the
//! submitted form with the error shown on it, or else an error page.

use std::sync::Arc;

use askama::Template;
use axum::Router;
use axum::body::Body;
use axum::extract::Request;
use axum::http::header::CONTENT_TYPE;
use axum::http::request::Parts;
use axum::http::{Method, StatusCode};
use axum::response::{IntoResponse, Redirect, Response};
use tower::ServiceExt;

use super::PageContext;
use super::context::RejectedForm;
use super::fields::BACK;
use crate::error::{Code, Error, Result};
use crate::http::pages::html::render;
use crate::http::pipeline::Web;
use crate::http::pipeline::cookies::{Cookie, Jar};
use crate::http::pipeline::errors::{Failure, public_message, set_body};
use crate::http::pipeline::fields::Fields;
use crate::http::pipeline::guard::Caller;
use crate::policy::Actor;

#[derive(Template)]
#[template(path = "pages/failure.html")]
struct FailurePage {
    context: PageContext,
    title: &'static str,
    message: String,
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
            if is_page && response.status() == StatusCode::OK && jar.get(Cookie::Notice).is_some() {
                jar.set(&mut response, Cookie::Notice, "");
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
    let (actor, form) = caller.map_or((Actor::Anonymous, None), |it| (it.actor, it.form));
    let context = PageContext::new(web, &head, actor, form.as_deref()).await?;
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
            Some(_) => context
                .done_at(&to, "Nothing was changed yet. Confirm that it is you, then try again.")?,
            None => Redirect::to(&to).into_response(),
        };
        *response.status_mut() = redirect.status();
        set_body(response, redirect);
        return Ok(());
    }

    // For a denial, show only the rule's reason. The rule's name means nothing to a user.
    let denial = error.denial().filter(|_| error.code() == Code::Forbidden);
    let message =
        denial.map_or(humanize_field_name(message), |denial| denial.rule.reason().to_owned());
    let submitted = match context.here.split_once('?') {
        // Treat an invalid search as a rejected form, whose page is the path without the query.
        Some((path, query)) if head.method.is_safe() && error.code().status() == 400 => {
            Some((path, Arc::new(Fields::parse(query.as_bytes()))))
        }
        _ => {
            form.filter(|fields| fields.get(BACK).is_some()).map(|fields| (&*context.here, fields))
        }
    };
    if let Some((page, fields)) = submitted {
        let mut page_request = Request::from_parts(head, Body::empty());
        (*page_request.method_mut(), *page_request.uri_mut()) =
            (Method::GET, page.parse().map_err(Error::internal)?);
        page_request.extensions_mut().insert(RejectedForm { message: message.clone(), fields });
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
    set_body(response, render(&FailurePage { context, title, message })?);
    Ok(())
}

/// Rewrites a leading API field name, such as `reason_code: ...`, as plain words, because forms do
/// not show API field names.
fn humanize_field_name(message: String) -> String {
    match message.split_once(": ") {
        Some((field, problem)) if field.bytes().all(|b| b.is_ascii_lowercase() || b == b'_') => {
            let words = field.split('_').filter(|word| !["id", "ids", "seconds"].contains(word));
            match words.collect::<Vec<_>>().join(" ") {
                name if name.is_empty() => message,
                name => format!("{name}: {problem}"),
            }
        }
        _ => message,
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_a_leading_field_name_is_reworded() {
        for (message, shown) in [
            ("reason_code: must be a_word", "reason code: must be a_word"),
            ("contact_ids: choose some", "contact: choose some"),
            ("id: is wrong", "id: is wrong"),
            ("the name my_app: it is taken", "the name my_app: it is taken"),
        ] {
            assert_eq!(super::humanize_field_name(message.into()), shown);
        }
    }
}
