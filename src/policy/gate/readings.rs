//! Lists the ways in which the service behind the gate might interpret a request path.
//!
//! Servers differ in what they percent-decode and in how they treat `..`, `//`, `\` and `;`. The
//! gate does not know which server it protects, so a request must satisfy the rules for every
//! interpretation.

use std::collections::BTreeSet;

use percent_encoding::percent_decode;

type Step = fn(&[u8]) -> Vec<u8>;

/// Transformations that a server might apply to a path. A server may apply any subset, in this
/// order.
const STEPS: [Step; 9] = [
    without_authority,
    decoded_except_slashes,
    decoded,
    decoded,
    with_backslashes_as_slashes,
    without_parameters,
    with_slashes_merged,
    with_dots_resolved,
    with_slashes_merged,
];

/// Whether all servers interpret `path` the same way: it has no `%`, `\`, `;`, `//` or dot
/// segments.
pub fn is_plain(path: &[u8]) -> bool {
    !path.iter().any(|byte| b"%\\;".contains(byte))
        && !path.array_windows().any(|pair| pair == b"//")
        && !segments(path).any(|segment| matches!(segment, b"." | b".."))
}

/// Returns the normalized path, which determines the route named in explanations and audit entries.
pub fn normal(path: &[u8]) -> Vec<u8> {
    with_dots_resolved(&with_slashes_merged(&decoded(path)))
}

pub fn all(path: &[u8]) -> BTreeSet<Vec<u8>> {
    STEPS.iter().fold(BTreeSet::from([path.to_vec()]), |mut variants, step| {
        variants.extend(variants.iter().map(|variant| step(variant)).collect::<Vec<_>>());
        variants
    })
}

fn segments(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    path.split(|&byte| byte == b'/')
}

/// Removes a leading `//host`, because a URL parser reads `//a/b` as the path `/b` on the host `a`.
fn without_authority(path: &[u8]) -> Vec<u8> {
    let is_slash = |byte: &&u8| b"/\\".contains(byte);
    match path.iter().take_while(is_slash).count() {
        0 | 1 => path.to_vec(),
        slashes => path.iter().skip(slashes).skip_while(|byte| !is_slash(byte)).copied().collect(),
    }
}

fn decoded(path: &[u8]) -> Vec<u8> {
    percent_decode(path).collect()
}

pub fn decoded_except_slashes(path: &[u8]) -> Vec<u8> {
    let escaped = |byte| match byte {
        b'/' => b"%2F".to_vec(),
        other => vec![other],
    };
    let segment = |it| percent_decode(it).flat_map(escaped).collect::<Vec<_>>();
    segments(path).map(segment).collect::<Vec<_>>().join(&b'/')
}

fn with_backslashes_as_slashes(path: &[u8]) -> Vec<u8> {
    path.iter().map(|&byte| if byte == b'\\' { b'/' } else { byte }).collect()
}

/// Removes `;parameters` from each segment, as servlet containers do. Such servers treat `..;` as
/// `..`.
fn without_parameters(path: &[u8]) -> Vec<u8> {
    let names = segments(path).filter_map(|segment| segment.split(|&byte| byte == b';').next());
    names.collect::<Vec<_>>().join(&b'/')
}

fn with_slashes_merged(path: &[u8]) -> Vec<u8> {
    let mut merged = path.to_vec();
    merged.dedup_by(|one, before| *one == b'/' && *before == b'/');
    merged
}

/// Resolves `.` and `..` segments, as in RFC 3986, section 5.2.4.
fn with_dots_resolved(path: &[u8]) -> Vec<u8> {
    let (mut kept, mut rest) = (Vec::new(), segments(path).skip(1).peekable());
    while let Some(segment) = rest.next() {
        if segment == b".." {
            kept.pop();
        }
        match segment {
            b"." | b".." => kept.extend(rest.peek().is_none().then_some(&b""[..])),
            name => kept.push(name),
        }
    }
    [b"/".to_vec(), kept.join(&b'/')].concat()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const PATH: &str = r"(/|//|/\.|/\.\.|/%2e%2E|/a|/b|\\|%2f|;x){1,7}";

    proptest! {
        #![proptest_config(crate::types::seeded())]

        #[test]
        fn a_real_url_parsers_interpretation_is_included(rest in PATH) {
            let (path, base) = (format!("/{rest}"), url::Url::parse("http://host").unwrap());
            for url in [base.join(&path), format!("http://host{path}").parse()].into_iter().flatten() {
                let found: Vec<_> = all(path.as_bytes()).iter().map(|it| decoded(it)).collect();
                let read = decoded(url.path().as_bytes());
                prop_assert!(found.contains(&read) || read == b"/", "{}", url);
            }
        }

        #[test]
        fn a_plain_path_has_one_interpretation(rest in PATH) {
            let path = format!("/a{rest}").into_bytes();
            prop_assert_eq!(is_plain(&path), all(&path).len() == 1);
            prop_assert!(all(&path).contains(&normal(&path)));
        }
    }
}
