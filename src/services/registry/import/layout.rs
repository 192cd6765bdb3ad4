//! Reads an OCI image layout, as written by skopeo, BuildKit, `docker save` or `ctr export`.

use std::collections::{BTreeMap, HashMap};
use std::path::{Path, PathBuf};

use serde::Deserialize;

use super::source::{Contents, Listed, SourceRepository, SourceTag, read_small};
use crate::error::{During, Error, Result};
use crate::platform::config::decode_text;
use crate::types::{Digest, RepositoryName, json};

const INDEX: &str = "index.json";
const MAX_INDEX_SIZE: usize = 64 << 20;

#[derive(Deserialize)]
struct Index {
    manifests: Option<Vec<Entry>>,
}

#[derive(Deserialize)]
struct Entry {
    digest: Digest,
    annotations: Option<HashMap<String, String>>,
}

pub fn is_layout(path: &Path) -> bool {
    path.join(INDEX).is_file()
}

pub fn blob_path(root: &Path, digest: &Digest) -> PathBuf {
    root.join(format!("blobs/{}/{}", digest.algorithm(), digest.hex()))
}

pub fn repositories(root: &Path, into: Option<&RepositoryName>) -> Result<Vec<SourceRepository>> {
    let path = root.join(INDEX);
    let text = decode_text(&read_small(&path, MAX_INDEX_SIZE)?);
    let index = text.and_then(|text| json::parse::<Index>(text.as_bytes()));
    let entries = index.during(format!("read {}", path.display()))?.manifests.unwrap_or_default();

    // An entry with no repository name, such as a signature, is imported into the repository of the
    // first entry that has a name.
    let first_named = entries.iter().find_map(|entry| entry.reference().0);
    let (mut by_name, mut tagged) = (BTreeMap::<_, Contents>::new(), HashMap::new());
    for entry in &entries {
        let (named, tag) = entry.reference();
        let repository = into.map(|name| &**name).or(named).or(first_named).ok_or_else(|| {
            Error::setup("this OCI layout does not name its repository; give one with --into NAME")
        })?;
        let contents = by_name.entry(repository).or_default();
        contents.manifests.push(entry.digest.clone());
        let Some(tag) = tag else { continue };
        match (tag.parse(), *tagged.entry((repository, tag)).or_insert(&entry.digest)) {
            (Ok(name), first) if *first == entry.digest => {
                contents.tags.push(SourceTag { name, digest: first.clone(), pushed_at: None });
            }
            (Ok(_), first) => contents.unreadable.push(format!(
                "{repository}:{tag}: the layout has that tag on both {first} and {}, and the first got it",
                entry.digest
            )),
            (Err(why), _) => contents.unreadable.push(format!("{repository}: {tag:?}: {why}")),
        }
    }
    let repository = |(name, contents): (&str, _)| SourceRepository {
        name: name.parse().during(format!("import {name:?} without --into NAME")),
        contents: Listed::Loaded(contents),
    };
    Ok(by_name.into_iter().map(repository).collect())
}

impl Entry {
    /// Returns the repository name and tag from the entry's annotations. Either may be missing.
    fn reference(&self) -> (Option<&str>, Option<&str>) {
        let keys = ["io.containerd.image.name", "org.opencontainers.image.ref.name"];
        let reference = keys.iter().find_map(|key| self.annotations.as_ref()?.get(*key));
        reference.map_or((None, None), |reference| split(reference.trim()))
    }
}

/// Splits an image reference into repository name and tag. A single word is a tag, and anything
/// else is parsed as `[host/]name[:tag][@digest]`.
fn split(reference: &str) -> (Option<&str>, Option<&str>) {
    if !reference.contains(['/', ':', '@']) {
        return (None, Some(reference));
    }
    let image = reference.split('@').next().unwrap_or_default();
    let image = match image.split_once('/') {
        Some((host, rest)) if host.contains(['.', ':']) || host == "localhost" => rest,
        _ => image,
    };
    image.split_once(':').map_or((Some(image), None), |(name, tag)| (Some(name), Some(tag)))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    proptest! {
        #![proptest_config(crate::types::seeded())]

        #[test]
        fn a_reference_is_split_however_much_of_it_is_given(
            host in "(|localhost/|example\\.com/|box:5000/)",
            name in "[a-c]{1,3}(/[a-c.]{1,3})?",
            tag in "v[0-9.]{1,3}",
            digest in "(|@sha256:00)",
        ) {
            let whole = format!("{host}{name}:{tag}{digest}");
            prop_assert_eq!(super::split(&whole), (Some(&*name), Some(&*tag)));
            prop_assert_eq!(super::split(&tag), (None, Some(&*tag)));
        }
    }
}
