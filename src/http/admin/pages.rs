//! The pages of the private listener: the bootstrap form, and where to go after it.

use askama::Template;
use axum::extract::State;
use axum::response::{IntoResponse, Redirect};
use secrecy::SecretString;
use serde::Deserialize;
use utoipa::ToSchema;

use crate::audit::Action;
use crate::error::Code;
use crate::http::Web;
use crate::http::body::FormBody;
use crate::http::dialect::set_body;
use crate::http::html::render;
use crate::http::reply::Reply;
use crate::http::route::{Accepts, RateClass, Route};

pub fn routes() -> Vec<Route> {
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
#[template(path = "admin/bootstrap.html")]
struct BootstrapPage<'a> {
    username: &'a str,
    problem: Option<&'a str>,
}

#[derive(Template)]
#[template(path = "admin/home.html")]
struct HomePage;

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
