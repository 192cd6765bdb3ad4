//! The HTTP client for every request to another server, apart from blob storage.

use std::time::Duration;

use reqwest::header::LOCATION;
use reqwest::{Client, ClientBuilder, Method, RequestBuilder, redirect};
use url::Url;

use super::response::{Answer, StreamedAnswer, failure, transport_failure};
use super::{Dns, Guard};
use crate::error::{During, Result};
use crate::platform::config::OutboundSettings;

/// The limit for connecting, for each read, and for the whole of a buffered request.
const TIMEOUT: Duration = Duration::from_secs(10);
const MAX_BUFFERED_SIZE: usize = 256 * 1024;
const MAX_REDIRECTS: usize = 3;

pub struct HttpClient {
    client: Client,
    pub guard: Guard,
}

impl HttpClient {
    /// Creates a client for untrusted URLs. It connects only to addresses that the resolver's guard
    /// allows. It never uses a proxy, because a proxy would resolve names without that check.
    pub fn new(dns: &Dns) -> Result<Self> {
        Self::build(dns.guard(), |builder| builder.dns_resolver(dns.clone()))
    }

    /// Creates a client for URLs from the operator's settings. It may connect to private addresses,
    /// and it uses the operator's proxy and certificate authorities.
    pub fn for_operator_urls(settings: &OutboundSettings) -> Result<Self> {
        Self::build(Guard { allows_private: true }, |builder| {
            let builder = builder.tls_certs_merge(settings.authorities.clone());
            settings.proxy.iter().cloned().fold(builder, ClientBuilder::proxy)
        })
    }

    fn build(guard: Guard, configure: impl Fn(ClientBuilder) -> ClientBuilder) -> Result<Self> {
        let builder = || {
            let defaults = Client::builder()
                .user_agent(concat!("purser/", env!("CARGO_PKG_VERSION")))
                .no_proxy()
                .redirect(redirect::Policy::none())
                .connect_timeout(TIMEOUT)
                .read_timeout(TIMEOUT)
                .pool_idle_timeout(TIMEOUT);
            configure(defaults)
        };
        let client = match builder().build() {
            // A machine with no CA certificates can still reach private HTTP servers.
            Err(_) if guard.allows_private => builder().tls_certs_only([]).build(),
            built => built,
        };
        let client = client.during("set up TLS; install the system's CA certificates")?;
        Ok(Self { client, guard })
    }

    pub fn check(&self, url: &Url) -> Result<()> {
        let refusal = || failure(url, "is not at a public https address, so it was not contacted");
        self.guard.admits_url(url).then_some(()).ok_or_else(refusal)
    }

    /// Sends a request, and returns as soon as the response's headers arrive. `fill` adds the request's
    /// headers and body. Redirects are returned, not followed.
    pub async fn stream(
        &self,
        method: Method,
        url: &Url,
        fill: impl FnOnce(RequestBuilder) -> RequestBuilder,
    ) -> Result<StreamedAnswer> {
        self.check(url)?;
        let response = fill(self.client.request(method, url.clone())).send().await;
        response.map(StreamedAnswer).map_err(|cause| transport_failure(url, &cause))
    }

    /// Like [`Self::stream`], but reads the whole response, within 10 seconds and 256 KiB.
    pub async fn send(
        &self,
        method: Method,
        url: &Url,
        fill: impl FnOnce(RequestBuilder) -> RequestBuilder,
    ) -> Result<Answer> {
        let answer = self.stream(method, url, |request| fill(request).timeout(TIMEOUT)).await?;
        answer.buffer(MAX_BUFFERED_SIZE).await
    }

    pub async fn get(&self, url: &Url) -> Result<Answer> {
        self.send(Method::GET, url, |request| request).await
    }

    /// Follows up to three redirects, and applies the guard to each URL.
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
