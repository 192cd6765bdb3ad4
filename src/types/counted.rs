//! A number with its noun.

use std::fmt::Display;

/// Such as "1 blob" or "2 blobs".
pub fn counted<N: Display + PartialEq + From<u8>>(count: N, noun: &str) -> String {
    format!("{count} {noun}{}", if count == N::from(1) { "" } else { "s" })
}
