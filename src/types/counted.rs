//! Writes counts and durations in words.

use std::time::Duration;

use std::fmt::Display;

/// Returns text such as "1 blob" or "2 blobs".
pub fn counted<N: Display + PartialEq + From<u8>>(count: N, noun: &str) -> String {
    format!("{count} {noun}{}", if count == N::from(1) { "" } else { "s" })
}

/// Formats a duration in the largest unit that divides it exactly, such as "150 minutes".
pub fn exact_span(duration: Duration) -> String {
    let seconds = duration.as_secs();
    let units = [(86_400, "day"), (3600, "hour"), (60, "minute")];
    let (length, unit) = units
        .into_iter()
        .find(|(length, _)| seconds.is_multiple_of(*length))
        .unwrap_or((1, "second"));
    counted(seconds / length, unit)
}
