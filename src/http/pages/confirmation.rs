//! Asks before a form destroys something.

use std::ops::ControlFlow;

use askama::Template;
use axum::extract::{FromRequestParts, Request};
use axum::response::{IntoResponse, Response};

use super::PageContext;
use super::html::render;
use crate::http::pipeline::Web;
use crate::http::pipeline::fields::Fields;
use crate::http::pipeline::guard::Caller;
use crate::http::pipeline::route::Route;
use crate::http::pipeline::submissions::FORM_ID;

/// The field that the confirmation page adds to the form.
pub const CONFIRMED: &str = "confirmed";
/// The field that names what a lone button acts on.
pub const ABOUT: &str = "about";
/// The checkboxes of a table's rows.
const SELECTED: &str = "selected[]";
/// The fields that can say what a form acts on, in order of precedence. `only` is a button in a row.
const SUBJECTS: [&str; 3] = [ABOUT, "only", SELECTED];

#[derive(Template)]
#[template(path = "pages/confirmation.html")]
struct ConfirmationPage<'a> {
    context: PageContext,
    action: &'a str,
    effect: &'a str,
    subjects: Vec<&'a str>,
    target: &'a str,
    fields: &'a Fields,
}

impl Route {
    /// Shows a confirmation page before the handler runs. `action` is its question and its button, as in
    /// "Revoke this token". A form without a `form_id` came from a script and not a page, and is not asked.
    pub fn confirms(self, action: &'static str, effect: &'static str) -> Self {
        self.intercepted(move |request, web| ask(request, web, action, effect))
    }
}

async fn ask(
    request: Request,
    web: Web,
    action: &str,
    effect: &str,
) -> ControlFlow<Response, Request> {
    let form = request.extensions().get().and_then(|caller: &Caller| caller.form.clone());
    let Some(fields) = form.filter(|it| it.get(FORM_ID).is_some() && it.get(CONFIRMED).is_none())
    else {
        return ControlFlow::Continue(request);
    };
    let named = SUBJECTS.into_iter().find(|name| fields.get(name).is_some());
    if named.is_none() && fields.mentions(SELECTED) {
        // The handler says that nothing is selected.
        return ControlFlow::Continue(request);
    }
    let (mut parts, _) = request.into_parts();
    let page = PageContext::from_request_parts(&mut parts, &web).await.and_then(|context| {
        let (subjects, target) = (fields.all(named.unwrap_or(ABOUT)), parts.uri.path());
        let subjects = subjects.filter(|it| !(it.contains(' ') && action.ends_with(it))).collect();
        render(&ConfirmationPage { context, action, effect, subjects, target, fields: &fields })
    });
    ControlFlow::Break(page.into_response())
}
