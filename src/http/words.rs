//! Amounts as pages say them.

use std::time::Duration;

use bytesize::ByteSize;

/// Such as "4 minutes".
pub fn span(duration: Duration) -> String {
    let (count, unit) = match duration.as_secs() {
        seconds @ ..60 => (seconds, "second"),
        seconds @ ..7200 => (seconds / 60, "minute"),
        seconds @ ..172_800 => (seconds / 3600, "hour"),
        seconds @ ..63_072_000 => (seconds / 86_400, "day"),
        seconds => (seconds / 31_536_000, "year"),
    };
    format!("{count} {unit}{}", if count == 1 { "" } else { "s" })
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
