//! An image's name as people give it to a registry client, such as `registry.example.com/team/app:v1`.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use super::{Digest, Invalid, RepositoryName, Tag};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ImageReference {
    pub repository: RepositoryName,
    pub tag: Option<Tag>,
    pub digest: Option<Digest>,
}

impl ImageReference {
    /// Parses `[scheme://][host/]name[:tag][@digest]`, and drops the host.
    ///
    /// Clients take any first segment with a dot for a host, but here such a segment can also be a
    /// handle's namespace. A plain domain name therefore counts as a host only if it is `own_host`.
    pub fn parse(text: &str, own_host: Option<&str>) -> Result<Self, Invalid> {
        let after_scheme = text.trim().split_once("://").map(|(_, rest)| rest);
        let is_host = |first: &str| {
            after_scheme.is_some()
                || first.contains(':')
                || first.parse::<IpAddr>().is_ok()
                || own_host
                    .into_iter()
                    .chain(["localhost"])
                    .any(|it| first.eq_ignore_ascii_case(it))
        };
        let text = after_scheme.unwrap_or(text.trim());
        let path = text.split_once('/').filter(|(first, _)| is_host(first)).map_or(text, |it| it.1);
        path.parse()
    }
}

/// Parses `name[:tag][@digest]`.
impl FromStr for ImageReference {
    type Err = Invalid;

    fn from_str(path: &str) -> Result<Self, Invalid> {
        let (tagged, digest) = split(path, '@');
        let (name, tag) = split(tagged, ':');
        Ok(Self {
            repository: name.parse()?,
            tag: tag.map(str::parse).transpose()?,
            digest: digest.map(str::parse).transpose()?,
        })
    }
}

fn split(text: &str, separator: char) -> (&str, Option<&str>) {
    text.split_once(separator).map_or((text, None), |(before, after)| (before, Some(after)))
}

impl fmt::Display for ImageReference {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.repository.fmt(f)?;
        self.tag.iter().try_for_each(|tag| write!(f, ":{tag}"))?;
        self.digest.iter().try_for_each(|digest| write!(f, "@{digest}"))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn parsed(text: &str) -> Result<String, Invalid> {
        ImageReference::parse(text, Some("registry.test")).map(|it| it.to_string())
    }

    #[test]
    fn a_handle_is_a_namespace_and_a_lone_name_is_no_host() {
        for text in ["alice.test/app:v1", "localhost:5000", "registry.test"] {
            assert_eq!(parsed(text).unwrap(), text);
        }
        for text in ["", "127.0.0.1:8080/", "team/app:", "team/App", "team/app@v1", "app:v1:v2"] {
            assert!(parsed(text).is_err(), "{text}");
        }
    }

    proptest! {
        #![proptest_config(crate::types::seeded())]

        #[test]
        fn the_host_is_dropped_and_the_rest_is_kept(
            host in r"(|(127\.0\.0\.1|localhost|Registry\.test)(:8080)?/|\[::1\]:80/|(docker|https)://a\.b/)",
            image in r"[ab]{1,3}(\.[ab])?(/[ab1]{1,3}){0,2}(:[vV1]{1,3})?(@sha256:a{64})?",
        ) {
            prop_assert_eq!(parsed(&format!(" {host}{image} ")), Ok(image));
        }
    }
}
