//! Parses registry URL paths (`/v2/<name>/<kind>/<reference>`). Parsing starts from the right,
//! because a repository name can itself contain segments such as `blobs` or `manifests`.

use axum::http::Uri;

#[derive(Debug, PartialEq, Eq)]
pub struct RegistryPath<'a> {
    pub name: &'a str,
    kind: &'a str,
    last: &'a str,
}

const UPLOADS: &str = "blobs/uploads";

impl<'a> RegistryPath<'a> {
    pub fn parse(path: &'a str) -> Option<Self> {
        let (rest, last) = path.strip_prefix("/v2/")?.rsplit_once('/')?;
        match (rest.rsplit_once('/')?, last) {
            ((name, "blobs"), "uploads") => Some(Self { name, kind: UPLOADS, last: "" }),
            ((before, "uploads"), _) => {
                Some(Self { name: before.strip_suffix("/blobs")?, kind: UPLOADS, last })
            }
            ((name, kind), _) => Some(Self { name, kind, last }),
        }
    }

    pub fn is_upload(&self) -> bool {
        self.kind == UPLOADS
    }
}

/// Percent-encodes the slashes in a URI's repository name, so that the router sees the name as one
/// path segment. The router decodes the slashes again when it extracts the name.
pub fn routable(uri: &Uri) -> Option<Uri> {
    if uri.path() == "/v2" {
        return Some(Uri::from_static("/v2/"));
    }
    let RegistryPath { name, kind, last } = RegistryPath::parse(uri.path())?;
    let (mark, query) = uri.query().map_or(("", ""), |query| ("?", query));
    ["/v2/", &name.replace('/', "%2F"), "/", kind, "/", last, mark, query].concat().try_into().ok()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::types::seeded())]

        #[test]
        fn no_name_is_mistaken_for_a_route(
            name in "((blobs|uploads|manifests|tags|list|a)/){0,4}(blobs|uploads|manifests|tags|a)",
            (kind, last) in prop::sample::select(vec![
                ("blobs", "sha256:00"), ("manifests", "uploads"), ("manifests", "blobs"),
                ("tags", "list"), ("referrers", "sha256:00"), (UPLOADS, ""), (UPLOADS, "1234"),
            ]),
        ) {
            let path = format!("/v2/{name}/{kind}/{last}");
            prop_assert_eq!(RegistryPath::parse(&path), Some(RegistryPath { name: &name, kind, last }));
        }
    }
}
