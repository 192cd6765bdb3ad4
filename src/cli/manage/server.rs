//! Sends a management command's requests to the right listener, or to the installation on this machine.

use reqwest::Method;
use serde_json::Value;

use super::reply::Reply;
use crate::cli::host::Host;
use crate::cli::terminal::{Listing, say, to_json};
use crate::client::{Api, ApiError};
use crate::error::{Error, Result};
use crate::http::InProcess;
use crate::platform::clock::SystemClock;
use crate::types::{Page, PageRequest, Timestamp};

/// A route's path without its prefix, and the listeners that have the route.
#[derive(Clone)]
pub enum Path {
    Either(String),
    Private(String),
    Public(String),
}

impl Path {
    pub fn join(&self, rest: &str) -> Self {
        let mut joined = self.clone();
        let (Self::Either(path) | Self::Private(path) | Self::Public(path)) = &mut joined;
        path.push_str(rest);
        joined
    }

    /// Adds the query parameters that have a value.
    pub fn query<const N: usize>(&self, parameters: [(&str, Option<String>); N]) -> Self {
        let (Self::Either(path) | Self::Private(path) | Self::Public(path)) = self;
        let given = parameters.into_iter().filter_map(|(name, value)| Some((name, value?)));
        let query = form_urlencoded::Serializer::new(String::new()).extend_pairs(given).finish();
        self.join(&format!("{}{query}", if path.contains('?') { '&' } else { '?' }))
    }
}

pub struct Server<'a> {
    route: Route<'a>,
    pub json: bool,
}

enum Route<'a> {
    Host(&'a Host, InProcess),
    Remote { public: Option<Api>, private: Option<Api>, uses_token: bool },
}

impl<'a> Server<'a> {
    pub fn on_host(host: &'a Host, json: bool) -> Self {
        Self { route: Route::Host(host, InProcess::new(host.0.clone())), json }
    }

    /// `api` may be for either listener. Only the private one answers its health probe.
    pub async fn remote(
        api: Api,
        admin: Option<Api>,
        uses_token: bool,
        json: bool,
    ) -> Result<Self> {
        let (public, private) =
            match api.with([]).call(Method::GET, "/admin/health/live", None).await {
                Ok(_) => (None, Some(api)),
                Err(error) if error.status.is_some() => (Some(api), admin),
                Err(error) => return Err(error.into()),
            };
        Ok(Self { route: Route::Remote { public, private, uses_token }, json })
    }

    pub fn host(&self) -> Option<&Host> {
        match self.route {
            Route::Host(host, _) => Some(host),
            Route::Remote { .. } => None,
        }
    }

    pub fn host_only(&self) -> Result<&Host> {
        self.host().ok_or_else(|| {
            Error::setup("this works only on the server's own machine, without --server")
        })
    }

    pub fn has_public_listener(&self) -> bool {
        matches!(self.route, Route::Remote { public: Some(_), .. })
    }

    /// Says where the requests for a route of either listener go.
    pub fn describe(&self) -> String {
        match &self.route {
            Route::Host(host, _) => {
                format!("the installation in {}", host.context.settings.data_dir.display())
            }
            Route::Remote { public, private, .. } => private
                .as_ref()
                .or(public.as_ref())
                .map(|api| api.server.to_string())
                .unwrap_or_default(),
        }
    }

    pub fn now(&self) -> Timestamp {
        SystemClock::shared().now()
    }

    pub async fn call(&self, method: Method, path: &Path, body: Option<Value>) -> Result<Value> {
        let (public, private, uses_token) = match (&self.route, path) {
            (
                Route::Host(host, api),
                Path::Either(path) | Path::Private(path) | Path::Public(path),
            ) => {
                return host.call(api, method, &format!("/admin/api{path}"), body).await;
            }
            (Route::Remote { public, private, uses_token }, _) => (public, private, *uses_token),
        };
        let (api, path) = match (path, public, private) {
            (Path::Either(path) | Path::Private(path), _, Some(api)) => {
                (api, format!("/admin/api{path}"))
            }
            (Path::Either(path) | Path::Public(path), Some(api), _) => (api, format!("/v1{path}")),
            (Path::Public(_), ..) => {
                return Err(Error::setup("this needs the public listener's URL as --server"));
            }
            _ => {
                return Err(Error::setup(
                    "only the private listener offers this; give its URL as --admin-server, or run the command \
                     on the server's machine",
                ));
            }
        };
        api.call(method, &path, body.as_ref()).await.map_err(|error: ApiError| match error.status {
            Some(401) if uses_token => {
                Error::setup(format!("PURSER_TOKEN was refused: {}", error.message))
            }
            _ => error.into(),
        })
    }

    pub async fn get(&self, path: &Path) -> Result<Value> {
        self.call(Method::GET, path, None).await
    }

    pub async fn post(&self, path: &Path, body: Value) -> Result<Value> {
        self.call(Method::POST, path, Some(body)).await
    }

    pub async fn put(&self, path: &Path, body: Value) -> Result<Value> {
        self.call(Method::PUT, path, Some(body)).await
    }

    pub async fn patch(&self, path: &Path, body: Value) -> Result<Value> {
        self.call(Method::PATCH, path, Some(body)).await
    }

    pub async fn delete(&self, path: &Path) -> Result<()> {
        self.call(Method::DELETE, path, None).await.map(drop)
    }

    /// Fetches one page of a list whose items are in the field `plural`.
    pub async fn page(
        &self,
        path: &Path,
        plural: &str,
        request: &PageRequest,
    ) -> Result<Page<Value>> {
        let cursor = (request.cursor != Default::default()).then(|| request.cursor.to_string());
        let page = self
            .get(&path.query([("limit", Some(request.limit.to_string())), ("cursor", cursor)]))
            .await?;
        Ok(Page { items: page.list(plural).to_vec(), next: page.text("next_cursor").parse().ok() })
    }

    /// Prints a whole list, as a table or as JSON.
    pub async fn print_list<const N: usize>(
        &self,
        (path, plural): (Path, &str),
        if_empty: &str,
        headings: [&str; N],
        cells: impl Fn(&Value) -> [String; N],
    ) -> Result<()> {
        let fetch = async |request: &_| self.page(&path, plural, request).await;
        Listing { json: self.json }.print(if_empty, headings, cells, fetch).await
    }

    /// Prints `value` with `--json`, and otherwise `text`.
    pub fn print(&self, value: &Value, text: impl std::fmt::Display) -> Result<()> {
        if self.json { say(to_json(value)?) } else { say(text) }
    }
}
