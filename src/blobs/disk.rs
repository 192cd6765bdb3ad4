//! Blobs as files: written in `staging/`, synced, then renamed into place.

use std::fs::{self, File, OpenOptions};
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::{StreamExt, stream};

use super::{BlobKey, BlobStore, Outgoing, Staged};
use crate::files::{self, blocking};
use crate::types::{UploadId, random};

const READ_SIZE: u64 = 256 * 1024;
const SCRATCH: &str = "scratch";

pub struct Disk {
    root: Arc<Path>,
}

impl Disk {
    pub fn open(root: &Path) -> io::Result<Self> {
        files::create_dir(&root.join("staging"))?;
        Ok(Self { root: root.into() })
    }

    fn staging_path(&self, upload: &UploadId) -> PathBuf {
        self.root.join("staging").join(&**upload)
    }
}

#[async_trait]
impl BlobStore for Disk {
    async fn stage(&self, upload: &UploadId) -> io::Result<()> {
        let path = self.staging_path(upload);
        blocking(move || files::open(&path).map(drop)).await
    }

    async fn open_staged(&self, upload: &UploadId) -> io::Result<Box<dyn Staged>> {
        let (root, path) = (self.root.clone(), self.staging_path(upload));
        blocking(move || {
            let file = OpenOptions::new().read(true).write(true).open(&path)?;
            file.try_lock()?;
            // By path, because the last holder may have published this very file since it was opened.
            let length = fs::metadata(&path)?.len();
            let staged =
                StagedFile { root, path, file: Arc::new(file), length, is_new: length == 0 };
            Ok(Box::new(staged) as Box<dyn Staged>)
        })
        .await
    }

    async fn staged_length(&self, upload: &UploadId) -> io::Result<u64> {
        Ok(tokio::fs::metadata(self.staging_path(upload)).await?.len())
    }

    async fn scratch(&self) -> io::Result<Box<dyn Staged>> {
        let root = self.root.clone();
        let path = root.join("staging").join(random::text::<15>()).with_extension(SCRATCH);
        blocking(move || {
            let file = files::open(&path)?;
            file.lock()?;
            // It need not survive a crash where it is, so its folder is never synced.
            Ok(Box::new(StagedFile { root, path, file: Arc::new(file), length: 0, is_new: false })
                as Box<dyn Staged>)
        })
        .await
    }

    async fn sweep(&self) -> io::Result<()> {
        let folder = self.root.join("staging");
        blocking(move || {
            for entry in fs::read_dir(folder)? {
                let path = entry?.path();
                // A scratch file is locked before its first byte, for as long as its process lives.
                if is_scratch(&path)
                    && let Some(file) = files::if_present(File::open(&path))?
                    && file.metadata()?.len() > 0
                    && file.try_lock().is_ok()
                {
                    files::if_present(fs::remove_file(&path))?;
                }
            }
            Ok(())
        })
        .await
    }

    async fn remove_all(&self, prefix: &BlobKey) -> io::Result<()> {
        let path = self.root.join(&prefix.0);
        blocking(move || {
            files::if_present(fs::remove_dir_all(&path))?;
            files::if_present(files::sync_parent(&path)).map(drop)
        })
        .await
    }

    async fn read(&self, key: &BlobKey, range: Range<u64>) -> io::Result<Outgoing> {
        let path = self.root.join(&key.0);
        blocking(move || {
            let file = File::open(path)?;
            if file.metadata()?.len() < range.end {
                return Err(io::Error::other("a blob's file is shorter than its record"));
            }
            Ok(read_range(Arc::new(file), range))
        })
        .await
    }

    async fn check(&self) -> io::Result<()> {
        tokio::fs::metadata(self.root.join("staging")).await.map(drop)
    }
}

fn read_range(file: Arc<File>, range: Range<u64>) -> Outgoing {
    let end = range.end;
    let pieces = stream::iter(range.step_by(READ_SIZE as usize)).then(move |offset| {
        let file = file.clone();
        // Allocated here: buffers made on each blocking thread would grow an arena for each.
        let mut piece = vec![0; (end - offset).min(READ_SIZE) as usize];
        blocking(move || {
            file.read_exact_at(&mut piece, offset)?;
            Ok(Bytes::from(piece))
        })
    });
    pieces.boxed()
}

struct StagedFile {
    root: Arc<Path>,
    path: PathBuf,
    file: Arc<File>,
    length: u64,
    /// Whether its folder's entry may not be on the disk yet.
    is_new: bool,
}

fn is_scratch(path: &Path) -> bool {
    path.extension().is_some_and(|extension| extension == SCRATCH)
}

impl Drop for StagedFile {
    fn drop(&mut self) {
        if is_scratch(&self.path) {
            // It is already gone if it was published, and the sweep will get it if this fails.
            fs::remove_file(&self.path).ok();
        }
    }
}

#[async_trait]
impl Staged for StagedFile {
    fn length(&self) -> u64 {
        self.length
    }

    fn read(&self) -> Outgoing {
        read_range(self.file.clone(), 0..self.length)
    }

    async fn append(&mut self, parts: Vec<Bytes>) -> io::Result<()> {
        let (file, mut offset) = (self.file.clone(), self.length);
        self.length = blocking(move || {
            for part in parts {
                file.write_all_at(&part, offset)?;
                offset += part.len() as u64;
            }
            Ok(offset)
        })
        .await?;
        Ok(())
    }

    async fn truncate(&mut self, length: u64) -> io::Result<()> {
        let file = self.file.clone();
        blocking(move || file.set_len(length)).await?;
        self.length = length;
        Ok(())
    }

    async fn sync(&mut self) -> io::Result<()> {
        let (file, path, is_new) = (self.file.clone(), self.path.clone(), self.is_new);
        blocking(move || {
            file.sync_data()?;
            if is_new { files::sync_parent(&path) } else { Ok(()) }
        })
        .await?;
        self.is_new = false;
        Ok(())
    }

    async fn publish(self: Box<Self>, key: &BlobKey) -> io::Result<()> {
        let target = self.root.join(&key.0);
        blocking(move || {
            self.file.sync_data()?;
            files::create_dir(files::parent(&target))?;
            // Replacing a blob that is already there mends it if it was damaged.
            fs::rename(&self.path, &target)?;
            files::sync_parent(&target)
        })
        .await
    }

    async fn discard(self: Box<Self>) -> io::Result<()> {
        blocking(move || files::if_present(fs::remove_file(&self.path)).map(drop)).await
    }
}
