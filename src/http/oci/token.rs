//! The registry's ping route (`/v2/`), and the token endpoint that its challenge points to.

use axum::Extension;
use axum::extract::{RawQuery, State};
use axum::http::HeaderMap;
use axum::http::header::USER_AGENT;
use data_encoding::BASE64;
use secrecy::SecretString;
use serde::Deserialize;
use utoipa::{IntoParams, ToSchema};

use crate::error::{Code, Error, Result};
use crate::http::pipeline::Web;
use crate::http::pipeline::body::Whole;
use crate::http::pipeline::credentials::{by_certificate, credential};
use crate::http::pipeline::extract::parse_pairs;
use crate::http::pipeline::peer::Client;
use crate::http::pipeline::reply::{Reply, ok};
use crate::http::pipeline::route::{Accepts, RateClass, Route, StepUp};
use crate::platform::audit::Action;
use crate::policy::Actor;
use crate::services::identity::{RegistryLogin, RegistryToken};

pub const PATH: &str = "/auth/token";

pub fn routes() -> Vec<Route> {
    vec![
        // A ping without a token always gets 401, because Docker never sends credentials after a
        // 200 here.
        Route::get("/v2/", async || ok(serde_json::json!({})))
            .does(Action::RegistryPing, "Check a registry token, or discover the token endpoint")
            .accepts(Accepts::RegistryToken),
        Route::get(PATH, by_header)
            .does(Action::RegistrySignIn, "Get a registry token, anonymously or with Basic auth")
            .accepts(Accepts::Nothing)
            .query::<Scopes>()
            .reply::<RegistryToken>(),
        Route::post(PATH, by_form, StepUp::NotRequired)
            .does(Action::RegistrySignIn, "Get a registry token with an OAuth 2 form")
            .accepts(Accepts::Nothing)
            .rate(RateClass::Read)
            .form::<TokenForm>()
            .reply::<RegistryToken>(),
    ]
}

#[derive(IntoParams)]
#[into_params(parameter_in = Query)]
struct Scopes {
    /// The access requested, such as `repository:alice/app:pull,push`. For several scopes, repeat
    /// the parameter or separate them with spaces.
    #[param(required = false)]
    scope: Vec<String>,
}

impl Scopes {
    fn of(pairs: &[u8]) -> Self {
        let scopes = form_urlencoded::parse(pairs).filter(|(key, _)| key == "scope");
        Self { scope: scopes.map(|(_, scope)| scope.into_owned()).collect() }
    }
}

/// An OAuth 2 token request. It also accepts `scope`, in the same format as `GET /auth/token`.
#[derive(Deserialize, ToSchema)]
struct TokenForm {
    /// `password` or `refresh_token`.
    grant_type: String,
    username: Option<String>,
    #[schema(value_type = Option<String>, format = Password)]
    password: Option<SecretString>,
    /// An access token, for the `refresh_token` grant.
    #[schema(value_type = Option<String>, format = Password)]
    refresh_token: Option<SecretString>,
}

async fn by_header(
    State(web): State<Web>,
    Extension(client): Extension<Client>,
    headers: HeaderMap,
    RawQuery(query): RawQuery,
) -> Reply {
    let login = credential(&headers, "Basic")?.map(basic).transpose()?;
    let mut requested = Scopes::of(query.unwrap_or_default().as_bytes());
    // oras-py keeps its first token despite later 401s, and starts a push by requesting only pull
    // access. So grant it every action that its credential allows in the repository.
    if headers.get(USER_AGENT).is_some_and(|agent| agent == "oras-py") {
        requested.scope.iter_mut().for_each(|scope| scope.push_str(",*"));
    }
    issue(&web, &client, login, requested).await
}

async fn by_form(
    State(web): State<Web>,
    Extension(client): Extension<Client>,
    Whole(body): Whole,
) -> Reply {
    let form: TokenForm = parse_pairs(&body)?;
    let (username, secret) =
        match (&*form.grant_type, form.username, form.password, form.refresh_token) {
            ("password", Some(username), Some(password), _) => (Some(username), password),
            ("refresh_token", _, _, Some(token)) => (None, token),
            _ => {
                return Err(Error::invalid(
                    "give grant_type=password with username and password, \
                 or grant_type=refresh_token with an access token as refresh_token",
                ));
            }
        };
    issue(&web, &client, Some(RegistryLogin { username, secret }), Scopes::of(&body)).await
}

async fn issue(
    web: &Web,
    client: &Client,
    login: Option<RegistryLogin>,
    requested: Scopes,
) -> Reply {
    if login.as_ref().is_some_and(RegistryLogin::is_password) {
        web.limiter().admit_registry_password(client.address)?;
    }
    let actor = match login {
        Some(login) => web.identity.registry_sign_in(login, client.address).await?,
        None => by_certificate(web, Some(client)).await?.unwrap_or(Actor::Anonymous),
    };
    ok(web.registry.issue_token(&actor, &requested.scope).await?)
}

fn basic(encoded: &str) -> Result<RegistryLogin> {
    let decode = || {
        let pair = String::from_utf8(BASE64.decode(encoded.as_bytes()).ok()?).ok()?;
        let (username, secret) = pair.split_once(':')?;
        Some(RegistryLogin { username: Some(username.to_owned()), secret: secret.into() })
    };
    decode().ok_or_else(|| Error::new(Code::InvalidToken, "Basic takes username:secret in base 64"))
}
