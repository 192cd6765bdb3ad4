//! Reads the data folder of a CNCF Distribution registry (`registry:2` or `registry:3`) that uses
//! the filesystem storage driver.

use std::collections::HashSet;
use std::fs;
use std::path::{Path, PathBuf};

use super::source::{Contents, Listed, SourceRepository, SourceTag, modified, read_small};
use crate::error::{During, Result};
use crate::platform::config::decode_text;
use crate::platform::files::if_present;
use crate::types::{Digest, RepositoryName};

/// Finds the `docker/registry/v2` folder. The user may give the volume's root, that folder, or any
/// folder between them.
pub fn root_under(path: &Path) -> Option<PathBuf> {
    let candidates = ["docker/registry/v2", "registry/v2", "v2", "."].map(|rest| path.join(rest));
    candidates.into_iter().find(|root| root.join("repositories").is_dir())
}

pub fn blob_path(root: &Path, digest: &Digest) -> PathBuf {
    let hex = digest.hex();
    root.join(format!("blobs/{}/{}/{hex}/data", digest.algorithm(), hex.get(..2).unwrap_or(hex)))
}

/// Finds all repositories. A repository is a folder that contains `_manifests`, and it may have
/// other repositories nested in it.
pub fn repositories(root: &Path, prefix: Option<&RepositoryName>) -> Result<Vec<SourceRepository>> {
    let top = prefix.map(|prefix| prefix.to_string()).into_iter().collect::<Vec<_>>();
    let (mut found, mut stack) = (Vec::new(), vec![(root.join("repositories"), top)]);
    while let Some((folder, parts)) = stack.pop() {
        for (name, path) in folders_in(&folder)?.into_iter().rev() {
            if name == "_manifests" {
                let name = parts.join("/").parse().during(format!("import {}", folder.display()));
                found.push(SourceRepository { name, contents: Listed::InFolder(path) });
            } else if !name.starts_with('_') {
                stack.push((path, [&parts[..], &[name]].concat()));
            }
        }
    }
    Ok(found)
}

/// Lists a repository's tags and manifests. A folder without a `link` file is skipped, because it
/// belongs to a deleted tag or manifest.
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
        match may_exist(&link).then(tag) {
            Some(Ok(tag)) => contents.tags.push(tag),
            Some(Err(error)) => contents.unreadable.push(error.to_string()),
            None => {}
        }
    }
    for (_, algorithm) in folders_in(&manifests.join("revisions"))? {
        let links = folders_in(&algorithm)?.into_iter().map(|(_, folder)| folder.join("link"));
        for link in links.filter(|link| may_exist(link)) {
            match target_of(&link) {
                Ok(digest) => contents.manifests.push(digest),
                Err(error) => contents.unreadable.push(error.to_string()),
            }
        }
    }
    // Distribution does not serve a tag whose manifest was deleted, so do not import such a tag.
    let served: HashSet<_> = contents.manifests.iter().collect();
    let is_fully_read = contents.unreadable.is_empty();
    contents.tags.retain(|tag| served.contains(&tag.digest) || !is_fully_read);
    Ok(contents)
}

fn may_exist(link: &Path) -> bool {
    fs::exists(link).unwrap_or(true)
}

fn target_of(link: &Path) -> Result<Digest> {
    let text = decode_text(&read_small(link, 1024)?);
    text.and_then(|text| text.trim().parse()).during(format!("read {}", link.display()))
}

/// Lists subfolders, sorted by name. Files such as `.DS_Store` are ignored.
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
