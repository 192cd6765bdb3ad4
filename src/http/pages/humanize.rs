//! Formats durations, sizes and counts for display.

use std::time::Duration;

use bytesize::ByteSize;

use crate::types::counted;
pub use crate::types::exact_span;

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
