//! Read-only access to the folder being imported: an OCI image layout, or the data folder of a
//! Distribution registry.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt};

use super::{distribution, layout};
use crate::error::{During, Error, Result};
use crate::platform::blobs::{Incoming, read_range};
use crate::services::registry::MAX_MANIFEST_SIZE;
use crate::types::{Digest, RepositoryName, Tag, Timestamp};

pub struct Source {
    root: PathBuf,
    blob_path: fn(&Path, &Digest) -> PathBuf,
}

pub struct SourceRepository {
    /// The destination repository's name, or an error if the source's name is not valid here.
    pub name: Result<RepositoryName>,
    pub(super) contents: Listed,
}

pub(super) enum Listed {
    Loaded(Contents),
    InFolder(PathBuf),
}

#[derive(Clone, Default)]
pub(super) struct Contents {
    pub tags: Vec<SourceTag>,
    pub manifests: Vec<Digest>,
    pub unreadable: Vec<String>,
}

#[derive(Clone)]
pub(super) struct SourceTag {
    pub name: Tag,
    pub digest: Digest,
    /// `None` if unknown. An OCI layout records no push times, but lists its tags oldest first.
    pub pushed_at: Option<Timestamp>,
}

impl Source {
    /// Opens a source folder and lists its repositories. For an OCI layout, `into` is the
    /// destination repository's name. For a registry's data folder, `into` is a prefix for every
    /// name.
    pub fn open(
        path: &Path,
        into: Option<&RepositoryName>,
    ) -> Result<(Self, Vec<SourceRepository>)> {
        if !fs::metadata(path).during(format!("read {}", path.display()))?.is_dir() {
            return Err(Error::setup(format!(
                "{} is not a folder; unpack it first",
                path.display()
            )));
        }
        fs::read_dir(path).during(format!("read {}", path.display()))?;
        if layout::is_layout(path) {
            let source = Self { root: path.to_owned(), blob_path: layout::blob_path };
            return Ok((source, layout::repositories(path, into)?));
        }
        let root = distribution::root_under(path).ok_or_else(|| {
            Error::setup(format!(
                "{} is neither a registry's data folder, which has docker/registry/v2, nor an OCI \
                 layout, which has index.json",
                path.display()
            ))
        })?;
        let repositories = distribution::repositories(&root, into)?;
        Ok((Self { root, blob_path: distribution::blob_path }, repositories))
    }

    pub(super) fn contents(&self, repository: &SourceRepository) -> Result<Contents> {
        match &repository.contents {
            Listed::Loaded(contents) => Ok(contents.clone()),
            Listed::InFolder(folder) => distribution::contents(folder),
        }
    }

    /// Returns whether the source has the blob. If the check itself fails, returns `true`, so that
    /// the later read reports the real error.
    pub(super) fn has(&self, digest: &Digest) -> bool {
        fs::exists((self.blob_path)(&self.root, digest)).unwrap_or(true)
    }

    pub(super) fn manifest(&self, digest: &Digest) -> Result<Bytes> {
        let path = (self.blob_path)(&self.root, digest);
        let content = read_small(&path, MAX_MANIFEST_SIZE)?;
        if Digest::of(digest.algorithm(), &content) != *digest {
            return Err(self.damaged(digest));
        }
        Ok(content.into())
    }

    pub(super) fn damaged(&self, digest: &Digest) -> Error {
        let path = (self.blob_path)(&self.root, digest);
        Error::setup(format!("{} is damaged: it does not have its digest", path.display()))
    }

    /// Returns the blob's size and a stream of its bytes.
    pub(super) fn blob(&self, digest: &Digest) -> Result<(u64, Incoming)> {
        let path = (self.blob_path)(&self.root, digest);
        let attempt = format!("read {}", path.display());
        let file = File::open(&path).during(&attempt)?;
        let size = file.metadata().during(&attempt)?.len();
        let unreadable = move |cause| Error::setup(format!("cannot {attempt}")).caused_by(cause);
        Ok((size, read_range(file.into(), 0..size).map_err(unreadable).boxed()))
    }
}

pub(super) fn read_small(path: &Path, limit: usize) -> Result<Vec<u8>> {
    let read = || {
        let mut content = Vec::new();
        match File::open(path)?.take(limit as u64 + 1).read_to_end(&mut content)? {
            length if length > limit => Err(io::Error::other(format!("it has over {limit} bytes"))),
            _ => Ok(content),
        }
    };
    read().during(format!("read {}", path.display()))
}

/// Returns the file's modification time, or `None` if it is at the Unix epoch. Reproducible
/// archives set every timestamp to zero.
pub(super) fn modified(path: &Path) -> Result<Option<Timestamp>> {
    let time = fs::metadata(path).and_then(|metadata| metadata.modified());
    let time = Timestamp::from(time.during(format!("read {}", path.display()))?);
    Ok(Some(time).filter(|time| time.day() > 0))
}
