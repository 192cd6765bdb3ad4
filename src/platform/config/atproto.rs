//! The settings under `atproto`.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;

use url::Url;

use super::values::boolean;
use super::{Origin, Source, applicable};
use crate::error::{Error, Result};
use crate::types::{Invalid, Label};

const PLC_DIRECTORY: &str = "https://plc.directory";

#[derive(Debug)]
pub struct AtprotoSettings {
    /// This URL and `handle_resolver_url` have no trailing slash.
    pub plc_url: String,
    pub handle_resolver_url: Option<String>,
    /// Empty to use the system's DNS servers.
    pub dns_servers: Vec<SocketAddr>,
    pub allow_private_hosts: bool,
    /// `None` keeps the OAuth client key with the server's other keys.
    pub client_key_path: Option<PathBuf>,
    pub region: Option<Label>,
    pub provider: Option<Label>,
}

impl AtprotoSettings {
    /// Returns `None` unless `atproto.enabled` is on.
    pub(super) fn read(source: &mut Source) -> Result<Option<Self>> {
        let settings = Self {
            plc_url: source.one("atproto.plc_url", service_url)?.unwrap_or(PLC_DIRECTORY.into()),
            handle_resolver_url: source.one("atproto.handle_resolver_url", service_url)?,
            dns_servers: source.list("atproto.dns_servers", dns_server)?.unwrap_or_default(),
            allow_private_hosts: source
                .one("atproto.allow_private_hosts", boolean)?
                .unwrap_or(false),
            client_key_path: source.path("atproto.client_key_path", |text| Ok(text.into()))?,
            region: source.one("hold.region", str::parse)?,
            provider: source.one("hold.provider", str::parse)?,
        };
        if !source.one("atproto.enabled", boolean)?.unwrap_or(false) {
            return Ok(None);
        }
        let is_plain = |url: &String| url.starts_with("http:");
        if !settings.allow_private_hosts
            && settings.handle_resolver_url.iter().chain([&settings.plc_url]).any(is_plain)
        {
            return Err(Error::setup(
                "atproto.plc_url and atproto.handle_resolver_url must be https, unless \
                 atproto.allow_private_hosts is on for development",
            ));
        }
        Ok(Some(settings))
    }

    pub(super) fn warnings(&self, origin: &Origin) -> Vec<String> {
        let warnings = [
            (
                self.allow_private_hosts,
                "atproto.allow_private_hosts lets anyone have this server call its own network; \
                 it is for development only",
            ),
            (
                !origin.is_loopback() && !origin.is_secure(),
                "no PDS will let anyone sign in here until base_url is https",
            ),
            (
                origin.domain().is_none(),
                "no PDS will sign a service token for this hold until base_url has a host name",
            ),
        ];
        applicable(warnings).collect()
    }
}

/// Parses a service's base URL. Also accepts the full URL of an XRPC method, which people often
/// paste.
fn service_url(text: &str) -> Result<String, Invalid> {
    let is_plain = |url: &Url| {
        matches!(url.scheme(), "http" | "https")
            && !url.authority().contains('@')
            && url.fragment().is_none()
    };
    let base = text.split_once("/xrpc").map_or(text, |(base, _)| base);
    let url = Url::parse(base).ok().filter(|url| is_plain(url) && url.query().is_none());
    url.map(|url| url.as_str().trim_end_matches('/').to_owned())
        .ok_or_else(|| Invalid::new("must be an https URL, such as https://example.com"))
}

fn dns_server(text: &str) -> Result<SocketAddr, Invalid> {
    text.parse()
        .or_else(|_| text.parse::<IpAddr>().map(|ip| (ip, 53).into()))
        .map_err(|_| Invalid::new("must be IP addresses, each with a port if that is not 53"))
}
