//! The data folder of distribution (`registry:2` and `registry:3`), with its filesystem driver.

use std::collections::HashSet;
use std::fs;
use std::path::{Path, PathBuf};

use super::source::{Contents, Listed, SourceRepository, SourceTag, modified, read_small};
use crate::error::{During, Result};
use crate::platform::config::decode_text;
use crate::platform::files::if_present;
use crate::types::{Digest, RepositoryName};

/// People name the volume, or any folder on the way down from it.
pub fn root_under(path: &Path) -> Option<PathBuf> {
    let candidates = ["docker/registry/v2", "registry/v2", "v2", "."].map(|rest| path.join(rest));
    candidates.into_iter().find(|root| root.join("repositories").is_dir())
}

pub fn blob_path(root: &Path, digest: &Digest) -> PathBuf {
    let hex = digest.hex();
    root.join(format!("blobs/{}/{}/{hex}/data", digest.algorithm(), hex.get(..2).unwrap_or(hex)))
}

/// A repository is a folder with `_manifests` in it, and may have others under it.
pub fn repositories(root: &Path, prefix: Option<&RepositoryName>) -> Result<Vec<SourceRepository>> {
    let top = prefix.map(|prefix| prefix.to_string()).into_iter().collect::<Vec<_>>();
    let (mut found, mut ahead) = (Vec::new(), vec![(root.join("repositories"), top)]);
    while let Some((folder, parts)) = ahead.pop() {
        for (name, path) in folders_in(&folder)?.into_iter().rev() {
            if name == "_manifests" {
                let name = parts.join("/").parse().during(format!("import {}", folder.display()));
                found.push(SourceRepository { name, contents: Listed::InFolder(path) });
            } else if !name.starts_with('_') {
                ahead.push((path, [&parts[..], &[name]].concat()));
            }
        }
    }
    Ok(found)
}

/// A folder whose `link` is gone is something that was deleted.
pub fn contents(manifests: &Path) -> Result<Contents> {
    let mut contents = Contents::default();
    for (name, folder) in folders_in(&manifests.join("tags"))? {
        let link = folder.join("current/link");
        let tag = || {
            let name = name.parse().during(format!("import {}", folder.display()))?;
            Result::<_>::Ok(SourceTag {
                name,
                digest: target_of(&link)?,
                pushed_at: modified(&link)?,
            })
        };
        match is_there(&link).then(tag) {
            Some(Ok(tag)) => contents.tags.push(tag),
            Some(Err(error)) => contents.unreadable.push(error.to_string()),
            None => {}
        }
    }
    for (_, algorithm) in folders_in(&manifests.join("revisions"))? {
        let links = folders_in(&algorithm)?.into_iter().map(|(_, folder)| folder.join("link"));
        for link in links.filter(|link| is_there(link)) {
            match target_of(&link) {
                Ok(digest) => contents.manifests.push(digest),
                Err(error) => contents.unreadable.push(error.to_string()),
            }
        }
    }
    // distribution does not serve a tag whose manifest was deleted, so neither should a copy.
    let served: HashSet<_> = contents.manifests.iter().collect();
    let is_whole = contents.unreadable.is_empty();
    contents.tags.retain(|tag| served.contains(&tag.digest) || !is_whole);
    Ok(contents)
}

fn is_there(link: &Path) -> bool {
    fs::exists(link).unwrap_or(true)
}

fn target_of(link: &Path) -> Result<Digest> {
    let text = decode_text(&read_small(link, 1024)?);
    text.and_then(|text| text.trim().parse()).during(format!("read {}", link.display()))
}

/// By name. Stray files, such as `.DS_Store`, are no concern.
fn folders_in(folder: &Path) -> Result<Vec<(String, PathBuf)>> {
    let list = || {
        let mut folders = Vec::new();
        for entry in if_present(fs::read_dir(folder))?.into_iter().flatten() {
            let entry = entry?;
            if entry.path().is_dir() {
                folders.push((entry.file_name().to_string_lossy().into_owned(), entry.path()));
            }
        }
        folders.sort();
        std::io::Result::Ok(folders)
    };
    list().during(format!("read {}", folder.display()))
}
