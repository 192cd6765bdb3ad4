//! Decides which addresses an untrusted URL may point to: only public addresses, over HTTPS.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::{Ipv4Net, Ipv6Net};
use url::{Host, Url};

const fn v4([a, b, c]: [u8; 3], length: u8) -> Ipv4Net {
    Ipv4Net::new_assert(Ipv4Addr::new(a, b, c, 0), length)
}

const fn v6([a, b]: [u16; 2], length: u8) -> Ipv6Net {
    Ipv6Net::new_assert(Ipv6Addr::new(a, b, 0, 0, 0, 0, 0, 0), length)
}

/// IANA's special-purpose ranges, then multicast and everything above it.
const NOT_PUBLIC_V4: [Ipv4Net; 14] = [
    v4([0, 0, 0], 8),
    v4([10, 0, 0], 8),
    v4([100, 64, 0], 10),
    v4([127, 0, 0], 8),
    v4([169, 254, 0], 16),
    v4([172, 16, 0], 12),
    v4([192, 0, 0], 24),
    v4([192, 0, 2], 24),
    v4([192, 88, 99], 24),
    v4([192, 168, 0], 16),
    v4([198, 18, 0], 15),
    v4([198, 51, 100], 24),
    v4([203, 0, 113], 24),
    v4([224, 0, 0], 3),
];
const GLOBAL_UNICAST: Ipv6Net = v6([0x2000, 0], 3);
/// The exceptions within global unicast: IETF protocol assignments (including Teredo), 6to4, and the
/// documentation ranges.
const NOT_PUBLIC_V6: [Ipv6Net; 4] =
    [v6([0x2001, 0], 23), v6([0x2002, 0], 16), v6([0x2001, 0xdb8], 32), v6([0x3fff, 0], 20)];
/// The prefix through which an IPv6-only network reaches IPv4 addresses.
const NAT64: Ipv6Net = v6([0x64, 0xff9b], 96);

#[derive(Clone, Copy)]
pub struct Guard {
    pub allows_private: bool,
}

impl Guard {
    pub fn admits(self, address: IpAddr) -> bool {
        self.allows_private || is_public(address)
    }

    /// Accepts any domain name, because the resolver checks a name's addresses when connecting.
    pub fn admits_url(self, url: &Url) -> bool {
        let by_host = match url.host() {
            Some(Host::Domain(_)) => true,
            Some(Host::Ipv4(address)) => self.admits(address.into()),
            Some(Host::Ipv6(address)) => self.admits(address.into()),
            None => false,
        };
        let by_scheme = url.scheme() == "https" || url.scheme() == "http" && self.allows_private;
        by_host && by_scheme && !url.authority().contains('@')
    }
}

fn is_public(address: IpAddr) -> bool {
    match address.to_canonical() {
        IpAddr::V4(v4) => !NOT_PUBLIC_V4.iter().any(|range| range.contains(&v4)),
        IpAddr::V6(v6) if NAT64.contains(&v6) => {
            is_public(Ipv4Addr::from_bits(v6.to_bits() as u32).into())
        }
        IpAddr::V6(v6) => {
            GLOBAL_UNICAST.contains(&v6) && !NOT_PUBLIC_V6.iter().any(|range| range.contains(&v6))
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const STRICT: Guard = Guard { allows_private: false };

    #[test]
    fn a_url_must_be_https_and_not_name_a_private_address_in_any_spelling() {
        let admits = |guard: Guard, url: &str| guard.admits_url(&url.parse().unwrap());
        for url in [
            "https://example.com:8443/x",
            "https://172.32.0.1",
            "https://[2a00::1]",
            "https://[64:ff9b::ac20:1]",
        ] {
            assert!(admits(STRICT, url), "{url}");
        }
        for host in [
            "127.0.0.1",
            "2130706433",
            "0x7f.1",
            "0177.0.0.1",
            "127.1",
            "0",
            "10.1.2.3",
            "172.31.255.255",
            "100.64.0.1",
            "169.254.0.1",
            "255.255.255.255",
            "[::1]",
            "[::]",
            "[::ffff:127.0.0.1]",
            "[::7f00:1]",
            "[fd00::1]",
            "[fe80::1]",
            "[2002:7f00:1::]",
            "[64:ff9b::7f00:1]",
        ] {
            assert!(!admits(STRICT, &format!("https://{host}")), "{host}");
            assert!(admits(Guard { allows_private: true }, &format!("http://{host}")), "{host}");
        }
        for url in [
            "http://example.com",
            "https://name@example.com",
            "file:///etc/hosts",
            "javascript:alert(1)",
        ] {
            assert!(!admits(STRICT, url), "{url}");
        }
    }

    proptest! {
        #![proptest_config(proptest::test_runner::Config { cases: 8192, ..crate::types::seeded() })]

        #[test]
        fn nothing_that_the_standard_library_calls_special_is_public(address: Ipv4Addr) {
            let is_special = address.is_private() || address.is_loopback() || address.is_link_local()
                || address.is_multicast() || address.is_broadcast() || address.is_documentation();
            prop_assert!(!is_special || !is_public(address.into()));
            prop_assert_eq!(is_public(address.to_ipv6_mapped().into()), is_public(address.into()));
        }
    }
}
