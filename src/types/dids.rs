//! ATProto identities: DIDs, the handles that point at them, and patterns of handles.

use std::fmt;
use std::str::FromStr;

use super::{Invalid, string_type, text_type};

pub fn is_dns_label(label: &str) -> bool {
    (1..=63).contains(&label.len())
        && label.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'-')
        && !label.starts_with('-')
        && !label.ends_with('-')
}

/// Extracts the handle or DID from pasted text. People copy profile links, `at://` URIs, and the
/// leading `@` and invisible text-direction marks that apps add to a handle.
fn clean_pasted(text: &str) -> &str {
    let is_invisible = |c: char| {
        c.is_whitespace()
            || matches!(c, '\u{200b}'..='\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}' | '\u{feff}')
    };
    let text = text.trim_matches(is_invisible);
    let in_link = text.split_once("/profile/").filter(|(site, _)| site.starts_with("https://"));
    let bare = in_link.and_then(|(_, rest)| rest.split(['/', '?']).next());
    bare.or(text.strip_prefix("at://"))
        .or(text.strip_prefix('@'))
        .unwrap_or(text)
        .trim_matches(is_invisible)
}

string_type! {
    /// A decentralized identifier, in the syntax that ATProto accepts.
    Did
}

impl FromStr for Did {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let parts = text.strip_prefix("did:").and_then(|rest| rest.split_once(':'));
        let valid = parts.is_some_and(|(method, id)| {
            !method.is_empty()
                && method.bytes().all(|b| b.is_ascii_lowercase())
                && !id.is_empty()
                && !id.ends_with([':', '%'])
                && id.bytes().all(|b| b.is_ascii_alphanumeric() || b"._:%-".contains(&b))
        });
        (valid && text.len() <= 2048)
            .then(|| Self(text.into()))
            .ok_or_else(|| Invalid::new("must be a DID, such as did:web:example.com"))
    }
}

string_type! {
    /// An ATProto handle: a lower-case domain name, which is always valid as a repository
    /// namespace.
    Handle, clean_pasted
}

impl Handle {
    /// Returns every `*.domain` pattern that matches this handle, most specific first. Omits `*`.
    pub fn patterns(&self) -> impl Iterator<Item = HandlePattern> {
        let domains = self.match_indices('.').filter_map(|(dot, _)| self.get(dot..));
        domains.map(|domain| HandlePattern(format!("*{domain}").into()))
    }
}

impl FromStr for Handle {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let tld_starts_with_letter = (text.rsplit_once('.'))
            .is_some_and(|(_, last)| last.starts_with(|c: char| c.is_ascii_alphabetic()));
        (text.len() <= 253 && tld_starts_with_letter && text.split('.').all(is_dns_label))
            .then(|| Self(text.to_ascii_lowercase().into()))
            .ok_or_else(|| Invalid::new("must be a handle, such as name.example.com"))
    }
}

/// The result of verifying a DID's handle.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub enum HandleStatus {
    /// The DID document claims no handle, or the handle was not needed and so was not looked up.
    #[default]
    None,
    /// The DID document claims the handle, and the handle resolves to the same DID.
    Verified(Handle),
    /// The DID document claims the handle, but the handle does not resolve to that DID.
    Claimed(Handle),
    /// The lookup of the DID document or of the handle failed.
    Unknown,
}

impl HandleStatus {
    pub fn verified(&self) -> Option<&Handle> {
        match self {
            Self::Verified(handle) => Some(handle),
            Self::None | Self::Claimed(_) | Self::Unknown => None,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum AtIdentifier {
    Did(Did),
    Handle(Handle),
}

impl AtIdentifier {
    pub fn pasted(text: &str) -> Result<Self, Invalid> {
        clean_pasted(text).parse()
    }
}

impl FromStr for AtIdentifier {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        match text.starts_with("did:") {
            true => text.parse().map(Self::Did),
            false => text.parse().map(Self::Handle),
        }
    }
}

impl fmt::Display for AtIdentifier {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Did(did) => did.fmt(f),
            Self::Handle(handle) => handle.fmt(f),
        }
    }
}

text_type!(AtIdentifier, None::<[&str; 0]>, clean_pasted);

string_type! {
    /// A pattern of handles: `*` for anyone signed in, or `*.example.com` for handles under a
    /// domain.
    HandlePattern
}

impl HandlePattern {
    pub fn everyone() -> Self {
        Self("*".into())
    }

    /// Returns a sample handle that matches this pattern and is unlikely to match a more specific
    /// pattern. Returns `None` for `*`.
    pub fn example(&self) -> Option<Handle> {
        self.strip_prefix("*.").map(|domain| Handle(format!("a.{domain}").into()))
    }
}

impl FromStr for HandlePattern {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let is_domain = |domain: &str| domain.len() <= 251 && domain.split('.').all(is_dns_label);
        (text == "*" || text.strip_prefix("*.").is_some_and(is_domain))
            .then(|| Self(text.to_ascii_lowercase().into()))
            .ok_or_else(|| Invalid::new("a pattern is * or *.example.com"))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::types::RepositoryName;
    use crate::types::names::tests::accepts;

    #[test]
    fn dids_and_handle_patterns() {
        accepts::<Did>(
            &["did:plc:abc123", "did:web:localhost%3A8080"],
            &["did:plc:", "did:PLC:abc", "did::abc", "did:web:a/b", "did:web:a:", "plc:abc"],
        );
        accepts::<HandlePattern>(
            &["*", "*.Example.com", "*.xn--a.test"],
            &["", "example.com", "*example.com", "*.", "a.*.com", "*.-a.com", "*.a..com"],
        );
    }

    #[test]
    fn a_handle_is_taken_as_it_is_pasted() {
        for text in [
            "Alice.Test",
            " @alice.test\r\n",
            "\u{202a}@alice.test\u{202c}",
            "at://alice.test",
            "https://app.test/profile/alice.test/post/1",
        ] {
            assert_eq!(AtIdentifier::pasted(text).unwrap().to_string(), "alice.test");
        }
        accepts::<Handle>(
            &[],
            &["alice", "alice@example.com", "127.0.0.1", "a.test/x", "a.test:80"],
        );
    }

    proptest! {
        #![proptest_config(crate::types::seeded())]

        #[test]
        fn a_pattern_matches_whole_labels(handle in "([ab]{1,2}\\.){1,3}[ab]", domain in "([ab]{1,2}\\.){0,2}[ab]") {
            let pattern: HandlePattern = format!("*.{domain}").parse().unwrap();
            let (labels, wanted): (Vec<_>, Vec<_>) = (handle.split('.').collect(), domain.split('.').collect());
            let expected = labels.len() > wanted.len() && labels.ends_with(&wanted);
            prop_assert_eq!(handle.parse::<Handle>().unwrap().patterns().any(|it| it == pattern), expected);
        }

        #[test]
        fn a_handle_is_a_namespace(text in "[aB1._-]{0,7}") {
            if let Ok(handle) = text.parse::<Handle>() {
                let name: RepositoryName = format!("{handle}/app").parse().unwrap();
                prop_assert_eq!(name.namespace(), &*handle);
            }
        }
    }
}
