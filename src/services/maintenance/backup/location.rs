//! The folder or bucket prefix that holds a backup. Both have the layout of a data folder.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fmt, io};

use futures_util::TryStreamExt;

use crate::error::{During, Error, Result};
use crate::platform::blobs::{BlobStore, Bucket, BucketStore, Disk, read_range};
use crate::platform::concurrency::Priority;
use crate::platform::config::{BucketSettings, MinFree};
use crate::platform::context::open_bucket;
use crate::platform::files::{self, AtomicFile};
use crate::platform::keys::Vault;
use crate::platform::store::Store;

pub const DATABASE_FILE: &str = "purser.db";
const BLOBS: &str = "blobs";

pub enum BackupLocation {
    Folder(PathBuf),
    Bucket(Arc<Bucket>, Box<BucketSettings>),
}

impl BackupLocation {
    pub async fn in_bucket(settings: Box<BucketSettings>) -> Result<Self> {
        if settings.key_secrets.is_none() {
            return Err(Error::setup(
                "a backup in a bucket has its keys sealed with storage.key_secret, so set that. Keep a \
                 copy of the secret elsewhere, because the backup cannot be restored without it",
            ));
        }
        Ok(Self::Bucket(open_bucket(&settings, &settings.url()).await?, settings))
    }

    /// Returns unencrypted access to the backup's files, for those that hold no secret.
    pub(in super::super) fn files(&self) -> Vault {
        match self {
            Self::Folder(folder) => Vault::Folder(folder.clone()),
            Self::Bucket(bucket, _) => Vault::Bucket(bucket.clone(), None),
        }
    }

    /// Returns access to the backup's keys, which a bucket stores encrypted.
    pub(in super::super) fn keys(&self) -> Vault {
        match self {
            Self::Folder(_) => self.files(),
            Self::Bucket(bucket, settings) => {
                Vault::Bucket(bucket.clone(), settings.key_secrets.clone())
            }
        }
    }

    /// Opens the backup's blobs without changing the backup.
    pub(in super::super) fn blobs_to_read(
        &self,
        database: &Arc<Store>,
        work_dir: &Path,
    ) -> Result<Arc<dyn BlobStore>> {
        match self {
            Self::Folder(folder) => Ok(Arc::new(Disk::open_read_only(&folder.join(BLOBS)))),
            Self::Bucket(..) => self.blobs_to_write(database, work_dir, MinFree::Default),
        }
    }

    /// Blobs on their way to a bucket are spooled in `work_dir`.
    pub(super) fn blobs_to_write(
        &self,
        database: &Arc<Store>,
        work_dir: &Path,
        min_free: MinFree,
    ) -> Result<Arc<dyn BlobStore>> {
        Ok(match self {
            Self::Folder(folder) => {
                // An interrupted run can leave partial files.
                files::if_present(fs::remove_dir_all(folder.join(BLOBS).join("staging")))?;
                Arc::new(Disk::open(&folder.join(BLOBS), min_free).during(format!("use {self}"))?)
            }
            Self::Bucket(_, settings) => {
                let prefix = format!("{}/{BLOBS}", settings.prefix);
                let bucket = Bucket::new(&BucketSettings { prefix, ..*settings.clone() })?;
                let spool = Disk::open(&work_dir.join("spool"), min_free)?;
                Arc::new(BucketStore::new(bucket.into(), spool, database.clone()))
            }
        })
    }

    pub(super) async fn is_empty(&self) -> Result<bool> {
        match self {
            Self::Folder(folder) => {
                let entries =
                    files::if_present(fs::read_dir(folder)).during(format!("use {self}"))?;
                Ok(entries.is_none_or(|mut entries| entries.next().is_none()))
            }
            Self::Bucket(bucket, _) => Ok(bucket.is_empty().await?),
        }
    }

    /// Atomically replaces the backup's database with the closed database at `path`.
    pub(super) async fn put_database(&self, path: &Path) -> io::Result<()> {
        let file = File::open(path)?;
        match self {
            Self::Folder(folder) => {
                // SQLite would apply the old database's log to the new one.
                files::if_present(fs::remove_file(folder.join(format!("{DATABASE_FILE}-wal"))))?;
                let target = folder.join(DATABASE_FILE);
                file.sync_all()?;
                fs::rename(path, &target)?;
                files::sync_parent(&target)
            }
            Self::Bucket(bucket, _) => {
                let size = file.metadata()?.len();
                let content = read_range(file.into(), 0..size);
                bucket.write(DATABASE_FILE, size, content, Priority::Bulk).await
            }
        }
    }

    pub(in super::super) async fn get_database(&self, path: &Path) -> io::Result<()> {
        match self {
            Self::Folder(folder) => {
                io::copy(&mut File::open(folder.join(DATABASE_FILE))?, &mut files::open(path)?)
                    .map(drop)
            }
            Self::Bucket(bucket, _) => {
                let (size, mut copy) =
                    (bucket.size_of(DATABASE_FILE).await?, AtomicFile::of(path)?);
                let mut pieces = bucket.read(DATABASE_FILE, 0..size, Priority::Bulk).await?;
                while let Some(piece) = pieces.try_next().await? {
                    copy.write_all(&piece)?;
                }
                copy.keep()
            }
        }
    }
}

impl fmt::Display for BackupLocation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Folder(folder) => folder.display().fmt(f),
            Self::Bucket(_, settings) => settings.url().fmt(f),
        }
    }
}
