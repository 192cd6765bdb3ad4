//! Keeps part of a disk free, so that pushes cannot stop sign-ins, alerts and recordings.
//!
//! | Free space | What is refused |
//! |---|---|
//! | Less than the reserve (`storage.min_free`) | Layers and manifests |
//! | Less than a quarter of the reserve | Evidence chunks too. The rest is for the database. |
//!
//! Another program can still fill the disk. So the server also keeps a *ballast* file beside the
//! database, which any Purser process deletes when the disk is nearly full.

use std::io;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use crate::error::{Code, Error};
use crate::platform::concurrency::Priority;
use crate::platform::config::MinFree;
use crate::platform::files::{self, AtomicFile};

const BALLAST_FILE: &str = "ballast";
/// Enough for SQLite's write-ahead log while an operator deletes something.
const MAX_BALLAST: u64 = 16 << 20;

pub struct DiskReserve {
    folder: PathBuf,
    min_free: MinFree,
    /// The bytes of writes that have passed the check, but may not yet count as used.
    in_flight: AtomicU64,
}

#[derive(Clone, Copy)]
pub struct Space {
    pub free: u64,
    pub reserve: u64,
}

impl DiskReserve {
    pub fn new(folder: PathBuf, min_free: MinFree) -> Self {
        Self { folder, min_free, in_flight: AtomicU64::new(0) }
    }

    /// Returns `None` for a file system that does not report its size.
    pub fn space(&self) -> io::Result<Option<Space>> {
        let disk = rustix::fs::statvfs(&self.folder)?;
        let [size, free] =
            [disk.f_blocks, disk.f_bavail].map(|it| it.saturating_mul(disk.f_frsize));
        Ok((size > 0).then(|| Space { free, reserve: self.min_free.on_disk_of(size) }))
    }

    /// Fails if writing `bytes` more would leave too little free.
    pub fn check(&self, bytes: u64, priority: Priority) -> io::Result<()> {
        let Some(Space { free, reserve }) = self.space()? else { return Ok(()) };
        let floor = if priority == Priority::Bulk { reserve } else { reserve / 4 };
        if free < floor + bytes + self.in_flight.load(SeqCst) {
            let message =
                "the server's disk is full, apart from the reserve that storage.min_free keeps";
            return Err(Error::new(Code::Unavailable, message)
                .retry_in(Duration::from_mins(1))
                .into());
        }
        Ok(())
    }

    /// Calls `write` if [`Self::check`] allows it, counting the writes of other threads too.
    pub fn write<T>(
        &self,
        bytes: u64,
        priority: Priority,
        write: impl FnOnce() -> io::Result<T>,
    ) -> io::Result<T> {
        self.in_flight.fetch_add(bytes, SeqCst);
        let written = self.check(0, priority).and_then(|()| write());
        self.in_flight.fetch_sub(bytes, SeqCst);
        written
    }

    /// Deletes the ballast file if the disk is nearly full.
    pub fn release_ballast_if_needed(&self) -> io::Result<()> {
        if let Some(space) = self.space()?
            && space.free < space.ballast() / 4
            && files::if_present(std::fs::remove_file(self.folder.join(BALLAST_FILE)))?.is_some()
        {
            tracing::warn!(
                "the disk is full, so the ballast file was deleted to let the database write"
            );
        }
        Ok(())
    }

    /// Creates the ballast file if it is missing and there is room for it outside the reserve.
    pub fn restore_ballast_if_possible(&self) -> io::Result<()> {
        let path = self.folder.join(BALLAST_FILE);
        match self.space()? {
            Some(space)
                if space.ballast() > 0
                    && space.free > space.reserve + space.ballast()
                    && !path.exists() =>
            {
                let mut draft = AtomicFile::of(&path)?;
                draft.allocate(space.ballast())?;
                draft.keep()
            }
            _ => Ok(()),
        }
    }
}

impl Space {
    fn ballast(self) -> u64 {
        (self.reserve / 2).min(MAX_BALLAST)
    }
}
