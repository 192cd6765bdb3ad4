//! A DNS resolver that returns only the addresses which its [`Guard`] allows.

use std::net::{IpAddr, SocketAddr};

use hickory_resolver::TokioResolver;
use hickory_resolver::config::{NameServerConfig, ResolverConfig};
use hickory_resolver::net::NetError;
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::proto::rr::RData;
use reqwest::dns::{Addrs, Name, Resolve, Resolving};

use super::addresses::Guard;
use crate::error::{During, Result};

#[derive(Clone)]
pub struct Dns {
    resolver: TokioResolver,
    guard: Guard,
}

impl Dns {
    /// Uses the system's DNS servers if `servers` is empty.
    pub fn new(servers: &[SocketAddr], guard: Guard) -> Result<Self> {
        let attempt = "find the system's DNS servers; name some in atproto.dns_servers";
        let server = |address: &SocketAddr| {
            let mut server = NameServerConfig::udp_and_tcp(address.ip());
            server.connections.iter_mut().for_each(|connection| connection.port = address.port());
            server
        };
        let mut builder = match servers {
            [] => TokioResolver::builder_tokio().during(attempt)?,
            _ => TokioResolver::builder_with_config(
                ResolverConfig::from_name_servers(servers.iter().map(server).collect()),
                TokioRuntimeProvider::default(),
            ),
        };
        let options = builder.options_mut();
        // Resolved handles are already cached for an hour. A DNS cache would add to that delay.
        options.cache_size = 0;
        options.timeout = std::time::Duration::from_secs(2);
        Ok(Self { resolver: builder.build().during(attempt)?, guard })
    }

    pub(super) fn guard(&self) -> Guard {
        self.guard
    }

    pub async fn texts(&self, name: &str) -> Result<Vec<String>, NetError> {
        let Some(found) = if_any(self.resolver.txt_lookup(absolute(name)).await)? else {
            return Ok(Vec::new());
        };
        let texts = found.answers().iter().filter_map(|record| match &record.data {
            RData::TXT(text) => String::from_utf8(text.txt_data.concat()).ok(),
            _ => None,
        });
        Ok(texts.collect())
    }

    /// Returns the host's addresses that the guard allows.
    pub async fn addresses(&self, host: &str) -> Result<Vec<IpAddr>, NetError> {
        let found = if_any(self.resolver.lookup_ip(absolute(host)).await)?;
        Ok(found
            .iter()
            .flat_map(|found| found.iter())
            .filter(|it| self.guard.admits(*it))
            .collect())
    }
}

/// The HTTP client connects to exactly the addresses that were checked, which prevents DNS rebinding.
impl Resolve for Dns {
    fn resolve(&self, name: Name) -> Resolving {
        let dns = self.clone();
        Box::pin(async move {
            let addresses = dns.addresses(name.as_str()).await?;
            if addresses.is_empty() {
                return Err("it has no address, or only private ones".into());
            }
            Ok(Box::new(addresses.into_iter().map(|ip| SocketAddr::new(ip, 0))) as Addrs)
        })
    }
}

/// Adds a trailing dot, so that the resolver does not append the system's search domains.
fn absolute(name: &str) -> String {
    format!("{}.", name.trim_end_matches('.'))
}

fn if_any<T>(result: Result<T, NetError>) -> Result<Option<T>, NetError> {
    match result {
        Err(error) if error.is_no_records_found() => Ok(None),
        other => other.map(Some),
    }
}
