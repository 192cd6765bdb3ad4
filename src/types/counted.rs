//! Formats a count with a singular or plural noun.

use std::fmt::Display;

/// Returns text such as "1 blob" or "2 blobs".
pub fn counted<N: Display + PartialEq + From<u8>>(count: N, noun: &str) -> String {
    format!("{count} {noun}{}", if count == N::from(1) { "" } else { "s" })
}
