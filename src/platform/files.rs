//! Files that are private to their owner and survive a crash.

use std::fs::{self, DirBuilder, File, OpenOptions, Permissions};
use std::io::{self, Read, Write};
use std::os::unix::fs::{
    DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt, chown, lchown,
};
use std::path::{Path, PathBuf};

use crate::types::random;

/// Creates a `0700` folder and its missing parents, syncing each new entry.
pub fn create_dir(path: &Path) -> io::Result<()> {
    if path.is_dir() {
        return Ok(());
    }
    create_dir(parent(path))?;
    match DirBuilder::new().mode(0o700).create(path) {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists && path.is_dir() => {}
        result => result?,
    }
    sync_parent(path)
}

/// Removes all group and other permissions from a folder. Fails for a shared (sticky) folder such
/// as `/tmp`.
pub fn restrict_to_owner(path: &Path) -> io::Result<()> {
    const STICKY: u32 = 0o1000;
    match fs::metadata(path)?.permissions().mode() {
        mode if mode & 0o077 == 0 => Ok(()),
        mode if mode & STICKY != 0 => Err(io::Error::other("it is shared between users")),
        _ => fs::set_permissions(path, Permissions::from_mode(0o700)),
    }
}

/// Opens a file for reading and writing without truncating it. A new file gets mode `0600`.
pub fn open(path: &Path) -> io::Result<File> {
    OpenOptions::new().read(true).write(true).create(true).truncate(false).mode(0o600).open(path)
}

/// Replaces a file atomically: a reader sees either the old content or the new.
pub fn replace(path: &Path, content: &[u8]) -> io::Result<()> {
    let mut draft = AtomicFile::of(path)?;
    draft.write_all(content)?;
    draft.keep()
}

/// A temporary file that [`Self::keep`] renames to `target`. Dropping it before then deletes it.
pub struct AtomicFile {
    file: File,
    path: PathBuf,
    pub target: PathBuf,
}

impl AtomicFile {
    pub fn of(target: &Path) -> io::Result<Self> {
        let path = target.with_extension(format!("{}.draft", random::text::<5>()));
        Ok(Self { file: open(&path)?, path, target: target.to_owned() })
    }

    pub fn write_all(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.file.write_all(bytes)
    }

    /// Makes the file occupy `size` bytes of the disk.
    pub fn allocate(&mut self, size: u64) -> io::Result<()> {
        #[cfg(target_os = "linux")]
        if rustix::fs::fallocate(&self.file, rustix::fs::FallocateFlags::empty(), 0, size).is_ok() {
            return Ok(());
        }
        io::copy(&mut io::repeat(0).take(size), &mut self.file).map(drop)
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn keep(self) -> io::Result<()> {
        self.file.sync_all()?;
        fs::rename(&self.path, &self.target)?;
        sync_parent(&self.target)
    }
}

impl Drop for AtomicFile {
    fn drop(&mut self) {
        fs::remove_file(&self.path).ok();
    }
}

/// Changes a root-owned file's owner to the owner of its folder. Otherwise a single `sudo purser …`
/// could leave files that the server cannot open.
pub fn chown_to_folder_owner(path: &Path) -> io::Result<()> {
    let folder = fs::metadata(parent(path))?;
    if fs::metadata(path)?.uid() == 0 && folder.uid() != 0 {
        chown(path, Some(folder.uid()), Some(folder.gid()))?;
    }
    Ok(())
}

/// Applies [`chown_to_folder_owner`] to everything under a folder, without following symbolic links.
pub fn chown_all_to_folder_owner(folder: &Path) -> io::Result<()> {
    let owner = fs::metadata(folder)?;
    if owner.uid() == 0 {
        return Ok(());
    }
    for entry in fs::read_dir(folder)? {
        let path = entry?.path();
        let entry = fs::symlink_metadata(&path)?;
        if entry.uid() == 0 {
            lchown(&path, Some(owner.uid()), Some(owner.gid()))?;
        }
        if entry.is_dir() {
            chown_all_to_folder_owner(&path)?;
        }
    }
    Ok(())
}

pub fn sync_parent(path: &Path) -> io::Result<()> {
    File::open(parent(path))?.sync_all()
}

/// Turns "no such file" into `None`.
pub fn if_present<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}

/// Runs blocking file I/O on Tokio's blocking thread pool.
pub async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    tokio::task::spawn_blocking(work).await?
}

pub fn parent(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}
