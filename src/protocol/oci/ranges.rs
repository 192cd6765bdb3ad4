//! Parses the `Range` header of downloads (RFC 9110, section 14) and the `Content-Range` header of
//! uploads.

use std::ops::Range;

use crate::error::{Code, Error, Result};

/// The most ranges served for one request. Podman requests up to 1024 at a time.
const MAX_RANGES: usize = 1024;

#[derive(Debug, PartialEq, Eq)]
pub enum Wanted {
    Whole,
    Parts(Vec<Range<u64>>),
    Unsatisfiable,
}

pub fn wanted(header: &str, size: u64) -> Wanted {
    let list = match header.split_once('=') {
        Some((unit, list)) if unit.trim().eq_ignore_ascii_case("bytes") && size > 0 => list,
        _ => return Wanted::Whole,
    };
    let specs = list.split(',').map(str::trim).filter(|spec| !spec.is_empty());
    let Some(mut parts) = specs.map(|spec| clamp(spec, size)).collect::<Option<Vec<_>>>() else {
        return Wanted::Unsatisfiable;
    };
    parts.retain(|part| !part.is_empty());
    let total = parts.iter().fold(0_u64, |sum, part| sum.saturating_add(part.end - part.start));
    match parts.len() {
        0 => Wanted::Unsatisfiable,
        // Send the whole blob instead, so that many or overlapping ranges cannot make a request
        // cost more than a full download.
        count if count > MAX_RANGES || total > size => Wanted::Whole,
        _ => Wanted::Parts(parts),
    }
}

/// Parses one byte range and clamps it to `size`. Returns `None` if the range is malformed, and an
/// empty range if it starts past the end.
fn clamp(spec: &str, size: u64) -> Option<Range<u64>> {
    match spec.split_once('-')? {
        ("", suffix) => Some(size.saturating_sub(number(suffix)?)..size),
        (first, "") => Some(number(first)?..size),
        (first, last) => inclusive(first, last).map(|range| range.start..range.end.min(size)),
    }
}

fn inclusive(first: &str, last: &str) -> Option<Range<u64>> {
    let (first, last) = (number(first)?, number(last)?);
    (first <= last).then(|| first..last.saturating_add(1))
}

fn number(text: &str) -> Option<u64> {
    let is_digits = !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
    is_digits.then(|| text.parse().unwrap_or(u64::MAX))
}

/// Parses an upload chunk's `Content-Range`. Accepts the OCI form, `0-99`, and the HTTP form that
/// some clients send, `bytes 0-99/*`.
pub fn of_chunk(header: &str) -> Result<Range<u64>> {
    let bare = header.trim().trim_start_matches("bytes").trim_start_matches([' ', '=']);
    let bounds = bare.split('/').next().and_then(|range| range.split_once('-'));
    bounds.and_then(|(first, last)| inclusive(first, last)).ok_or_else(|| {
        Error::new(
            Code::ChunkOutOfOrder,
            "Content-Range must be the first and last byte, as in 0-99",
        )
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn the_examples_of_the_rfc() {
        let one = |range| Wanted::Parts(vec![range]);
        assert_eq!(wanted("bytes=0-499", 10_000), one(0..500));
        assert_eq!(wanted("bytes=-500", 10_000), one(9500..10_000));
        assert_eq!(wanted("bytes=9500-", 10_000), one(9500..10_000));
        assert_eq!(wanted("bytes=0-0,-1", 10_000), Wanted::Parts(vec![0..1, 9999..10_000]));
        assert_eq!(wanted("bytes=10000-", 10_000), Wanted::Unsatisfiable);
        assert_eq!(wanted("bytes=5-4", 10_000), Wanted::Unsatisfiable);
        assert_eq!(wanted("lines=1-2", 10_000), Wanted::Whole);
    }

    #[test]
    fn a_chunk_range_in_either_spelling() {
        assert_eq!(of_chunk("5-9").unwrap(), 5..10);
        assert_eq!(of_chunk("bytes 5-9/*").unwrap(), 5..10);
        assert!(of_chunk("9-5").is_err() && of_chunk("-5").is_err() && of_chunk("").is_err());
    }

    proptest! {
        #![proptest_config(crate::types::seeded())]

        #[test]
        fn parts_stay_inside_the_blob_and_never_add_up_to_more(
            header in "bytes=(([0-9]{0,2}|9{22})-([0-9]{0,2}|9{22}), ?){1,4}",
            size in 0..120_u64,
        ) {
            if let Wanted::Parts(parts) = wanted(&header, size) {
                prop_assert!(parts.iter().all(|part| part.start < part.end && part.end <= size));
                prop_assert!(parts.iter().map(|part| part.end - part.start).sum::<u64>() <= size);
            }
        }
    }
}
