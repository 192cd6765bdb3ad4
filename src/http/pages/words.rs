//! Amounts as pages say them.

use std::time::Duration;

use bytesize::ByteSize;

use crate::types::counted;

/// Such as "4 minutes".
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

/// Such as "150 minutes": in the largest unit that loses nothing.
pub fn exactly(duration: Duration) -> String {
    let seconds = duration.as_secs();
    let units = [(86_400, "day"), (3600, "hour"), (60, "minute")];
    let (length, unit) = units
        .into_iter()
        .find(|(length, _)| seconds.is_multiple_of(*length))
        .unwrap_or((1, "second"));
    counted(seconds / length, unit)
}

/// Such as "1.2 MB", never broken across lines.
pub fn size(bytes: i64) -> String {
    ByteSize(bytes.unsigned_abs()).display().si().to_string().replace(' ', "\u{a0}")
}

/// Such as "12,345".
pub fn count(number: i64) -> String {
    match number {
        ..1000 => number.to_string(),
        _ => format!("{},{:03}", count(number / 1000), number % 1000),
    }
}
