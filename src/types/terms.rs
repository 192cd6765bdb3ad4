//! Role, object and action names for applications behind the gate, plus helpers for wildcard
//! matching and typo suggestions.

use std::str::FromStr;

use super::{Invalid, string_type};

string_type! {
    /// The lower-case name of a role in the gate's policy.
    RoleName
}

impl FromStr for RoleName {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let is_plain = text.bytes().all(|b| b.is_ascii_alphanumeric() || b"_.:-".contains(&b));
        ((1..=64).contains(&text.len()) && is_plain && !text.starts_with("did:"))
            .then(|| Self(text.to_ascii_lowercase().into()))
            .ok_or_else(|| Invalid::new("a role is 1 to 64 letters, digits, _ . : and -"))
    }
}

string_type! {
    /// The case-sensitive name of an object, action or resource in an application behind the gate.
    Term
}

impl FromStr for Term {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        ((1..=512).contains(&text.len()) && !text.contains(char::is_control))
            .then(|| Self(text.into()))
            .ok_or_else(|| Invalid::new("must be one line of 1 to 512 bytes"))
    }
}

/// Returns the known word that `word` is probably a typo of, at most two edits away. A more distant
/// suggestion, if accepted, could grant access that was not intended.
pub fn likely_meant<'a>(word: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let distance =
        |it: &&str| strsim::damerau_levenshtein(&word.to_lowercase(), &it.to_lowercase());
    known.into_iter().min_by_key(distance).filter(|it| distance(it) <= 2)
}

/// Whether `text` matches `pattern`, in which `*` matches any sequence of bytes and no other
/// character is special. `same` compares two bytes.
pub fn fits(pattern: &[u8], text: &[u8], same: impl Fn(&u8, &u8) -> bool) -> bool {
    // Backtrack only to the most recent `*`, which avoids exponential running time.
    let (mut at, mut position, mut retry) = (0, 0, None);
    while let Some(byte) = text.get(position) {
        match (pattern.get(at), retry) {
            (Some(b'*'), _) if at + 1 == pattern.len() => return true,
            (Some(b'*'), _) => (at, retry) = (at + 1, Some((at + 1, position + 1))),
            (Some(wanted), _) if same(wanted, byte) => (at, position) = (at + 1, position + 1),
            (_, Some((after_star, next))) => {
                (at, position, retry) = (after_star, next, Some((after_star, next + 1)));
            }
            (_, None) => return false,
        }
    }
    pattern.iter().skip(at).all(|&byte| byte == b'*')
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(proptest::test_runner::Config { cases: 2048, ..crate::types::seeded() })]

        #[test]
        fn a_star_is_any_run(pattern in "[ab*]{0,6}", text in "[ab/]{0,6}") {
            let regex = regex_lite::Regex::new(&format!("^{}$", pattern.replace('*', ".*"))).unwrap();
            prop_assert_eq!(fits(pattern.as_bytes(), text.as_bytes(), u8::eq), regex.is_match(&text));
        }
    }
}
