//! Blobs as files: written in `staging/`, synced, then renamed into place.

use std::fs::{self, File};
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use async_trait::async_trait;
use futures_util::{StreamExt, TryStreamExt, stream};

use super::staged_file::{Place, StagedFile, is_scratch};
use super::{BlobKey, BlobStore, Listed, Listing, Outgoing, Staged, read_range, too_short};
use crate::platform::concurrency::Priority;
use crate::platform::config::MinFree;
use crate::platform::disk_reserve::DiskReserve;
use crate::platform::files::{self, blocking};
use crate::types::{Timestamp, UploadId};

pub struct Disk {
    root: Arc<Path>,
    reserve: Arc<DiskReserve>,
}

impl Disk {
    pub fn open(root: &Path, min_free: MinFree) -> io::Result<Self> {
        files::create_dir(&root.join("staging"))?;
        Ok(Self::new(root, min_free))
    }

    /// Opens a folder for reading only, without creating `staging/`.
    pub fn open_read_only(root: &Path) -> Self {
        Self::new(root, MinFree::Default)
    }

    fn new(root: &Path, min_free: MinFree) -> Self {
        Self { root: root.into(), reserve: DiskReserve::new(root.to_owned(), min_free).into() }
    }

    fn place(&self, priority: Priority) -> Place {
        Place { root: self.root.clone(), reserve: self.reserve.clone(), priority }
    }

    fn staging_path(&self, upload: &UploadId) -> PathBuf {
        self.root.join("staging").join(&**upload)
    }
}

#[async_trait]
impl BlobStore for Disk {
    async fn stage(&self, upload: &UploadId, now: Timestamp) -> io::Result<()> {
        let path = self.staging_path(upload);
        blocking(move || files::open(&path)?.set_modified(now.into())).await
    }

    async fn open_staged(&self, upload: &UploadId) -> io::Result<Box<dyn Staged>> {
        let (place, path) = (self.place(Priority::Bulk), self.staging_path(upload));
        Ok(Box::new(blocking(move || StagedFile::open(place, path)).await?))
    }

    async fn staged_length(&self, upload: &UploadId) -> io::Result<u64> {
        Ok(tokio::fs::metadata(self.staging_path(upload)).await?.len())
    }

    async fn scratch(&self, priority: Priority) -> io::Result<Box<dyn Staged>> {
        let place = self.place(priority);
        Ok(Box::new(blocking(move || StagedFile::scratch(place)).await?))
    }

    async fn sweep(&self, idle_since: Timestamp) -> io::Result<u64> {
        let folder = self.root.join("staging");
        blocking(move || {
            let mut uploads = 0;
            for entry in fs::read_dir(folder)? {
                let path = entry?.path();
                let was_removed = files::if_present(remove_if_abandoned(&path, idle_since))?;
                uploads += u64::from(was_removed == Some(true) && !is_scratch(&path));
            }
            Ok(uploads)
        })
        .await
    }

    fn list(&self, prefix: &BlobKey) -> Listing {
        let top = self.root.join(&prefix.path);
        let walk = Walk { next_folder: Some(top.clone()), top, open: Vec::new() };
        let batches = stream::try_unfold(walk, |mut walk| {
            blocking(move || {
                let batch = std::iter::from_fn(|| walk.next().transpose()).take(1000);
                let batch: Vec<_> = batch.collect();
                Ok((!batch.is_empty()).then(|| (stream::iter(batch), walk)))
            })
        });
        batches.try_flatten().boxed()
    }

    fn name_of(&self, key: &BlobKey) -> String {
        key.path.clone()
    }

    async fn has(&self, key: &BlobKey) -> io::Result<bool> {
        tokio::fs::try_exists(self.root.join(&key.path)).await
    }

    async fn remove(&self, key: &BlobKey) -> io::Result<()> {
        files::if_present(tokio::fs::remove_file(self.root.join(&key.path)).await).map(drop)
    }

    async fn remove_all(&self, prefix: &BlobKey) -> io::Result<()> {
        let path = self.root.join(&prefix.path);
        blocking(move || {
            files::if_present(fs::remove_dir_all(&path))?;
            files::if_present(files::sync_parent(&path)).map(drop)
        })
        .await
    }

    async fn read(&self, key: &BlobKey, range: Range<u64>) -> io::Result<Outgoing> {
        let path = self.root.join(&key.path);
        blocking(move || {
            let file = File::open(path)?;
            if file.metadata()?.len() < range.end {
                return Err(too_short());
            }
            Ok(read_range(Arc::new(file), range))
        })
        .await
    }

    async fn check(&self) -> io::Result<()> {
        tokio::fs::metadata(self.root.join("staging")).await.map(drop)
    }
}

/// A recursive walk of a folder's files. Files that are removed during the walk are skipped.
struct Walk {
    top: PathBuf,
    next_folder: Option<PathBuf>,
    open: Vec<fs::ReadDir>,
}

impl Walk {
    fn next(&mut self) -> io::Result<Option<Listed>> {
        loop {
            if let Some(folder) = self.next_folder.take() {
                self.open.extend(files::if_present(fs::read_dir(folder))?);
            }
            let Some(folder) = self.open.last_mut() else { return Ok(None) };
            let Some(entry) = folder.next().transpose()? else {
                self.open.pop();
                continue;
            };
            let path = entry.path();
            match files::if_present(entry.metadata())? {
                Some(metadata) if metadata.is_dir() => self.next_folder = Some(path),
                Some(metadata) if metadata.is_file() => {
                    let name =
                        path.strip_prefix(&self.top).unwrap_or(&path).to_string_lossy().into();
                    return Ok(Some(Listed {
                        name,
                        size: metadata.len(),
                        written_at: metadata.modified()?.into(),
                    }));
                }
                _ => {}
            }
        }
    }
}

fn remove_if_abandoned(path: &Path, idle_since: Timestamp) -> io::Result<bool> {
    let is_idle = || {
        let metadata = fs::metadata(path)?;
        // A scratch file is locked from before its first write until its process exits. So a
        // non-empty one is abandoned, whatever its age, if the lock below succeeds.
        let is_used_scratch = is_scratch(path) && metadata.len() > 0;
        io::Result::Ok(
            metadata.is_file()
                && (is_used_scratch || Timestamp::from(metadata.modified()?) <= idle_since),
        )
    };
    if !is_idle()? {
        return Ok(false);
    }
    let file = File::open(path)?;
    let is_abandoned = file.try_lock().is_ok() && is_idle()?;
    if is_abandoned {
        fs::remove_file(path)?;
    }
    Ok(is_abandoned)
}
