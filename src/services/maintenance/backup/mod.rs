//! Creates and updates backups. Whichever backends the installation uses, a backup has a SQLite
//! database, keys and blobs. `backup.json` marks a backup as complete.
//!
//! The order of the steps keeps the previous backup restorable until the new one is: add the keys and
//! blobs, replace the database atomically, and only then remove the blobs that it no longer needs.

mod location;

use std::fs::{self, File};
use std::io::{BufRead, BufReader, BufWriter, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf, absolute};
use std::sync::Arc;

use futures_util::TryStreamExt;
use serde::{Deserialize, Serialize};

pub use self::location::BackupLocation;
pub(super) use self::location::DATABASE_FILE;
use super::transfer::{Copied, Witness, copy_blobs, copy_keys};
use super::{Depth, Maintenance, inventory};
use crate::error::{Code, During, Error, Result};
use crate::platform::audit::{Action, CHECKPOINT, Entry};
use crate::platform::blobs::{BlobKey, BlobStore, pause};
use crate::platform::concurrency::Priority;
use crate::platform::config::{Database, MinFree, SERVED_ORIGIN_FILE, Storage, decode_text};
use crate::platform::disk_reserve::DiskReserve;
use crate::platform::files;
use crate::platform::store::{ProcessKind, Store};
use crate::policy::{Permit, can};
use crate::types::Timestamp;

pub const METADATA_FILE: &str = "backup.json";
/// Exists while a run is in progress or was interrupted, so that an update can resume a first backup.
const UNFINISHED_FILE: &str = "backup.unfinished";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum IfNotEmpty {
    Refuse,
    Update,
}

#[derive(Serialize, Deserialize)]
pub struct BackupMetadata {
    pub version: String,
    pub taken_at: Timestamp,
    #[serde(flatten)]
    pub copied: Copied,
}

impl BackupMetadata {
    pub async fn read(location: &BackupLocation) -> Result<Option<Self>> {
        let Some(bytes) = location.files().read(METADATA_FILE).await? else { return Ok(None) };
        let attempt = format!("read {METADATA_FILE} in {location}");
        serde_json::from_str(&decode_text(&bytes).during(&attempt)?).map(Some).during(attempt)
    }
}

impl Maintenance {
    pub async fn back_up(
        &self,
        permit: &Permit<can::Maintain>,
        to: &BackupLocation,
        if_not_empty: IfNotEmpty,
        progress: &dyn Witness,
    ) -> Result<Copied> {
        let context = &self.context;
        let depth = self.check_destination(to, if_not_empty).await?;
        let work_dir = self.claim_work_dir(to)?;
        let min_free = self.check_space(&work_dir.path)?;
        to.files().write(UNFINISHED_FILE, b"").await?;

        context
            .commit(context.store.begin_bulk().await?, Entry::allowed(permit, Action::Backup))
            .await?;
        context.audit.flush().await?;

        // Export the audit checkpoint before copying the database, so that the checkpoint never
        // refers to audit entries that the backup lacks.
        let taken_at = context.now();
        let checkpoint = match context.audit.export_checkpoint(&permit.also(taken_at)?).await {
            Err(error) if error.code() == Code::NotFound => None,
            exported => Some(exported?),
        };

        let (database, obsolete) =
            (work_dir.path.join(DATABASE_FILE), work_dir.path.join("obsolete"));
        let snapshot = Arc::new(
            Store::open(
                &Database::Sqlite(database.clone()),
                ProcessKind::Command,
                context.clock.clone(),
            )
            .await?,
        );
        let blobs = to.blobs_to_write(&snapshot, &work_dir.path, min_free)?;
        let copying = async {
            snapshot.copy_from(&context.store).await?;
            copy_keys(
                &snapshot,
                (context.settings.atproto.as_ref(), &context.keys.vault),
                (None, &to.keys()),
            )
            .await?;
            let copied = copy_blobs(&snapshot, &*context.storage, &*blobs, depth, progress).await?;
            list_obsolete(&snapshot, &*blobs, &obsolete).await?;
            // Only the main file is kept, so the write-ahead log must be empty.
            snapshot
                .scrub()
                .await?
                .then_some(copied)
                .ok_or_else(|| Error::internal("the snapshot is in use"))
        };
        let copied = pause::during(&context.store, &context.clock, copying).await;
        snapshot.close().await;
        let metadata =
            BackupMetadata { version: env!("CARGO_PKG_VERSION").into(), taken_at, copied: copied? };

        to.put_database(&database).await.during(format!("write the database to {to}"))?;
        if let Some(checkpoint) = checkpoint {
            to.keys().write(CHECKPOINT, checkpoint.as_bytes()).await?;
        }
        let text = serde_json::to_string_pretty(&metadata).map_err(Error::internal)? + "\n";
        to.files().write(METADATA_FILE, text.as_bytes()).await?;
        remove_obsolete(&*blobs, &obsolete).await?;
        to.files().remove(UNFINISHED_FILE).await.map(|()| metadata.copied)
    }

    /// Returns how thoroughly to check the blobs that the destination already has.
    async fn check_destination(
        &self,
        to: &BackupLocation,
        if_not_empty: IfNotEmpty,
    ) -> Result<Depth> {
        if let (Storage::Folder(blobs), BackupLocation::Folder(folder)) =
            (&self.context.settings.storage, to)
            && absolute(folder)?.starts_with(absolute(blobs)?)
        {
            return Err(Error::setup(format!(
                "{to} is among the blobs; choose a folder elsewhere"
            )));
        }
        if to.is_empty().await? {
            return Ok(Depth::Hashes);
        }
        let (previous, files) = (BackupMetadata::read(to).await?, to.files());
        let was_interrupted = files.read(UNFINISHED_FILE).await?.is_some();
        let is_backup = previous.is_some() || was_interrupted;
        // Only a run that finished without problems has verified every blob that it copied.
        let is_intact = !was_interrupted && previous.is_some_and(|it| it.copied.problems == 0);
        let was_served = files.read(SERVED_ORIGIN_FILE).await?.is_some();
        match (is_backup && !was_served, if_not_empty) {
            (true, IfNotEmpty::Update) => {
                Ok(if is_intact { Depth::Lengths } else { Depth::Hashes })
            }
            (true, IfNotEmpty::Refuse) => Err(Error::setup(format!(
                "{to} is not empty; add --update to replace the backup there, or choose a new location"
            ))),
            (false, _) => Err(Error::setup(format!(
                "{to} is not empty, and holds something other than a backup; choose a new location"
            ))),
        }
    }

    /// Returns the reserve to keep in `folder`: the server's own if it uses the same disk, and otherwise
    /// none. Fails if a copy of a SQLite database would not fit outside the reserve.
    fn check_space(&self, folder: &Path) -> Result<MinFree> {
        let settings = &self.context.settings;
        let disk_of = |path: &Path| fs::metadata(path).map(|it| it.dev()).ok();
        let is_shared = [settings.database_dir(), settings.blobs_dir()]
            .iter()
            .any(|it| disk_of(it) == disk_of(folder));
        let min_free = if is_shared { settings.min_free } else { MinFree::Bytes(0) };
        let size = match &*settings.database.get() {
            Database::Sqlite(path) => fs::metadata(path)?.len(),
            Database::Postgres(_) => 0,
        };
        let reserve = DiskReserve::new(folder.to_owned(), min_free);
        reserve
            .check(size, Priority::Bulk)
            .during(format!("copy the database to {}", folder.display()))?;
        Ok(min_free)
    }

    /// A folder's work directory is inside it, so that the database can be renamed into place.
    fn claim_work_dir(&self, to: &BackupLocation) -> Result<WorkDir> {
        let parent = match to {
            BackupLocation::Folder(folder) => folder.clone(),
            BackupLocation::Bucket(..) => std::env::var_os("TMPDIR")
                .map_or_else(|| self.context.settings.data_dir.clone(), PathBuf::from),
        };
        WorkDir::claim(parent.join("backing-up"))
    }
}

/// A locked folder for temporary files, deleted on drop.
struct WorkDir {
    path: PathBuf,
    _lock: File,
}

impl WorkDir {
    fn claim(path: PathBuf) -> Result<Self> {
        let attempt = format!("use {}", path.display());
        let lock = files::create_dir(&path).and_then(|()| File::open(&path)).during(&attempt)?;
        if let Err(fs::TryLockError::WouldBlock) = lock.try_lock() {
            return Err(Error::setup(format!("another backup is using {}", path.display())));
        }
        for entry in fs::read_dir(&path).during(&attempt)? {
            let left = entry?.path();
            if left.is_dir() { fs::remove_dir_all(left) } else { fs::remove_file(left) }
                .during(&attempt)?;
        }
        Ok(Self { path, _lock: lock })
    }
}

impl Drop for WorkDir {
    fn drop(&mut self) {
        fs::remove_dir_all(&self.path).ok();
    }
}

/// Writes the name of each blob that `snapshot` does not know to a file, because there can be too many
/// to keep in memory.
async fn list_obsolete(snapshot: &Store, blobs: &dyn BlobStore, path: &Path) -> Result<()> {
    let (mut list, mut strays) =
        (BufWriter::new(files::open(path)?), inventory::strays(snapshot, blobs));
    while let Some(key) = strays.try_next().await? {
        writeln!(list, "{}", blobs.name_of(&key))?;
    }
    Ok(list.flush()?)
}

async fn remove_obsolete(blobs: &dyn BlobStore, list: &Path) -> Result<()> {
    for name in BufReader::new(File::open(list)?).lines() {
        blobs.remove(&BlobKey::named(name?)).await?;
    }
    Ok(())
}
