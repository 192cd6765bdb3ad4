//! Validated ATProto string formats: NSIDs, record keys, AT URIs, CIDs, revisions and datetimes.

use std::fmt;
use std::str::FromStr;

use super::repo::Cid;
use crate::types::{AtIdentifier, Did, Invalid, Timestamp, is_dns_label, string_type, text_type};

string_type! {
    /// A namespaced identifier, such as `io.atcr.hold.crew`, that names a collection or XRPC
    /// method.
    Nsid
}

impl FromStr for Nsid {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let is_word = |part: &str| part.starts_with(|c: char| c.is_ascii_alphabetic());
        let valid = text.rsplit_once('.').is_some_and(|(authority, name)| {
            authority.contains('.') && is_word(authority) && is_word(name) && !name.contains('-')
        });
        (valid && text.len() <= 317 && text.split('.').all(is_dns_label))
            .then(|| Self(text.into()))
            .ok_or_else(|| Invalid::new("must be an NSID, such as io.atcr.hold.crew"))
    }
}

string_type!(RecordKey);

impl FromStr for RecordKey {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        ((1..=512).contains(&text.len())
            && !matches!(text, "." | "..")
            && text.bytes().all(|b| b.is_ascii_alphanumeric() || b".-_:~".contains(&b)))
        .then(|| Self(text.into()))
        .ok_or_else(|| Invalid::new("a record key is 1 to 512 letters, digits and . - _ : ~"))
    }
}

string_type! {
    /// An `at://` URI, which locates a repository, a collection or a record.
    AtUri
}

impl AtUri {
    pub fn of(repo: &Did, collection: &str, key: &str) -> Self {
        Self(format!("at://{repo}/{collection}/{key}").into())
    }
}

impl FromStr for AtUri {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let valid = text.strip_prefix("at://").is_some_and(|rest| {
            let mut parts = rest.splitn(3, '/');
            parts.next().is_some_and(|repo| repo.parse::<AtIdentifier>().is_ok())
                && parts.next().is_none_or(|collection| collection.parse::<Nsid>().is_ok())
                && parts.next().is_none_or(|key| key.parse::<RecordKey>().is_ok())
        });
        valid.then(|| Self(text.into())).ok_or_else(|| Invalid::new("must be an at:// URI"))
    }
}

string_type! {
    /// A CID (content identifier) in the text form that a client sent, checked only for syntax.
    Link
}

impl Link {
    pub fn cid(&self) -> Option<Cid> {
        self.parse().ok()
    }

    /// Whether this is the same CID as `cid`, whichever multibase encoding the client used.
    pub fn is(&self, cid: &str) -> bool {
        self.cid().is_some_and(|own| own.to_string() == cid)
    }
}

impl FromStr for Link {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let is_version_0 = text.starts_with("Qm");
        ((8..=256).contains(&text.len())
            && !is_version_0
            && text.bytes().all(|b| b.is_ascii_alphanumeric() || b"+=".contains(&b)))
        .then(|| Self(text.into()))
        .ok_or_else(|| Invalid::new("must be a CID of version 1"))
    }
}

/// A timestamp identifier, used as a repository revision: microseconds since 1970 followed by 10
/// more bits. Its base-32 text form sorts in the same order as the number.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Tid(u64);

impl Tid {
    const ALPHABET: &str = "234567abcdefghijklmnopqrstuvwxyz";

    /// Returns a revision greater than `self`, even if the clock has not advanced or has gone back.
    pub fn next(self, now: Timestamp) -> Self {
        Self((now.millis().unsigned_abs() * 1000).max((self.0 >> 10) + 1) << 10)
    }
}

impl fmt::Display for Tid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let digit = |place: u32| Self::ALPHABET.chars().nth((self.0 >> (5 * place) & 31) as usize);
        f.write_str(&(0..13).rev().filter_map(digit).collect::<String>())
    }
}

impl FromStr for Tid {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let append =
            |number: u64, c| Some(number.checked_mul(32)? + Self::ALPHABET.find(c)? as u64);
        let number = text.chars().try_fold(0, append).filter(|_| text.len() == 13);
        number.map(Self).ok_or_else(|| Invalid::new("must be a revision, such as 3jzfcijpj2z2a"))
    }
}

text_type!(Tid);

/// A timestamp in the format that ATProto records require: valid as both RFC 3339 and ISO 8601.
#[derive(Clone, Copy, Debug)]
pub struct Datetime(pub Timestamp);

impl fmt::Display for Datetime {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.format("%Y-%m-%dT%H:%M:%S%.3fZ"))
    }
}

impl FromStr for Datetime {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        const YEAR_ZERO: i64 = -62_167_219_200_000;
        let shape = |part: &str| part.replace(|c: char| c.is_ascii_digit(), "0");
        let read = || {
            let (seconds, rest) = text.split_at_checked(19)?;
            let (fraction, zone) = rest.split_at_checked(rest.find(['Z', '+', '-'])?)?;
            let is_strict = shape(seconds) == "0000-00-00T00:00:00"
                && (fraction.is_empty()
                    || fraction.len() > 1 && shape(fraction).trim_end_matches('0') == ".")
                && matches!(&*shape(zone), "Z" | "+00:00" | "-00:00")
                && zone != "-00:00";
            let milliseconds = fraction.get(..4).unwrap_or(fraction);
            let instant: jiff::Timestamp = format!("{seconds}{milliseconds}{zone}").parse().ok()?;
            Some(instant.as_millisecond()).filter(|millis| is_strict && *millis >= YEAR_ZERO)
        };
        (read().map(|millis| Self(Timestamp::from_millis(millis))))
            .ok_or_else(|| Invalid::new("must be a time such as 2031-05-01T12:00:00.000Z"))
    }
}

text_type!(Datetime);

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::types::seeded())]

        #[test]
        fn revisions_rise_as_text_whatever_the_clock_does(first in 0..1_i64 << 42, second in 0..1_i64 << 42) {
            let earlier = Tid::default().next(Timestamp::from_millis(first));
            let later = earlier.next(Timestamp::from_millis(second));
            prop_assert!(earlier.to_string() < later.to_string());
            prop_assert_eq!(later.to_string().parse(), Ok(later));
        }

        #[test]
        fn a_time_comes_back_as_it_was_written(millis in 0..1_i64 << 46) {
            let text = Datetime(Timestamp::from_millis(millis)).to_string();
            prop_assert_eq!(text.parse::<Datetime>().unwrap().0.millis(), millis);
        }
    }
}
