//! Formats durations, sizes and counts for display.

use std::time::Duration;

use bytesize::ByteSize;

pub use crate::types::exact_span;
use crate::types::{Digest, Total, counted};

/// Formats a duration, rounded down, such as "4 minutes".
pub fn span(duration: Duration) -> String {
    let (count, unit) = match duration.as_secs() {
        seconds @ ..60 => (seconds, "second"),
        seconds @ ..7200 => (seconds / 60, "minute"),
        seconds @ ..172_800 => (seconds / 3600, "hour"),
        seconds @ ..63_072_000 => (seconds / 86_400, "day"),
        seconds => (seconds / 31_536_000, "year"),
    };
    counted(count, unit)
}

/// Formats a recording's length, such as "4:07" or "1:02:30".
pub fn length(seconds: i64) -> String {
    match (seconds / 3600, seconds / 60 % 60, seconds % 60) {
        (0, minutes, seconds) => format!("{minutes}:{seconds:02}"),
        (hours, minutes, seconds) => format!("{hours}:{minutes:02}:{seconds:02}"),
    }
}

/// Formats a size, such as "1.2 MB", with a non-breaking space.
pub fn size(bytes: i64) -> String {
    ByteSize(bytes.unsigned_abs()).display().si().to_string().replace(' ', "\u{a0}")
}

/// Formats a number with thousands separators, such as "12,345".
pub fn count(number: i64) -> String {
    match number {
        ..1000 => number.to_string(),
        _ => format!("{},{:03}", count(number / 1000), number % 1000),
    }
}

/// Like [`count`], for the length of a list.
pub fn tally(length: &usize) -> String {
    count(i64::try_from(*length).unwrap_or(i64::MAX))
}

/// Lists up to three platforms and counts the rest, as in "linux/amd64, arm64, arm/v7 and 2 more".
pub fn platforms(names: &[String]) -> String {
    let system = names.first().and_then(|it| it.split_inclusive('/').next());
    let shared =
        system.filter(|system| names.iter().all(|it| it.starts_with(system))).unwrap_or_default();
    let first: Vec<_> = names.iter().take(3).filter_map(|it| it.strip_prefix(shared)).collect();
    match names.len() - first.len() {
        0 => format!("{shared}{}", first.join(", ")),
        more => format!("{shared}{} and {more} more", first.join(", ")),
    }
}

/// Formats a list's total, such as "1 tag" or "More than 1,000 tags". Empty if the total is unknown.
pub fn total(total: &Total, one: &str, many: &str) -> String {
    match *total {
        Total::Exactly(1) => format!("1 {one}"),
        Total::Exactly(number) => format!("{} {many}", count(number)),
        Total::MoreThan(number) => format!("More than {} {many}", count(number)),
        Total::Unknown => String::new(),
    }
}

/// The start of a digest's hash, which is enough to tell a repository's images apart.
pub fn short_digest(digest: &Digest) -> &str {
    digest.hex().get(..12).unwrap_or_default()
}
