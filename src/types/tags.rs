//! Image tags, and glob patterns that match tags.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::{Digest, Invalid, sql_as, string_type};

const MAX_PATTERNS: usize = 100;

fn is_tag_byte(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || b"._-".contains(&byte)
}

string_type!(Tag);

impl Tag {
    /// Returns the digest of the image that this tag is attached to. Recognizes cosign's
    /// `sha256-<hex>.sig`, `.att` and `.sbom` tags, and the plain `sha256-<hex>` tag under which
    /// clients list an image's referrers.
    pub fn attached_to(&self) -> Option<Digest> {
        let (stem, suffix) = self.split_once('.').unwrap_or((self, "sig"));
        let hex =
            stem.strip_prefix("sha256-").filter(|_| ["sig", "att", "sbom"].contains(&suffix))?;
        format!("sha256:{hex}").parse().ok()
    }
}

impl FromStr for Tag {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let valid = (1..=128).contains(&text.len())
            && !text.starts_with(['.', '-'])
            && text.bytes().all(is_tag_byte);
        valid.then(|| Self(text.into())).ok_or_else(|| {
            Invalid::new("a tag is 1 to 128 letters, digits and . _ -, not starting with . or -")
        })
    }
}

/// A list of tag globs. It is an array in JSON, and a space- or comma-separated string in a
/// database column or form field.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "Vec<String>", into = "Vec<String>")]
pub struct TagPatterns(Vec<glob::Pattern>);

impl TagPatterns {
    pub fn matches(&self, tag: &Tag) -> bool {
        self.0.iter().any(|pattern| pattern.matches(tag))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl FromStr for TagPatterns {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let pattern = |word: &str| {
            let is_plain =
                word.len() <= 128 && word.bytes().all(|b| is_tag_byte(b) || b"*?[]!".contains(&b));
            glob::Pattern::new(word).ok().filter(|_| is_plain)
        };
        let words = text.split(|c: char| c == ',' || c.is_whitespace()).filter(|it| !it.is_empty());
        let patterns: Option<Vec<_>> = words.map(pattern).collect();
        patterns.filter(|all| all.len() <= MAX_PATTERNS).map(Self).ok_or_else(|| {
            Invalid::new("must be up to 100 globs over tags, such as latest, v* or [0-9]*.?")
        })
    }
}

impl fmt::Display for TagPatterns {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&Vec::from(self.clone()).join(" "))
    }
}

impl TryFrom<Vec<String>> for TagPatterns {
    type Error = Invalid;

    fn try_from(patterns: Vec<String>) -> Result<Self, Invalid> {
        patterns.join(" ").parse()
    }
}

impl From<TagPatterns> for Vec<String> {
    fn from(TagPatterns(patterns): TagPatterns) -> Self {
        patterns.iter().map(ToString::to_string).collect()
    }
}

sql_as!([] TagPatterns, String, ToString::to_string, |text: String| Ok(text.parse()?));

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn only_a_signing_tools_own_tags_are_attached_to_an_image() {
        let (hex, image) =
            ("a".repeat(64), |tag: String| tag.parse::<Tag>().unwrap().attached_to());
        for suffix in ["", ".sig", ".att", ".sbom"] {
            assert_eq!(image(format!("sha256-{hex}{suffix}")).unwrap().hex(), hex);
        }
        for tag in [format!("sha256-{hex}.final"), format!("sha256-{hex}a.sig"), "v1.sig".into()] {
            assert_eq!(image(tag), None);
        }
    }

    #[test]
    fn a_regular_expression_is_not_taken_for_a_glob() {
        for text in ["^v.*$", r"v\d+", "a|b", "{a,b}", "v[0-9"] {
            assert!(text.parse::<TagPatterns>().is_err(), "{text}");
        }
    }

    proptest! {
        #![proptest_config(crate::types::seeded())]

        #[test]
        fn a_glob_matches_the_whole_tag(glob in r"(\*?[av.?]){1,4}\*?", tag in "[av][avV.]{0,5}") {
            let expression = glob.replace('.', r"\.").replace('?', ".").replace('*', ".*");
            let expected = regex_lite::Regex::new(&format!("^{expression}$")).unwrap().is_match(&tag);
            let patterns: TagPatterns = format!(" other,{glob} ").parse().unwrap();
            prop_assert_eq!(patterns.matches(&tag.parse().unwrap()), expected);
            prop_assert_eq!(patterns.to_string().parse::<TagPatterns>().unwrap(), patterns);
        }
    }
}
