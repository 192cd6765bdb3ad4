//! The pages of the private listener: the bootstrap form, and where to go after it.

use askama::Template;
use axum::extract::State;
use axum::http::StatusCode;
use axum::http::header::{CONTENT_SECURITY_POLICY, CONTENT_TYPE};
use axum::response::{Html, IntoResponse, Redirect, Response};
use secrecy::SecretString;
use serde::Deserialize;
use utoipa::ToSchema;

use crate::audit::Action;
use crate::error::{Code, Error, Result};
use crate::http::Web;
use crate::http::body::FormBody;
use crate::http::dialect::set_body;
use crate::http::reply::Reply;
use crate::http::route::{Accepts, RateClass, Route};

const POLICY: &str = "default-src 'none'; style-src 'self'; img-src 'self'; form-action 'self'; \
                      base-uri 'none'; frame-ancestors 'none'";

pub fn routes() -> Vec<Route> {
    let asset = |path, media_type: &'static str, content: &'static str| {
        Route::get(path, async move || ([(CONTENT_TYPE, media_type)], content))
            .open_to_all("A file that the pages use")
    };
    vec![
        Route::get("/admin", home).open_to_all("The bootstrap form, or else where to go next"),
        Route::get("/admin/", async || Redirect::to("/admin"))
            .open_to_all("Leads to /admin")
            .status(303),
        Route::get("/admin/bootstrap", home).open_to_all("The same as /admin"),
        Route::post("/admin/bootstrap", bootstrap)
            .does(Action::Bootstrap, "Create the first admin, once")
            .accepts(Accepts::Nothing)
            .rate(RateClass::SignIn)
            .form::<BootstrapForm>()
            .status(303),
        asset(
            "/admin/static/purser.css",
            "text/css; charset=utf-8",
            include_str!("../../../static/purser.css"),
        ),
        asset("/admin/static/icon.svg", "image/svg+xml", include_str!("../../../static/icon.svg")),
    ]
}

#[derive(Deserialize, ToSchema)]
struct BootstrapForm {
    #[schema(value_type = String, format = Password)]
    bootstrap_secret: SecretString,
    username: String,
    #[schema(value_type = String, format = Password)]
    password: SecretString,
}

#[derive(Template)]
#[template(path = "bootstrap.html")]
struct BootstrapPage<'a> {
    username: &'a str,
    problem: Option<&'a str>,
}

#[derive(Template)]
#[template(path = "home.html")]
struct HomePage;

#[derive(Template)]
#[template(path = "failure.html")]
struct FailurePage<'a> {
    title: &'a str,
    message: &'a str,
}

async fn home(State(web): State<Web>) -> Reply {
    match web.hold.is_founded().await? {
        true => render(&HomePage),
        false => render(&BootstrapPage { username: "", problem: None }),
    }
}

async fn bootstrap(State(web): State<Web>, FormBody(form): FormBody<BootstrapForm>) -> Reply {
    let founded = async {
        let permit = web.hold.authorize_bootstrap(&form.bootstrap_secret).await?;
        web.hold.found(&permit, form.username.parse()?, form.password).await
    };
    match founded.await {
        Ok(_) => Ok(Redirect::to("/admin").into_response()),
        Err(error)
            if matches!(
                error.code(),
                Code::Forbidden | Code::InvalidRequest | Code::UsernameTaken
            ) =>
        {
            let problem = error.denial().map_or(error.message(), |denial| denial.rule.reason());
            let again =
                render(&BootstrapPage { username: &form.username, problem: Some(problem) })?;
            let mut response = error.into_response();
            set_body(&mut response, again);
            Ok(response)
        }
        Err(error) => Err(error),
    }
}

pub fn failure(status: StatusCode, message: &str) -> Response {
    let page = FailurePage { title: status.canonical_reason().unwrap_or("Failed"), message };
    render(&page).unwrap_or_else(|_| message.to_owned().into_response())
}

fn render(page: &impl Template) -> Result<Response> {
    let html = page.render().map_err(Error::internal)?;
    Ok(([(CONTENT_SECURITY_POLICY, POLICY)], Html(html)).into_response())
}
