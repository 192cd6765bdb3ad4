//! Invariants of the hand-written parsers. The fuzzer searches for inputs that break them.

use std::fmt::{Debug, Display};
use std::str::FromStr;
use std::sync::LazyLock;

use crate::client::crypto::{Binding, MediaKey};
use crate::client::webm::Remuxer;
use crate::policy::Scope;
use crate::protocol::oci::{path, ranges};
use crate::services::registry::requested_scopes;
use crate::types::{
    Did, Digest, Handle, HandlePattern, MediaType, NamePattern, RepositoryName, Tag, Username,
};

/// Checks one group of parsers. The first byte selects the group, and the rest is the input.
pub fn parse_everything(input: &[u8]) {
    let Some((choice, bytes)) = input.split_first() else { return };
    let text = &*String::from_utf8_lossy(bytes);
    match choice % 5 {
        0 => names(text),
        1 => byte_ranges(
            text,
            [0, 1, 1000, u64::MAX].get(usize::from(choice / 64)).copied().unwrap_or(0),
        ),
        2 => scopes(text),
        3 => webm(bytes, usize::from(choice / 5) + 1),
        _ => envelope(bytes),
    }
}

/// Checks the round trip: if `text` parses, the value prints as visible ASCII that parses to an
/// equal value. Returns the printed form.
fn settles<T: FromStr + Display + PartialEq + Debug>(text: &str) -> Option<String> {
    let value = text.parse::<T>().ok()?;
    let written = value.to_string();
    assert_eq!(written.parse::<T>().ok(), Some(value));
    assert!(written.bytes().all(|byte| byte.is_ascii_graphic()), "{written:?}");
    Some(written)
}

fn names(text: &str) {
    for name in [settles::<RepositoryName>, settles::<Tag>, settles::<Username>, settles::<Digest>]
        .iter()
        .filter_map(|parse| parse(text))
    {
        assert!(name.split('/').all(|part| !["", ".", ".."].contains(&part)), "{name}");
    }
    for parse in
        [settles::<NamePattern>, settles::<Did>, settles::<Handle>, settles::<HandlePattern>]
    {
        parse(text);
    }
    if let Ok(uri) = text.parse()
        && let Some(routed) = path::routable(&uri).filter(|it| it != "/v2/")
    {
        assert!(routed.path().starts_with("/v2/") && routed.query() == uri.query());
    }
}

fn byte_ranges(text: &str, size: u64) {
    if let ranges::Wanted::Parts(parts) = ranges::wanted(text, size) {
        assert!(parts.iter().all(|part| part.start < part.end && part.end <= size));
        assert!(
            parts.iter().map(|part| u128::from(part.end - part.start)).sum::<u128>() <= size.into()
        );
    }
    assert!(ranges::of_chunk(text).ok().is_none_or(|range| range.start <= range.end));
}

fn scopes(text: &str) {
    settles::<Scope>(text);
    for (name, actions) in requested_scopes(&[text.to_owned()]) {
        assert!(text.contains(&*name));
        assert!(text.contains('*') || actions.iter().all(|action| text.contains(action.name())));
    }
}

/// Checks that the remuxer's output does not depend on where its input is cut. `bytes` follow a
/// valid header, and then follow again after a gap.
fn webm(bytes: &[u8], piece_size: usize) {
    const HEAD: &[u8] = b"\x1a\x45\xdf\xa3\x80\x18\x53\x80\x67\xff\x15\x49\xa9\x66\x80\
        \x16\x54\xae\x6b\x88\xae\x86\xd7\x81\x01\x83\x81\x01\
        \x1f\x43\xb6\x75\xff\xe7\x81\x00\xa3\x84\x81\x00\x00\x80";
    let remux = |bytes: &[u8], piece_size| {
        let mut remuxer = Remuxer::default();
        let mut clusters = remuxer.push(HEAD).ok()?;
        for _ in 0..2 {
            for piece in bytes.chunks(piece_size) {
                clusters.extend(remuxer.push(piece).ok()?);
            }
            remuxer.mark_gap();
        }
        let remuxed = remuxer.finish().ok()?;
        Some([remuxed.head, clusters, remuxed.tail].concat())
    };
    assert!(remux(&[], 1).is_some());
    assert_eq!(remux(bytes, piece_size), remux(bytes, usize::MAX));
}

/// Checks that `bytes` do not decrypt as an envelope. Then uses `bytes` to edit a valid envelope,
/// which must either fail to decrypt or give the original plaintext.
fn envelope(bytes: &[u8]) {
    const PLAINTEXT: &[u8] = b"sound";
    static KEY: LazyLock<MediaKey> = LazyLock::new(MediaKey::generate);
    let keys = std::slice::from_ref(&*KEY);
    let Ok(index) = "1".parse() else { return };
    let place =
        Binding { incident_id: "inc", stream_id: "str", media_type: MediaType::Audio, index };
    assert!(place.open(keys, bytes).is_err());

    let mut changed = place.seal(&KEY, PLAINTEXT.into()).unwrap_or_default();
    assert!(place.open(keys, &changed).is_ok());
    if let Some(([at, removed], inserted)) = bytes.split_first_chunk() {
        let start = (usize::from(*at) * 2).min(changed.len());
        changed.splice(
            start..(start + usize::from(*removed)).min(changed.len()),
            inserted.iter().copied(),
        );
    }
    assert!(place.open(keys, &changed).ok().is_none_or(|opened| opened == PLAINTEXT));
}
