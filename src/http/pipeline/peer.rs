//! Works out where a request came from. Forwarding headers are believed only from a trusted proxy.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::sync::Arc;

use axum::http::header::{HOST, USER_AGENT};
use axum::http::{HeaderMap, HeaderValue, Request};
use ipnet::IpNet;

use crate::platform::config::{Origin, Settings};
use crate::policy::Carrier;
use crate::services::identity::SessionOrigin;
use crate::types::DEVICE_HEADER;

#[derive(Clone)]
pub struct Client {
    /// The client's IPv4 address, or its IPv6 /64 prefix. See [`client_network`].
    pub address: IpAddr,
    host: Option<HeaderValue>,
    /// Whether the request used HTTPS, either directly or according to a trusted proxy.
    pub secure: bool,
    pub has_certificate: bool,
    /// The names in the client certificate. `None` if the request came through a browser or a
    /// proxy, because a browser presents its certificate for any site's request, and a proxy for
    /// any client's.
    pub certified_as: Option<Arc<[String]>>,
}

/// The other end of a connection.
#[derive(Clone)]
pub struct Peer {
    pub address: SocketAddr,
    pub has_tls: bool,
    /// The names in the peer's verified client certificate, if it presented one.
    pub certified_names: Option<Arc<[String]>>,
}

impl Peer {
    pub fn plain(address: SocketAddr) -> Self {
        Self { address, has_tls: false, certified_names: None }
    }
}

/// Headers that only browsers and proxies send.
const BROWSER_OR_PROXY_HEADERS: [&str; 5] =
    ["origin", "sec-fetch-site", "x-forwarded-for", "forwarded", "via"];

impl Client {
    pub fn of<B>(request: &Request<B>, peer: Peer, trusted_proxies: &[IpNet]) -> Self {
        let is_trusted = |address: IpAddr| trusted_proxies.iter().any(|net| net.contains(&address));
        let headers = request.headers();
        let mut address = peer.address.ip().to_canonical();
        let secure = peer.has_tls
            || is_trusted(address)
                && headers.get("x-forwarded-proto").is_some_and(|proto| proto == "https");
        let has_certificate = peer.certified_names.is_some();
        let certified_as = peer.certified_names.filter(|_| {
            !is_trusted(address)
                && !BROWSER_OR_PROXY_HEADERS.iter().any(|name| headers.contains_key(*name))
        });

        // Read the hops from right to left. Each trusted proxy vouches only for the hop before it.
        let hops = headers.get_all("x-forwarded-for").into_iter().rev();
        for hop in hops.flat_map(|value| value.as_bytes().rsplit(|&byte| byte == b',')) {
            match parse_hop(hop) {
                Some(earlier) if is_trusted(address) => address = earlier,
                _ => break,
            }
        }
        let address = client_network(address);
        Self { address, host: headers.get(HOST).cloned(), secure, has_certificate, certified_as }
    }

    /// Returns the configured `base_url`, or else the origin given by the request's scheme and
    /// `Host`.
    pub fn origin(&self, settings: &Settings) -> Option<Origin> {
        if settings.base_url.is_some() {
            return settings.base_url.clone();
        }
        let scheme = if self.secure { "https" } else { "http" };
        format!("{scheme}://{}", self.host.as_ref()?.to_str().ok()?).parse().ok()
    }
}

/// Returns an IPv4 address unchanged, and an IPv6 address as its /64 prefix, because one subscriber
/// controls a whole /64.
pub fn client_network(address: IpAddr) -> IpAddr {
    match address.to_canonical() {
        IpAddr::V6(v6) => Ipv6Addr::from_bits(v6.to_bits() >> 64 << 64).into(),
        v4 => v4,
    }
}

/// Returns the origin of a new bearer session, labelled with the browser or program in `User-Agent`.
pub fn origin(headers: &HeaderMap, address: IpAddr) -> SessionOrigin {
    let text = |name: &str| headers.get(name).and_then(|value| value.to_str().ok());
    SessionOrigin {
        carrier: Carrier::Bearer,
        address,
        label: text(USER_AGENT.as_str()).and_then(|agent| describe(agent).parse().ok()),
        device_key: text(DEVICE_HEADER).map(str::to_owned),
    }
}

/// Turns a user agent into a label such as "Firefox on Linux". User agents also name other browsers
/// for compatibility, so the most specific name is tried first.
fn describe(agent: &str) -> String {
    const BROWSERS: [(&str, &str); 4] =
        [("Edg", "Edge"), ("Firefox/", "Firefox"), ("Chrome/", "Chrome"), ("Safari/", "Safari")];
    const SYSTEMS: [(&str, &str); 6] = [
        ("iPhone", "iPhone"),
        ("iPad", "iPad"),
        ("Android", "Android"),
        ("Windows", "Windows"),
        ("Mac OS", "macOS"),
        ("Linux", "Linux"),
    ];
    let find = |names: &[(&str, &'static str)]| {
        names.iter().find(|(marker, _)| agent.contains(marker)).map(|(_, name)| *name)
    };
    match (find(&BROWSERS), find(&SYSTEMS)) {
        (Some(browser), Some(system)) => format!("{browser} on {system}"),
        _ => agent.chars().take_while(|c| !matches!(c, '/' | ' ')).take(40).collect(),
    }
}

/// Parses one `X-Forwarded-For` entry. Some proxies include a port.
fn parse_hop(hop: &[u8]) -> Option<IpAddr> {
    let hop = str::from_utf8(hop).ok()?.trim();
    let address = hop.parse().or_else(|_| hop.parse::<SocketAddr>().map(|at| at.ip())).ok()?;
    Some(IpAddr::to_canonical(&address))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn address(peer: &str, forwarded: &[&str]) -> String {
        let request = forwarded
            .iter()
            .fold(Request::builder(), |request, hops| request.header("x-forwarded-for", *hops));
        let trusted = ["127.0.0.0/24".parse().unwrap()];
        Client::of(&request.body(()).unwrap(), Peer::plain(peer.parse().unwrap()), &trusted)
            .address
            .to_string()
    }

    #[test]
    fn only_trusted_proxies_are_believed_and_from_the_right() {
        assert_eq!(address("127.1.0.1:1", &["192.0.2.1"]), "127.1.0.1");
        assert_eq!(address("127.0.0.1:1", &["192.0.2.9, 192.0.2.1"]), "192.0.2.1");
        assert_eq!(address("127.0.0.1:1", &["192.0.2.9", "192.0.2.1:80, 127.0.0.2"]), "192.0.2.1");
        assert_eq!(address("127.0.0.1:1", &["192.0.2.9, unknown"]), "127.0.0.1");
        assert_eq!(address("[::ffff:127.0.0.1]:1", &["2001:db8:0:1:2:3:4:5"]), "2001:db8:0:1::");
    }
}
