//! The proxy and certificate authorities for requests to URLs that the operator configured.

use std::path::Path;

use reqwest::{Certificate, NoProxy, Proxy};
use url::Url;

use super::{Source, read_text};
use crate::error::{Error, Result};

const LOOPBACK: &str = "localhost,127.0.0.0/8,::1";

#[derive(Default)]
pub struct OutboundSettings {
    pub proxy: Option<Proxy>,
    /// Trusted in addition to the system's certificate authorities.
    pub authorities: Vec<Certificate>,
    has_unusable_proxy: bool,
}

impl OutboundSettings {
    pub(super) fn read(source: &mut Source) -> Result<Self> {
        let url: Option<String> =
            source.one("outbound.https_proxy", |text| Ok(text.trim().into()))?;
        let direct: Option<Vec<String>> =
            source.list("outbound.no_proxy", |text| Ok(text.into()))?;
        let ca_file = source.path("outbound.ca_file", |text| Ok(text.into()))?;
        let proxy = url.as_deref().and_then(|url| proxy_at(url, &direct.unwrap_or_default()));
        let authorities = ca_file.as_deref().map(read_authorities);
        Ok(Self {
            has_unusable_proxy: url.is_some() && proxy.is_none(),
            proxy,
            authorities: authorities
                .transpose()
                .map_err(|error| error.reworded(|why| format!("outbound.ca_file: {why}")))?
                .unwrap_or_default(),
        })
    }

    /// An unusable proxy is not an error, because `HTTPS_PROXY` may be meant for another program.
    pub(super) fn warning(&self) -> Option<String> {
        let message =
            "outbound.https_proxy (HTTPS_PROXY) is not an http or https URL, so no proxy is used";
        self.has_unusable_proxy.then(|| message.to_owned())
    }
}

/// Omits the proxy, whose URL can contain a password.
impl std::fmt::Debug for OutboundSettings {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("OutboundSettings").finish_non_exhaustive()
    }
}

/// Like curl, treats a proxy address with no scheme as `http`.
fn proxy_at(address: &str, direct_hosts: &[String]) -> Option<Proxy> {
    let scheme = if address.contains("://") { "" } else { "http://" };
    let url = Url::parse(&format!("{scheme}{address}")).ok();
    let proxy = Proxy::https(url.filter(|url| ["http", "https"].contains(&url.scheme()))?).ok()?;
    Some(proxy.no_proxy(NoProxy::from_string(&format!("{LOOPBACK},{}", direct_hosts.join(",")))))
}

pub fn read_authorities(path: &Path) -> Result<Vec<Certificate>> {
    let certificates = Certificate::from_pem_bundle(read_text(path)?.as_bytes()).ok();
    certificates
        .filter(|found| !found.is_empty())
        .ok_or_else(|| Error::setup(format!("{} has no PEM certificate", path.display())))
}
