//! Calls to a Purser server.

use std::fmt;
use std::time::Duration;

use reqwest::{Method, RequestBuilder, Response};
use secrecy::{ExposeSecret, SecretString};
use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::error::{During, Error, Result};
use crate::platform::config::Origin;

/// For a connection, a small exchange, or the next piece of a large one.
pub const PATIENCE: Duration = Duration::from_secs(30);

#[derive(Clone)]
pub struct Api {
    pub server: Origin,
    http: reqwest::Client,
    /// Tried in order, for as long as the server says that one is not enough.
    credentials: Vec<SecretString>,
}

/// Why a call failed. The status is `None` if there was no answer.
#[derive(Debug)]
pub struct Refusal {
    pub status: Option<u16>,
    pub code: String,
    message: String,
}

impl Refusal {
    /// Whether the same call may well work later. Only Purser's own refusals are final: what has
    /// no code comes from something in between, such as a proxy or a captive portal.
    pub fn is_passing(&self) -> bool {
        self.code.is_empty() || matches!(self.status, Some(408 | 429 | 500..))
    }

    pub(super) fn unanswered(error: reqwest::Error) -> Self {
        // The URL may be a viewer link.
        let error = error.without_url();
        let causes =
            std::iter::successors(Some(&error as &dyn std::error::Error), |it| it.source());
        let cause = causes.last().map(ToString::to_string).unwrap_or_default();
        Self::garbled(format!("cannot reach the server: {cause}"))
    }

    pub(super) fn garbled(message: impl Into<String>) -> Self {
        Self { status: None, code: String::new(), message: message.into() }
    }

    async fn of(response: Response) -> Self {
        let status = response.status();
        let body: Value = parse(response).await.unwrap_or_default();
        let text = |pointer| {
            body.pointer(pointer)
                .and_then(Value::as_str)
                .map(|it| it.replace(char::is_control, " "))
        };
        let is_oauth = body.get("error_description").is_some();
        Self {
            status: Some(status.as_u16()),
            // The second of each is OAuth's form.
            code: text("/error/code").or(text("/error").filter(|_| is_oauth)).unwrap_or_default(),
            message: text("/error/message").or(text("/error_description")).unwrap_or_else(|| {
                match status.as_u16() {
                    413 => "a proxy before the server refuses requests of this size".to_owned(),
                    _ => format!("the server answered {status}"),
                }
            }),
        }
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.code.as_str() {
            "invalid_token" | "authentication_required" => {
                f.write_str("you are not signed in, or no longer; run `purser login`")
            }
            _ => f.write_str(&self.message),
        }
    }
}

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Self {
        Self::setup(refusal.to_string())
    }
}

impl Api {
    pub fn new(server: Origin) -> Result<Self> {
        let mut http = reqwest::Client::builder()
            .user_agent(concat!("purser/", env!("CARGO_PKG_VERSION")))
            .connect_timeout(PATIENCE)
            .redirect(reqwest::redirect::Policy::none());
        if !server.is_secure() {
            // Plain HTTP must work on a machine that has no certificates at all.
            http = http.tls_certs_only([]);
        }
        Ok(Self { server, http: http.build().during("set up TLS")?, credentials: Vec::new() })
    }

    pub fn with(&self, credentials: impl IntoIterator<Item = SecretString>) -> Self {
        Self { credentials: credentials.into_iter().collect(), ..self.clone() }
    }

    /// A successful response, whose body is still to be read.
    pub(super) async fn send(
        &self,
        path: &str,
        request: impl Fn(&reqwest::Client, String) -> RequestBuilder,
    ) -> Result<Response, Refusal> {
        let mut credentials = self.credentials.iter();
        loop {
            let mut request = request(&self.http, format!("{}{path}", self.server));
            if let Some(secret) = credentials.next() {
                request = request.bearer_auth(secret.expose_secret());
            }
            let response = request.send().await.map_err(Refusal::unanswered)?;
            match response.status().as_u16() {
                200..300 => return Ok(response),
                401 | 404 if credentials.len() > 0 => {}
                _ => return Err(Refusal::of(response).await),
            }
        }
    }

    pub async fn get<T: DeserializeOwned>(&self, path: &str) -> Result<T, Refusal> {
        parse(self.send(path, |http, url| http.get(url).timeout(PATIENCE)).await?).await
    }

    pub async fn post<T: DeserializeOwned>(&self, path: &str, body: Value) -> Result<T, Refusal> {
        self.write(Method::POST, path, body).await
    }

    pub(super) async fn write<T: DeserializeOwned>(
        &self,
        method: Method,
        path: &str,
        body: Value,
    ) -> Result<T, Refusal> {
        let request = |http: &reqwest::Client, url| {
            http.request(method.clone(), url)
                .header("content-type", "application/json")
                .body(body.to_string())
                .timeout(PATIENCE)
        };
        parse(self.send(path, request).await?).await
    }

    /// For a reply of the form `{"<name>": T}`.
    pub async fn post_for<T: DeserializeOwned>(
        &self,
        name: &str,
        path: &str,
        body: Value,
    ) -> Result<T, Refusal> {
        field(&mut self.post(path, body).await?, name)
    }

    pub async fn delete(&self, path: &str) -> Result<(), Refusal> {
        self.send(path, |http, url| http.delete(url).timeout(PATIENCE)).await.map(drop)
    }

    /// Every page of a list.
    pub async fn list<T: DeserializeOwned>(
        &self,
        plural: &str,
        path: &str,
    ) -> Result<Vec<T>, Refusal> {
        let (mut items, mut query) = (Vec::new(), String::new());
        loop {
            let mut page = self.get(&format!("{path}?limit=1000{query}")).await?;
            items.extend(field::<Vec<T>>(&mut page, plural)?);
            match field::<Option<String>>(&mut page, "next_cursor")? {
                Some(cursor) => query = format!("&cursor={cursor}"),
                None => return Ok(items),
            }
        }
    }
}

pub(super) async fn parse<T: DeserializeOwned>(response: Response) -> Result<T, Refusal> {
    let body = response.bytes().await.map_err(Refusal::unanswered)?;
    serde_json::from_slice(&body).map_err(|_| not_purser())
}

fn field<T: DeserializeOwned>(reply: &mut Value, name: &str) -> Result<T, Refusal> {
    serde_json::from_value(reply.get_mut(name).map(Value::take).unwrap_or_default())
        .map_err(|_| not_purser())
}

fn not_purser() -> Refusal {
    Refusal::garbled("the answer is not one that Purser gives; is that the right server?")
}
