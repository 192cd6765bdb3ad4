//! The form that creates the first admin. Another site cannot forge the bootstrap secret, so the
//! form needs no cookie or CSRF token, and works from `curl`.

use askama::Template;
use axum::extract::State;
use axum::http::HeaderMap;
use axum::response::{IntoResponse, Redirect};
use secrecy::SecretString;
use serde::Deserialize;
use utoipa::ToSchema;

use crate::error::Code;
use crate::http::pages::html::render;
use crate::http::pages::{PageContext, sign_in};
use crate::http::pipeline::Web;
use crate::http::pipeline::body::FormBody;
use crate::http::pipeline::errors::set_body;
use crate::http::pipeline::extract::InBrowser;
use crate::http::pipeline::guard::Caller;
use crate::http::pipeline::reply::Reply;
use crate::http::pipeline::route::{Accepts, RateClass, Route, StepUp};
use crate::platform::audit::Action;
use crate::services::identity::Login;

pub fn routes() -> Vec<Route> {
    vec![
        Route::page("/admin/bootstrap", async || Redirect::to("/admin"))
            .accepts(Accepts::Nothing)
            .status(303),
        Route::post("/admin/bootstrap", bootstrap, StepUp::NotRequired)
            .does(Action::Bootstrap, "Create the first admin, once")
            .accepts(Accepts::Nothing)
            .rate(RateClass::SignIn)
            .form::<BootstrapForm>()
            .status(303),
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
#[template(path = "dashboard/bootstrap.html")]
pub struct BootstrapPage<'a> {
    pub context: PageContext,
    pub username: &'a str,
    pub problem: Option<&'a str>,
}

async fn bootstrap(
    State(web): State<Web>,
    context: PageContext,
    caller: Caller,
    headers: HeaderMap,
    InBrowser(origin): InBrowser,
    FormBody(BootstrapForm { bootstrap_secret, username, password }): FormBody<BootstrapForm>,
) -> Reply {
    let create_admin = async {
        let permit = web.hold.authorize_bootstrap(&bootstrap_secret).await?;
        web.hold.bootstrap(&permit, username.parse()?, password.clone()).await
    };
    match create_admin.await {
        // Sign a browser in, so that it continues to second-factor enrolment. A script does not
        // need a session.
        Ok(_) if headers.get("sec-fetch-site").is_some_and(|site| site == "same-origin") => {
            let login = Login { username, password };
            sign_in::finish(&context, &web.identity.sign_in(login, caller.address, origin).await?)
        }
        Ok(_) => Ok(Redirect::to("/admin").into_response()),
        Err(error)
            if matches!(
                error.code(),
                Code::Forbidden | Code::InvalidRequest | Code::UsernameTaken
            ) =>
        {
            let problem = error.denial().map_or(error.message(), |denial| denial.rule.reason());
            let page =
                render(&BootstrapPage { context, username: &username, problem: Some(problem) })?;
            let mut response = error.into_response();
            set_body(&mut response, page);
            Ok(response)
        }
        Err(error) => Err(error),
    }
}
