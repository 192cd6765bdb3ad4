//! A file in `staging/`, locked by the request that is writing it.

use std::fs::{self, File};
use std::io::{self, Seek};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;

use super::{BlobKey, Outgoing, Staged, hints, read_range};
use crate::platform::concurrency::Priority;
use crate::platform::disk_reserve::DiskReserve;
use crate::platform::files::{self, blocking};
use crate::types::{Timestamp, random};

const SCRATCH: &str = "scratch";
/// Data beyond this offset is written back as it arrives, and evicted from the page cache. This
/// keeps the final sync short, and stops one large push from evicting blobs that are being pulled.
const CACHED_SIZE: u64 = 16 << 20;
const RELEASE_STEP: u64 = 4 << 20;
/// How far writeback may lag behind the upload and still have its pages evicted.
const RELEASE_LAG: u64 = 64 << 20;

/// The blob folder that a file is staged in, and how much of its disk the file may use.
#[derive(Clone)]
pub struct Place {
    pub root: Arc<Path>,
    pub reserve: Arc<DiskReserve>,
    pub priority: Priority,
}

pub struct StagedFile {
    place: Place,
    path: PathBuf,
    file: Arc<File>,
    length: u64,
    /// Whether the file's directory entry may not be on disk yet.
    is_new: bool,
    is_synced: bool,
    is_published: bool,
}

impl StagedFile {
    pub fn open(place: Place, path: PathBuf) -> io::Result<Self> {
        let file = File::options().read(true).write(true).open(&path)?;
        file.try_lock()?;
        // Stat the path, not the handle: the previous lock holder may have published (renamed) the
        // file after it was opened here.
        let length = fs::metadata(&path)?.len();
        Ok(Self {
            place,
            path,
            file: file.into(),
            length,
            is_new: length == 0,
            is_synced: false,
            is_published: false,
        })
    }

    pub fn scratch(place: Place) -> io::Result<Self> {
        let path = place.root.join("staging").join(random::text::<15>()).with_extension(SCRATCH);
        let file = files::open(&path)?;
        file.lock()?;
        // A scratch file need not survive a crash, so its directory entry is never synced.
        Ok(Self {
            place,
            path,
            file: file.into(),
            length: 0,
            is_new: false,
            is_synced: false,
            is_published: false,
        })
    }

    /// Runs `work`, and deletes the file if it fails. After a failed fsync the data may be lost,
    /// and a second fsync would not report that.
    async fn run_or_remove(
        &self,
        work: impl FnOnce() -> io::Result<()> + Send + 'static,
    ) -> io::Result<()> {
        let path = self.path.clone();
        blocking(move || work().inspect_err(|_| drop(fs::remove_file(path)))).await
    }
}

pub fn is_scratch(path: &Path) -> bool {
    path.extension().is_some_and(|extension| extension == SCRATCH)
}

impl Drop for StagedFile {
    fn drop(&mut self) {
        if is_scratch(&self.path) && !self.is_published {
            // If this fails, the sweep removes the file later.
            fs::remove_file(&self.path).ok();
        }
    }
}

#[async_trait]
impl Staged for StagedFile {
    fn length(&self) -> u64 {
        self.length
    }

    fn read(&self, start: u64) -> Outgoing {
        read_range(self.file.clone(), start..self.length)
    }

    async fn append(&mut self, parts: Vec<Bytes>) -> io::Result<()> {
        let (place, file, start) = (self.place.clone(), self.file.clone(), self.length);
        self.is_synced = false;
        self.length = blocking(move || {
            let size = parts.iter().map(|part| part.len() as u64).sum();
            let end = place.reserve.write(size, place.priority, || {
                parts.iter().try_fold(start, |at, part| {
                    file.write_all_at(part, at).map(|()| at + part.len() as u64)
                })
            })?;
            let step = end - end % RELEASE_STEP;
            if step > start {
                hints::release(&file, step.saturating_sub(RELEASE_LAG).max(CACHED_SIZE)..step);
            }
            Ok(end)
        })
        .await?;
        Ok(())
    }

    async fn truncate(&mut self, length: u64) -> io::Result<()> {
        let file = self.file.clone();
        self.is_synced = false;
        blocking(move || file.set_len(length)).await?;
        self.length = length;
        Ok(())
    }

    async fn sync(&mut self, now: Timestamp) -> io::Result<()> {
        let (file, path, is_new) = (self.file.clone(), self.path.clone(), self.is_new);
        self.run_or_remove(move || {
            file.set_modified(now.into())?;
            file.sync_data()?;
            if is_new { files::sync_parent(&path) } else { Ok(()) }
        })
        .await?;
        (self.is_new, self.is_synced) = (false, true);
        Ok(())
    }

    async fn prepare(&mut self, _: &BlobKey) -> io::Result<()> {
        let file = self.file.clone();
        self.run_or_remove(move || file.sync_data()).await?;
        self.is_synced = true;
        Ok(())
    }

    fn assume_synced(&mut self) {
        self.is_synced = true;
    }

    async fn publish(&mut self, key: &BlobKey) -> io::Result<()> {
        let (place, file, path) = (self.place.clone(), self.file.clone(), self.path.clone());
        let (target, is_synced, is_repeat) =
            (place.root.join(&key.path), self.is_synced, self.is_published);
        self.run_or_remove(move || {
            if is_repeat {
                // The published file was deleted, but its bytes are still readable through the open
                // handle.
                let copy = Self::scratch(place)?;
                (&*file).rewind()?;
                io::copy(&mut &*file, &mut &*copy.file)?;
                copy.file.sync_data()?;
                return move_into_place(&copy.path, &target);
            }
            if !is_synced {
                file.sync_data()?;
            }
            move_into_place(&path, &target)
        })
        .await?;
        self.is_published = true;
        Ok(())
    }

    async fn discard(self: Box<Self>) -> io::Result<()> {
        if self.is_published {
            return Ok(());
        }
        blocking(move || files::if_present(fs::remove_file(&self.path)).map(drop)).await
    }
}

fn move_into_place(path: &Path, target: &Path) -> io::Result<()> {
    files::create_dir(files::parent(target))?;
    // Overwrite any existing blob, which repairs it if it was damaged.
    fs::rename(path, target)?;
    files::sync_parent(target)
}
