//! Parsers for the values of settings, such as sizes, durations and addresses.

use std::fmt;
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::str::FromStr;
use std::time::Duration;

use ipnet::IpNet;
use tracing::level_filters::LevelFilter;
use url::{Host, Url};

use crate::policy::HIGHEST_MINIMUM;
use crate::types::{Invalid, Yes, text_enum, text_type};

/// The longest duration that a setting can have.
pub const FOREVER: Duration = Duration::from_secs(100 * 366 * 24 * 3600);

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark, and normalizes line endings.
pub fn decode_text(bytes: &[u8]) -> Result<String, Invalid> {
    let utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| match bytes.as_chunks() {
        (pairs, []) => {
            String::from_utf16(&pairs.iter().copied().map(unit).collect::<Vec<_>>()).ok()
        }
        _ => None,
    };
    let text = match bytes {
        [0xFF, 0xFE, ..] | [1..=127, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0xFE, 0xFF, ..] | [0, 1..=127, ..] => utf16(bytes, u16::from_be_bytes),
        _ => String::from_utf8(bytes.to_vec()).ok(),
    };
    let text = text.filter(|text| !text.contains('\0'));
    let text = text.ok_or_else(|| Invalid::new("it is not UTF-8 or UTF-16; save it as UTF-8"))?;
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}

pub fn boolean(text: &str) -> Result<bool, Invalid> {
    Yes::try_from(text.to_owned()).map(|yes| yes.0)
}

pub fn size(text: &str) -> Result<u64, Invalid> {
    let bytes = text.parse::<bytesize::ByteSize>().ok().map(|size| size.as_u64());
    bytes
        .filter(|bytes| (1..=1 << 60).contains(bytes))
        .ok_or_else(|| Invalid::new("must be a size from 1 byte to 1 EiB, such as 10GB or 1.5 GiB"))
}

pub fn duration(text: &str) -> Result<Duration, Invalid> {
    // `M` is a month and `m` a minute, so a lone capital is refused rather than guessed at.
    let ambiguous = has_unit(text, "M");
    humantime::parse_duration(&text.to_ascii_lowercase())
        .ok()
        .filter(|duration| !ambiguous && !duration.is_zero() && *duration <= FOREVER)
        .ok_or_else(|| {
            Invalid::new("must be a duration of up to 100 years, such as 90s, 15min, 12h or 30d")
        })
}

/// Refuses a bare `m`. Use this wherever mistaking minutes for months would destroy data.
pub fn check_unambiguous(duration: &str) -> Result<(), Invalid> {
    match has_unit(duration, "m") {
        true => Err(Invalid::new("m could be minutes or months; write min, or months")),
        false => Ok(()),
    }
}

fn has_unit(duration: &str, unit: &str) -> bool {
    duration.split(|c: char| !c.is_alphabetic()).any(|it| it == unit)
}

/// Whether a host name or IP address, with or without brackets, is this machine's loopback.
pub fn is_loopback_host(host: &str) -> bool {
    let address = host.trim_matches(['[', ']']).parse::<IpAddr>();
    host.eq_ignore_ascii_case("localhost")
        || address.is_ok_and(|it| it.to_canonical().is_loopback())
}

/// Refuses a URL whose password has a bare `/`, `?` or `#`. That character ends the host early, so the
/// URL would name another host, and send it part of the password. Only the query parameters in
/// `free_text` may contain an `@`.
pub fn check_password_is_encoded(url: &str, free_text: &[&str]) -> Result<(), Invalid> {
    let after_scheme = url.split_once("://").map_or("", |(_, rest)| rest);
    let after_host = after_scheme.find(['/', '?', '#']).and_then(|at| after_scheme.get(at..));
    let (path, query) =
        after_host.map_or(("", ""), |rest| rest.split_once('?').unwrap_or((rest, "")));
    let is_free_text =
        |pair: &&str| pair.split_once('=').is_some_and(|(name, _)| free_text.contains(&name));
    if query.split('&').filter(|pair| !is_free_text(pair)).chain([path]).any(|it| it.contains('@'))
    {
        return Err(Invalid::new(
            "the password must be percent-encoded: write / as %2F, ? as %3F, # as %23, @ as %40 and % as %25",
        ));
    }
    Ok(())
}

pub fn duration_or_never(text: &str) -> Result<Option<Duration>, Invalid> {
    let parsed = (!text.eq_ignore_ascii_case("never")).then(|| duration(text)).transpose();
    parsed.map_err(|why| Invalid::new(format!("{why}; or never")))
}

/// Parses a listen address. For a host name, prefers IPv4, because not every machine can bind IPv6.
pub fn address(text: &str) -> Result<SocketAddr, Invalid> {
    let text = if text.starts_with(':') { format!("0.0.0.0{text}") } else { text.to_owned() };
    text.to_socket_addrs()
        .ok()
        .and_then(Iterator::min)
        .ok_or_else(|| Invalid::new("must be an address and a port, such as 127.0.0.1:8080"))
}

pub fn network(text: &str) -> Result<IpNet, Invalid> {
    text.parse()
        .or_else(|_| text.parse::<IpAddr>().map(IpNet::from))
        .map_err(|_| Invalid::new("must be IP addresses or networks, such as 10.0.0.0/8"))
}

pub fn trust(text: &str) -> Result<u8, Invalid> {
    text.parse().ok().filter(|score| *score <= HIGHEST_MINIMUM).ok_or_else(|| {
        Invalid::new("must be from 0 to 70; above that, a fresh sign-in might not be enough")
    })
}

pub fn log_level(text: &str) -> Result<LevelFilter, Invalid> {
    let text = if text.eq_ignore_ascii_case("warning") { "warn" } else { text };
    text.parse().map_err(|_| Invalid::new("must be one of off, error, warn, info, debug, trace"))
}

pub fn count(text: &str) -> Result<usize, Invalid> {
    let count = text.parse().ok().filter(|count| (1..=1_000_000).contains(count));
    count.ok_or_else(|| Invalid::new("must be a whole number from 1 to 1000000"))
}

text_enum! {
    LogFormat {
        /// Text on a terminal, JSON elsewhere.
        Auto = "auto",
        Text = "text",
        Json = "json",
    }
}

/// A scheme, host and port, as in `https://registry.example.com`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Origin(String);

impl Origin {
    /// Returns the origin at which this machine can reach a listener.
    pub fn local(address: SocketAddr, has_tls: bool) -> Self {
        let ip = address.ip();
        let is_local = ip.is_unspecified() || ip == IpAddr::from([127, 0, 0, 1]);
        let authority =
            if is_local { format!("localhost:{}", address.port()) } else { address.to_string() };
        // Omit the default port as browsers do, because this value is compared with the origin that
        // they send.
        let (scheme, default_port) = if has_tls { ("https", ":443") } else { ("http", ":80") };
        Self(format!("{scheme}://{}", authority.strip_suffix(default_port).unwrap_or(&authority)))
    }

    pub fn is_secure(&self) -> bool {
        self.0.starts_with("https:")
    }

    pub fn is_loopback(&self) -> bool {
        Url::parse(&self.0).is_ok_and(|url| match url.host() {
            Some(Host::Ipv4(address)) => address.is_loopback(),
            Some(Host::Ipv6(address)) => address.is_loopback(),
            host => host == Some(Host::Domain("localhost")),
        })
    }

    /// The host, unless it is an IP address.
    pub fn domain(&self) -> Option<String> {
        Url::parse(&self.0).ok()?.domain().map(str::to_owned)
    }

    /// The host and port, which is how an image name starts.
    pub fn authority(&self) -> &str {
        self.0.split_once("://").map_or(&self.0, |(_, authority)| authority)
    }
}

impl FromStr for Origin {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let origin = Url::parse(text).ok().and_then(|url| {
            let origin = url.origin().ascii_serialization();
            // Restrict the characters: origins appear in quoted header values and shell commands,
            // where some valid URL hosts are unsafe.
            let plain =
                origin.bytes().all(|b| b.is_ascii_alphanumeric() || b"-._:/[]".contains(&b));
            let bare = url.as_str().trim_end_matches('/') == origin;
            (plain && bare && matches!(url.scheme(), "http" | "https")).then_some(origin)
        });
        origin.map(Self).ok_or_else(|| {
            Invalid::new("must be an http or https URL with no path, such as https://example.com")
        })
    }
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

text_type!(Origin);
