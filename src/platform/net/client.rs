//! The one HTTP client for other people's servers. Any stranger can choose where it goes, so it
//! goes only where the [`Guard`] admits, and takes only so much and so long.

use std::error::Error as _;
use std::time::Duration;

use reqwest::header::{HeaderMap, LOCATION};
use reqwest::{Client, ClientBuilder, Method, RequestBuilder, StatusCode, redirect};
use serde::de::DeserializeOwned;
use url::Url;

use super::addresses::Guard;
use super::dns::Dns;
use crate::error::{Code, During, Error, Result};
use crate::types::json;

const PATIENCE: Duration = Duration::from_secs(10);
const MAX_ANSWER: usize = 256 * 1024;
const MAX_REDIRECTS: usize = 3;

pub struct Outbound {
    http: Client,
    pub guard: Guard,
}

pub struct Answer {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub body: Vec<u8>,
    url: Url,
}

impl Outbound {
    pub fn guarded(dns: &Dns, guard: Guard) -> Result<Self> {
        Self::new(|| Client::builder().dns_resolver(dns.clone()), guard)
    }

    /// For addresses that the operator wrote into the settings, which may well be private.
    pub fn for_configured_hosts() -> Result<Self> {
        Self::new(Client::builder, Guard { allows_private: true })
    }

    fn new(start: impl Fn() -> ClientBuilder, guard: Guard) -> Result<Self> {
        let builder = || {
            start()
                .user_agent(concat!("purser/", env!("CARGO_PKG_VERSION")))
                // A proxy would look names up itself, out of the guard's sight.
                .no_proxy()
                .redirect(redirect::Policy::none())
                .timeout(PATIENCE)
                .pool_idle_timeout(PATIENCE)
        };
        let http = match builder().build() {
            // A machine with no certificates can still be developed on.
            Err(_) if guard.allows_private => builder().tls_certs_only([]).build(),
            built => built,
        };
        Ok(Self { http: http.during("set up TLS; install the system's CA certificates")?, guard })
    }

    pub fn check(&self, url: &Url) -> Result<()> {
        let refusal = || failure(url, "is not at a public https address, so it was not contacted");
        self.guard.admits_url(url).then_some(()).ok_or_else(refusal)
    }

    /// A redirect is an answer like any other.
    pub async fn send(
        &self,
        method: Method,
        url: &Url,
        fill: impl FnOnce(RequestBuilder) -> RequestBuilder,
    ) -> Result<Answer> {
        self.check(url)?;
        let silent = |cause: reqwest::Error| {
            let what =
                if cause.is_timeout() { "took too long to answer" } else { "cannot be reached" };
            // The outermost error has the URL in it, and the innermost says what happened.
            let innermost = std::iter::successors(cause.source(), |it| (*it).source()).last();
            failure(url, what).caused_by(innermost.map(ToString::to_string).unwrap_or_default())
        };
        let mut response =
            fill(self.http.request(method, url.clone())).send().await.map_err(silent)?;
        let mut body = Vec::new();
        while let Some(part) = response.chunk().await.map_err(silent)? {
            if body.len() + part.len() > MAX_ANSWER {
                return Err(failure(url, "sent an answer of more than 256 KiB"));
            }
            body.extend_from_slice(&part);
        }
        let (status, headers) = (response.status(), std::mem::take(response.headers_mut()));
        Ok(Answer { status, headers, body, url: url.clone() })
    }

    pub async fn get(&self, url: &Url) -> Result<Answer> {
        self.send(Method::GET, url, |request| request).await
    }

    /// Each step is checked as the first is.
    pub async fn get_following(&self, url: &Url) -> Result<Answer> {
        let mut next = url.clone();
        for _ in 0..=MAX_REDIRECTS {
            let answer = self.get(&next).await?;
            match answer.header(LOCATION.as_str()).and_then(|location| next.join(location).ok()) {
                Some(location) if answer.status.is_redirection() => next = location,
                _ => return Ok(answer),
            }
        }
        Err(failure(url, "redirects too often"))
    }
}

impl Answer {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }

    /// The body of a success.
    pub fn json<T: DeserializeOwned>(&self) -> Result<T> {
        if !self.status.is_success() {
            return Err(self.refusal());
        }
        json::parse(&self.body)
            .map_err(|why| self.failure("sent an answer that makes no sense").caused_by(why))
    }

    /// OAuth's and XRPC's name for what went wrong. Their descriptions could say anything, and are left out.
    pub fn error_name(&self) -> Option<String> {
        let body: serde_json::Value = serde_json::from_slice(&self.body).ok()?;
        body.get("error")?.as_str().filter(|name| is_error_name(name)).map(str::to_owned)
    }

    pub fn refusal(&self) -> Error {
        let name = self.error_name().map(|name| format!(" ({name})")).unwrap_or_default();
        self.failure(&format!("answered {}{name}", self.status.as_u16()))
    }

    pub fn failure(&self, what: &str) -> Error {
        failure(&self.url, what)
    }
}

pub fn is_error_name(text: &str) -> bool {
    text.len() <= 40 && text.bytes().all(|b| b.is_ascii_alphabetic() || b == b'_')
}

/// It names the host, and nothing more of the URL.
pub fn failure(url: &Url, what: &str) -> Error {
    let host: String = url.host_str().unwrap_or("that server").chars().take(253).collect();
    Error::new(Code::UpstreamFailed, format!("{host} {what}"))
}
