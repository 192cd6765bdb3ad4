//! How a person is named, and how times are written for them.

use std::fmt;
use std::str::FromStr;

use jiff::tz::TimeZone;

use super::{Invalid, Timestamp, string_type};

string_type! {
    /// The name by which other people know someone. It appears in emails, so it cannot contain a link
    /// or characters that reorder the text around it.
    DisplayName
}

impl FromStr for DisplayName {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let name = text.split_whitespace().collect::<Vec<_>>().join(" ");
        let is_forbidden = |c: char| {
            c.is_control()
                || matches!(c, '/' | '@' | '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
        };
        ((1..=80).contains(&name.chars().count()) && !name.contains(is_forbidden))
            .then(|| Self(name.into()))
            .ok_or_else(|| Invalid::new("must be 1 to 80 characters, without / or @"))
    }
}

string_type! {
    /// An IANA time zone, such as `Europe/Vienna`. Parsing checks only the syntax, so that a stored name
    /// which a later zone database lacks cannot stop an alert.
    ZoneName
}

impl FromStr for ZoneName {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        ((1..=64).contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_graphic()))
            .then(|| Self(text.into()))
            .ok_or_else(|| Invalid::new("must be a time zone such as Europe/Vienna"))
    }
}

impl ZoneName {
    pub fn is_known(&self) -> bool {
        TimeZone::get(self).is_ok()
    }
}

/// A time in a reader's time zone, or in UTC if that is unknown.
#[derive(Clone, Copy)]
pub struct LocalTime<'a>(pub Timestamp, pub Option<&'a ZoneName>);

impl fmt::Display for LocalTime<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let zone = self.1.and_then(|name| TimeZone::get(name).ok()).unwrap_or(TimeZone::UTC);
        let time = jiff::Timestamp::from_millisecond(self.0.millis()).unwrap_or_default();
        time.to_zoned_datetime(zone).strftime("%H:%M %Z on %-d %B %Y").fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::types::names::tests::accepts;

    #[test]
    fn a_name_can_be_in_any_script_but_cannot_be_a_link() {
        assert_eq!(&*" Ana \n María ".parse::<DisplayName>().unwrap(), "Ana María");
        accepts::<DisplayName>(
            &["李", "O’Neil Jr.", "نسرين\u{200c}ها"],
            &["", " ", "https://example.com", "a@example.com", "a\u{202e}b", &"a".repeat(81)],
        );
    }

    #[test]
    fn a_time_follows_the_zone_and_its_summer_time() {
        let shown = |time: &str, zone: &str| {
            LocalTime(time.parse().unwrap(), Some(&zone.parse().unwrap())).to_string()
        };
        assert_eq!(shown("2030-01-01T23:30:00Z", "Europe/Vienna"), "00:30 CET on 2 January 2030");
        assert_eq!(shown("2030-07-01T23:30:00Z", "Europe/Vienna"), "01:30 CEST on 2 July 2030");
        assert_eq!(shown("2030-07-01T23:30:00Z", "Nowhere/Town"), "23:30 UTC on 1 July 2030");
    }
}
