//! The HTTP client for a Purser server's API.

use std::fmt;
use std::path::Path;
use std::time::Duration;

use reqwest::{Method, RequestBuilder, Response, StatusCode};
use secrecy::{ExposeSecret, SecretString};
use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::error::{During, Error, Result};
use crate::platform::config::{Origin, read_authorities};
use crate::types::DEVICE_HEADER;

/// The time allowed for connecting, for a small request, or for the next piece of a download.
pub const REQUEST_TIMEOUT: Duration = Duration::from_secs(30);
/// Verifying the audit log or applying a large file can take minutes.
const MANAGEMENT_TIMEOUT: Duration = Duration::from_mins(30);

#[derive(Clone)]
pub struct Api {
    pub server: Origin,
    http: reqwest::Client,
    /// Bearer tokens, tried in order. A 401 or 404 moves on to the next token.
    credentials: Vec<SecretString>,
    device_key: Option<String>,
}

/// A failed API call. `status` is `None` if there was no usable response.
#[derive(Debug)]
pub struct ApiError {
    pub status: Option<u16>,
    pub code: String,
    pub message: String,
}

impl ApiError {
    /// Whether a retry may succeed. Only Purser's own errors can be permanent. An error without a
    /// code comes from the network or an intermediary, such as a proxy or a captive portal.
    pub fn is_transient(&self) -> bool {
        self.code.is_empty() || matches!(self.status, Some(408 | 429 | 500..))
    }

    pub(super) fn network(error: reqwest::Error) -> Self {
        // Keep the URL out of the message, because a viewer link's URL is a secret.
        let error = error.without_url();
        let causes =
            std::iter::successors(Some(&error as &dyn std::error::Error), |it| it.source());
        let cause = causes.last().map(ToString::to_string).unwrap_or_default();
        Self::without_status(format!("cannot reach the server: {cause}"))
    }

    pub(super) fn without_status(message: impl Into<String>) -> Self {
        Self { status: None, code: String::new(), message: message.into() }
    }

    async fn from_response(response: Response) -> Self {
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
            // Try Purser's error format first, then OAuth's.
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

impl fmt::Display for ApiError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.code.as_str() {
            "invalid_token" | "authentication_required" => {
                f.write_str("you are not signed in, or no longer; run `purser login`")
            }
            _ => f.write_str(&self.message),
        }
    }
}

impl From<ApiError> for Error {
    fn from(error: ApiError) -> Self {
        Self::setup(error.to_string())
    }
}

impl Api {
    /// `ca_file` has certificate authorities to trust, in place of the system's.
    pub fn new(server: Origin, ca_file: Option<&Path>) -> Result<Self> {
        let authorities = ca_file.map(read_authorities).transpose()?.unwrap_or_default();
        let builder = reqwest::Client::builder()
            .user_agent(concat!("purser/", env!("CARGO_PKG_VERSION")))
            .connect_timeout(REQUEST_TIMEOUT)
            .redirect(reqwest::redirect::Policy::none());
        let http = match server.is_secure() {
            true if ca_file.is_none() => builder,
            true => builder.tls_certs_only(authorities),
            // Plain HTTP must work on a machine that has no certificates at all.
            false => builder.tls_certs_only([]),
        };
        Ok(Self {
            server,
            http: http.build().during("set up TLS")?,
            credentials: Vec::new(),
            device_key: None,
        })
    }

    pub fn with(&self, credentials: impl IntoIterator<Item = SecretString>) -> Self {
        Self { credentials: credentials.into_iter().collect(), ..self.clone() }
    }

    /// Returns a client for another listener of the same server, with the same credentials.
    pub fn at(&self, server: Origin, ca_file: Option<&Path>) -> Result<Self> {
        Ok(Self::new(server, ca_file)?.with(self.credentials.clone()))
    }

    pub fn has_credential(&self) -> bool {
        !self.credentials.is_empty()
    }

    /// Returns an anonymous client whose sign-ins the server attributes to one device.
    pub fn for_signing_in(&self, device_key: String) -> Self {
        Self { device_key: Some(device_key), ..self.with([]) }
    }

    /// Sends a request, and returns a successful response with its body unread.
    pub(super) async fn send(
        &self,
        path: &str,
        request: impl Fn(&reqwest::Client, String) -> RequestBuilder,
    ) -> Result<Response, ApiError> {
        let mut credentials = self.credentials.iter();
        loop {
            let mut request = request(&self.http, format!("{}{path}", self.server));
            if let Some(secret) = credentials.next() {
                request = request.bearer_auth(secret.expose_secret());
            }
            if let Some(key) = &self.device_key {
                request = request.header(DEVICE_HEADER, key);
            }
            let response = request.send().await.map_err(ApiError::network)?;
            match response.status().as_u16() {
                200..300 => return Ok(response),
                401 | 404 if credentials.len() > 0 => {}
                _ => return Err(ApiError::from_response(response).await),
            }
        }
    }

    pub async fn get<T: DeserializeOwned>(&self, path: &str) -> Result<T, ApiError> {
        parse(self.send(path, |http, url| http.get(url).timeout(REQUEST_TIMEOUT)).await?).await
    }

    pub async fn post<T: DeserializeOwned>(&self, path: &str, body: Value) -> Result<T, ApiError> {
        self.write(Method::POST, path, body).await
    }

    pub(super) async fn write<T: DeserializeOwned>(
        &self,
        method: Method,
        path: &str,
        body: Value,
    ) -> Result<T, ApiError> {
        let request = |http: &reqwest::Client, url| {
            http.request(method.clone(), url)
                .header("content-type", "application/json")
                .body(body.to_string())
                .timeout(REQUEST_TIMEOUT)
        };
        parse(self.send(path, request).await?).await
    }

    /// Calls a management route. The reply is `null` if it has no body.
    pub async fn call(
        &self,
        method: Method,
        path: &str,
        body: Option<&Value>,
    ) -> Result<Value, ApiError> {
        let request = |http: &reqwest::Client, url| {
            let request = http.request(method.clone(), url).timeout(MANAGEMENT_TIMEOUT);
            match body {
                Some(body) => {
                    request.header("content-type", "application/json").body(body.to_string())
                }
                None => request,
            }
        };
        parse(self.send(path, request).await?).await
    }

    /// Posts `body`, and returns the `T` from a response of the form `{"<name>": T}`.
    pub async fn post_for<T: DeserializeOwned>(
        &self,
        name: &str,
        path: &str,
        body: Value,
    ) -> Result<T, ApiError> {
        field(&mut self.post(path, body).await?, name)
    }

    pub async fn delete(&self, path: &str) -> Result<(), ApiError> {
        self.send(path, |http, url| http.delete(url).timeout(REQUEST_TIMEOUT)).await.map(drop)
    }

    /// Fetches every page of a list. `plural` names the field that holds the items.
    pub async fn list<T: DeserializeOwned>(
        &self,
        plural: &str,
        path: &str,
    ) -> Result<Vec<T>, ApiError> {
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

pub(super) async fn parse<T: DeserializeOwned>(response: Response) -> Result<T, ApiError> {
    if response.status() == StatusCode::NO_CONTENT {
        return serde_json::from_value(Value::Null).map_err(|_| not_purser());
    }
    let body = response.bytes().await.map_err(ApiError::network)?;

    serde_json::from_slice(&body).map_err(|_| not_purser())
}

fn field<T: DeserializeOwned>(reply: &mut Value, name: &str) -> Result<T, ApiError> {
    serde_json::from_value(reply.get_mut(name).map(Value::take).unwrap_or_default())
        .map_err(|_| not_purser())
}

fn not_purser() -> ApiError {
    ApiError::without_status("the answer is not one that Purser gives; is that the right server?")
}
