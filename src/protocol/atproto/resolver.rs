//! Resolves DIDs to DID documents and handles to DIDs, with caching.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use serde::Deserialize;
use url::Url;

use super::document::{Document, RawDocument};
use super::expiring::ExpiringCache;
use crate::error::{Code, Error, Result};
use crate::platform::clock::SharedClock;
use crate::platform::config::AtprotoSettings;
use crate::platform::net::Dns;
use crate::platform::net::Guard;
use crate::platform::net::HttpClient;
use crate::types::{AtIdentifier, Did, Handle, HandleStatus, is_dns_label};

/// The minimum time between refetches of one DID document, so that forged signatures cannot trigger
/// a flood of fetches.
const MIN_REFETCH_INTERVAL: Duration = Duration::from_secs(10);
/// Top-level domains that ATProto does not allow in handles.
const RESERVED_TLDS: [&str; 9] =
    ["alt", "arpa", "example", "internal", "invalid", "local", "localhost", "onion", "test"];

pub struct Resolver {
    pub(super) http: HttpClient,
    pub(super) clock: SharedClock,
    dns: Dns,
    plc_url: String,
    handle_resolver_url: Option<String>,
    documents: ExpiringCache<Did, Arc<Document>>,
    handles: ExpiringCache<Handle, Option<Did>>,
    refetched_at: quick_cache::sync::Cache<Did, Duration>,
}

impl Resolver {
    pub fn new(settings: &AtprotoSettings, clock: SharedClock) -> Result<Self> {
        let guard = Guard { allows_private: settings.allow_private_hosts };
        let dns = Dns::new(&settings.dns_servers, guard)?;
        Ok(Self {
            http: HttpClient::new(&dns)?,
            dns,
            plc_url: settings.plc_url.clone(),
            handle_resolver_url: settings.handle_resolver_url.clone(),
            documents: ExpiringCache::new(clock.clone()),
            handles: ExpiringCache::new(clock.clone()),
            refetched_at: quick_cache::sync::Cache::new(1024),
            clock,
        })
    }

    pub async fn document(&self, did: &Did) -> Result<Arc<Document>> {
        self.documents.get(did, || self.fetch_document(did)).await
    }

    /// Fetches a DID document, bypassing the cache, and caches the result. A failed fetch keeps the
    /// cached document; otherwise anyone could empty the cache during an outage.
    pub async fn fresh_document(&self, did: &Did) -> Result<Arc<Document>> {
        let document = self.fetch_document(did).await?;
        self.documents.put(did.clone(), document.clone());
        Ok(document)
    }

    /// Fetches a DID document again after a signature check failed, in case the key was rotated.
    /// Returns `None` if the fetch fails or the document was refetched too recently.
    pub(super) async fn refetch(&self, did: &Did) -> Option<Arc<Document>> {
        let now = self.clock.monotonic();
        if self.refetched_at.get(did).is_some_and(|at| now < at + MIN_REFETCH_INTERVAL) {
            return None;
        }
        self.refetched_at.insert(did.clone(), now);
        self.fresh_document(did).await.ok()
    }

    pub async fn handle_of(&self, did: &Did) -> HandleStatus {
        let Ok(document) = self.document(did).await else { return HandleStatus::Unknown };
        let Some(handle) = document.claimed_handle.clone() else { return HandleStatus::None };
        match self.handles.get(&handle, || self.fetch_did(&handle)).await {
            Ok(found) if found.as_ref() == Some(did) => HandleStatus::Verified(handle),
            Ok(_) => HandleStatus::Claimed(handle),
            Err(_) => HandleStatus::Unknown,
        }
    }

    /// Resolves a DID or handle to the DID and its document. Bypasses the cache, because callers
    /// make lasting changes based on the result. Rejects a handle that the DID document does not
    /// claim.
    pub async fn identify(&self, identifier: &AtIdentifier) -> Result<(Did, Arc<Document>)> {
        let handle = match identifier {
            AtIdentifier::Handle(handle) => handle,
            AtIdentifier::Did(did) => {
                let document = self.fresh_document(did).await?;
                if let Some(handle) = &document.claimed_handle {
                    self.fresh_did(handle).await.ok();
                }
                return Ok((did.clone(), document));
            }
        };
        let did = self.fresh_did(handle).await?;
        let did = did.ok_or_else(|| {
            unknown(format!("nobody has the handle {handle}; check its spelling"))
        })?;
        let document = self.fresh_document(&did).await?;
        if document.claimed_handle.as_ref() != Some(handle) {
            return Err(unknown(format!(
                "{handle} points at an account that does not go by that handle"
            )));
        }
        Ok((did, document))
    }

    async fn fresh_did(&self, handle: &Handle) -> Result<Option<Did>> {
        let did = self.fetch_did(handle).await?;
        self.handles.put(handle.clone(), did.clone());
        Ok(did)
    }

    async fn fetch_document(&self, did: &Did) -> Result<Arc<Document>> {
        let url = self.document_url(did).ok_or_else(|| {
            unknown("only a whole did:plc, or a did:web with no path, can be used")
        })?;
        let answer = self.http.get(&url).await?;
        if matches!(answer.status.as_u16(), 404 | 410) {
            return Err(unknown("that DID does not exist, or no longer"));
        }
        let document = answer.json::<RawDocument>()?.parse_for(did);
        document.map(Arc::new).ok_or_else(|| answer.failure("sent the document of another DID"))
    }

    fn document_url(&self, did: &Did) -> Option<Url> {
        if let Some(id) = did.strip_prefix("did:plc:") {
            let is_valid =
                id.len() == 24 && id.bytes().all(|b| matches!(b, b'a'..=b'z' | b'2'..=b'7'));
            return is_valid.then(|| format!("{}/{did}", self.plc_url))?.parse().ok();
        }
        let authority = did.strip_prefix("did:web:")?;
        let (host, port) = match authority.split_once("%3A") {
            Some((host, port)) => (host, format!(":{}", port.parse::<u16>().ok()?)),
            None => (authority, String::new()),
        };
        let scheme = if matches!(host, "localhost" | "127.0.0.1") { "http" } else { "https" };
        let is_valid = host.len() <= 253 && host.split('.').all(is_dns_label);
        is_valid.then(|| format!("{scheme}://{host}{port}/.well-known/did.json"))?.parse().ok()
    }

    /// Looks up the DID that a handle points to. Returns `Ok(None)` if the handle definitely has no
    /// DID, and `Err` if the lookup failed.
    async fn fetch_did(&self, handle: &Handle) -> Result<Option<Did>> {
        let is_reserved =
            handle.rsplit('.').next().is_some_and(|last| RESERVED_TLDS.contains(&last));
        if is_reserved && !self.http.guard.allows_private {
            return Ok(None);
        }
        if let Some(service) = &self.handle_resolver_url {
            return self.resolve_by_service(service, handle).await;
        }
        match self.resolve_by_dns(handle).await {
            Ok(Some(did)) => Ok(Some(did)),
            by_dns => self.resolve_by_https(handle).await?.map_or(by_dns, |did| Ok(Some(did))),
        }
    }

    async fn resolve_by_service(&self, service: &str, handle: &Handle) -> Result<Option<Did>> {
        #[derive(Deserialize)]
        struct Resolved {
            did: Did,
        }
        let url = format!("{service}/xrpc/com.atproto.identity.resolveHandle?handle={handle}");
        let answer = self.http.get(&url.parse().map_err(Error::internal)?).await?;
        match answer.status.as_u16() {
            400 | 404 if answer.error_name().is_some() => Ok(None),
            _ => Ok(Some(answer.json::<Resolved>()?.did)),
        }
    }

    /// Resolves a handle through its `_atproto` TXT records. Returns `None` unless the records name
    /// exactly one DID.
    async fn resolve_by_dns(&self, handle: &Handle) -> Result<Option<Did>> {
        let texts = self.dns.texts(&format!("_atproto.{handle}")).await.map_err(dns_error)?;
        let mut dids: BTreeSet<Did> = texts
            .iter()
            .filter_map(|text| text.trim().strip_prefix("did=")?.parse().ok())
            .collect();
        Ok(dids.pop_first().filter(|_| dids.is_empty()))
    }

    async fn resolve_by_https(&self, handle: &Handle) -> Result<Option<Did>> {
        if self.dns.addresses(handle).await.map_err(dns_error)?.is_empty() {
            return Ok(None);
        }
        match format!("https://{handle}/.well-known/atproto-did").parse() {
            Ok(url) => self.read_did_at(&url).await,
            // A valid handle fails URL parsing if a label starts with `xn--` but is not Punycode.
            Err(_) => Ok(None),
        }
    }

    async fn read_did_at(&self, url: &Url) -> Result<Option<Did>> {
        let answer = self.http.get_following(url).await?;
        match answer.status.as_u16() {
            200 => Ok(crate::platform::config::decode_text(&answer.body)
                .ok()
                .and_then(|text| text.trim().parse().ok())),
            429 | 500.. => Err(answer.refusal()),
            _ => Ok(None),
        }
    }
}

fn unknown(message: impl Into<String>) -> Error {
    Error::new(Code::IdentityUnknown, message.into())
}

fn dns_error(cause: hickory_resolver::net::NetError) -> Error {
    Error::new(Code::UpstreamFailed, "DNS gave no answer about that handle; try again shortly")
        .caused_by(cause)
}

#[cfg(test)]
mod tests;
