//! Validated names of accounts, repositories, namespaces and teams, and patterns of repository names.

use std::fmt;
use std::str::FromStr;

use super::{Invalid, string_type, text_type};

fn is_lower_alphanumeric(c: char) -> bool {
    c.is_ascii_lowercase() || c.is_ascii_digit()
}

/// Whether `text` is runs of `a-z0-9` joined by separators that `allowed` accepts.
fn is_joined_by(text: &str, allowed: impl Fn(&str) -> bool) -> bool {
    text.starts_with(is_lower_alphanumeric)
        && text.ends_with(is_lower_alphanumeric)
        && text.split(is_lower_alphanumeric).filter(|gap| !gap.is_empty()).all(allowed)
}

string_type! {
    /// An account's name. Every username is also valid as a repository namespace.
    Username
}

impl FromStr for Username {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let name = text.trim().to_ascii_lowercase();
        if (2..=39).contains(&name.len()) && is_joined_by(&name, |gap| matches!(gap, "-" | "_")) {
            Ok(Self(name.into()))
        } else {
            Err(Invalid::new("a username is 2 to 39 of a-z and 0-9, with single - or _ inside"))
        }
    }
}

string_type!(RepositoryName);

impl RepositoryName {
    const MAX_LENGTH: usize = 255;

    /// A placeholder name, for policy checks that are not about a specific repository.
    pub fn example() -> Self {
        Self("example.invalid/example".into())
    }

    /// Returns the name's first path segment, which determines who owns the repository.
    pub fn namespace(&self) -> &str {
        self.split('/').next().unwrap_or(self)
    }
}

impl FromStr for RepositoryName {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let separator =
            |gap: &str| matches!(gap, "/" | "." | "_" | "__") || gap.bytes().all(|b| b == b'-');
        if text.len() <= Self::MAX_LENGTH && is_joined_by(text, separator) {
            Ok(Self(text.into()))
        } else {
            Err(Invalid::new(
                "a repository name is at most 255 lower-case letters and digits, \
                 with / . _ __ or - between them",
            ))
        }
    }
}

/// Matches one repository by exact name or, with a trailing `*`, every name that has a prefix.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum NamePattern {
    Exact(RepositoryName),
    Prefix(String),
}

impl NamePattern {
    /// The pattern `*`.
    pub const EVERYTHING: Self = Self::Prefix(String::new());

    /// Returns the patterns that together match every repository in a namespace.
    pub fn of_namespace(name: &str) -> [Self; 2] {
        [Self::Exact(RepositoryName(name.into())), Self::Prefix(format!("{name}/"))]
    }

    /// Returns a name that this pattern matches, and that a narrower pattern is unlikely to match.
    pub fn example(&self) -> RepositoryName {
        match self {
            Self::Exact(name) => name.clone(),
            Self::Prefix(prefix) => RepositoryName(format!("{prefix}any-other-name").into()),
        }
    }

    pub fn matches(&self, name: &RepositoryName) -> bool {
        match self {
            Self::Exact(exact) => exact == name,
            Self::Prefix(prefix) => name.starts_with(prefix.as_str()),
        }
    }

    /// Returns the namespace that contains every match. Returns `None` unless the pattern is an
    /// exact name or ends in `/*`.
    pub fn namespace(&self) -> Option<&str> {
        match self {
            Self::Exact(name) => Some(name.namespace()),
            Self::Prefix(prefix) => prefix.strip_suffix('/')?.split('/').next(),
        }
    }
}

impl FromStr for NamePattern {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        match text.strip_suffix('*') {
            None => text.parse().map(Self::Exact),
            // A prefix is valid if appending a letter makes it a valid repository name.
            Some(prefix) => {
                format!("{prefix}a").parse::<RepositoryName>()?;
                Ok(Self::Prefix(prefix.to_owned()))
            }
        }
    }
}

impl fmt::Display for NamePattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Exact(name) => name.fmt(f),
            Self::Prefix(prefix) => write!(f, "{prefix}*"),
        }
    }
}

text_type!(NamePattern);

string_type! {
    /// The first path segment of a repository name, such as `team` in `team/api`.
    NamespaceName
}

impl FromStr for NamespaceName {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let name = text.trim().trim_end_matches(['/', '*']).to_ascii_lowercase();
        let is_one_part = !name.contains('/') && name.parse::<RepositoryName>().is_ok();
        is_one_part.then(|| Self(name.into())).ok_or_else(|| {
            Invalid::new(
                "a namespace is the first part of a repository's name, as team is of team/api",
            )
        })
    }
}

impl NamespaceName {
    pub fn of(repository: &RepositoryName) -> Self {
        Self(repository.namespace().into())
    }
}

string_type! {
    /// A team's name, which is also the name of the team's namespace.
    TeamName
}

impl TeamName {
    pub fn namespace(&self) -> NamespaceName {
        NamespaceName(self.0.clone())
    }
}

impl FromStr for TeamName {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        // A namespace with a dot in its name belongs to the holder of that ATProto handle.
        let name = text.parse::<NamespaceName>().ok();
        name.filter(|name| name.len() <= 64 && !name.contains('.')).map(|it| Self(it.0)).ok_or_else(
            || Invalid::new("a team's name is 1 to 64 of a-z and 0-9, with - or _ inside"),
        )
    }
}

#[cfg(test)]
pub(super) mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::types::Tag;

    pub fn accepts<T: FromStr>(good: &[&str], bad: &[&str]) {
        for text in good {
            assert!(text.parse::<T>().is_ok(), "{text:?} should parse");
        }
        for text in bad {
            assert!(text.parse::<T>().is_err(), "{text:?} should not parse");
        }
    }

    #[test]
    fn usernames() {
        assert_eq!(&*" Alice ".parse::<Username>().unwrap(), "alice");
        accepts::<Username>(
            &["ab", "a-b_c", &"a".repeat(39)],
            &["a", "-ab", "ab_", "a--b", "a_-b", "a.b", "a b", "ålice", &"a".repeat(40)],
        );
    }

    #[test]
    fn tags() {
        accepts::<Tag>(&["_", "V1.0-rc_2", &"a".repeat(128)], &["", ".a", "-a", &"a".repeat(129)]);
    }

    #[test]
    fn only_a_name_or_a_whole_folder_has_one_namespace() {
        let namespace =
            |text: &str| text.parse::<NamePattern>().unwrap().namespace().map(str::to_owned);
        assert_eq!(namespace("team/api/*").as_deref(), Some("team"));
        assert_eq!(namespace("app").as_deref(), Some("app"));
        assert_eq!(namespace("team*"), None);
        assert_eq!(namespace("*"), None);
    }

    proptest! {
        #![proptest_config(crate::types::seeded())]

        #[test]
        fn repository_names_follow_the_specification(text in "[ab1A/._-]{0,7}") {
            let part = r"[a-z0-9]+((\.|_|__|-+)[a-z0-9]+)*";
            let grammar = regex_lite::Regex::new(&format!("^{part}(/{part})*$")).unwrap();
            prop_assert_eq!(text.parse::<RepositoryName>().is_ok(), grammar.is_match(&text));
        }

        #[test]
        fn a_username_is_a_namespace(text in "[a-cA1_. -]{0,6}") {
            if let Ok(username) = text.parse::<Username>() {
                let name: RepositoryName = format!("{username}/app").parse().unwrap();
                prop_assert_eq!(name.namespace(), &*username);
            }
        }

        #[test]
        fn a_pattern_stays_in_its_namespace(pattern in "[ab/]{0,4}\\*?", name in "[ab/]{1,6}") {
            if let (Ok(pattern), Ok(name)) = (pattern.parse::<NamePattern>(), name.parse())
                && let (true, Some(namespace)) = (pattern.matches(&name), pattern.namespace())
            {
                prop_assert_eq!(name.namespace(), namespace);
            }
        }
    }
}
