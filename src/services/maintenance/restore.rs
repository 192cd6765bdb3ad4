//! Fills an empty installation from a backup, or from another installation that is stopped.
//!
//! The database rows are copied last, in one transaction. Until that commits, the new installation
//! cannot serve anything, and an interrupted run can be repeated.

use std::fs;

use std::sync::Arc;

use super::Depth;
use super::backup::{BackupLocation, BackupMetadata, DATABASE_FILE, METADATA_FILE};
use super::transfer::{Copied, Witness, copy_blobs, copy_keys};
use crate::error::{During, Error, Result};
use crate::platform::audit::{Action, CHECKPOINT, Entry};

use crate::platform::clock::SharedClock;
use crate::platform::config::{AtprotoSettings, Database, MinFree, Settings, Storage};
use crate::platform::context::{Backends, Context, IfNew};
use crate::platform::files;
use crate::platform::keys::{Keys, Vault};
use crate::platform::store::{ProcessKind, Store};
use crate::policy::{Permit, can};

/// Restores a backup into the empty installation `to`.
pub async fn restore(
    permit: &Permit<can::Maintain>,
    backup: &BackupLocation,
    to: Settings,
    clock: SharedClock,
    progress: &dyn Witness,
) -> Result<Copied> {
    if let BackupLocation::Folder(folder) = backup {
        fs::metadata(folder).during(format!("read {backup}"))?;
    }
    let Some(BackupMetadata { taken_at, .. }) = BackupMetadata::read(backup).await? else {
        return Err(Error::setup(format!(
            "{backup} is no backup, or one that was not finished: it has no {METADATA_FILE}"
        )));
    };

    // Opening a database runs its migrations, so open a temporary copy of the backup's database.
    let temp_dir = to.data_dir.join("restoring");
    fs::remove_dir_all(&temp_dir).ok();
    let restoring = async {
        let (database, attempt) = (
            temp_dir.join(DATABASE_FILE),
            format!("copy the backup's store to {}", temp_dir.display()),
        );
        files::create_dir(&temp_dir).during(&attempt)?;
        backup.get_database(&database).await.during(attempt)?;
        let store = Arc::new(
            Store::open(&Database::Sqlite(database), ProcessKind::Command, clock.clone()).await?,
        );
        let from = Backends {
            storage: backup.blobs_to_read(&store, &temp_dir)?,
            store,
            vault: backup.keys(),
        };
        let entry = Entry::allowed(permit, Action::Restore)
            .detail(format!("from the backup of {taken_at}"));
        copy_installation((None, from), to, clock, entry, progress).await
    };
    let restored = restoring.await;
    fs::remove_dir_all(&temp_dir).ok();
    restored
}

/// Copies the stopped installation `old` into the empty installation `to`. Deletes none of the old
/// installation's data.
pub async fn move_from(
    permit: &Permit<can::Maintain>,
    old: &Settings,
    to: Settings,
    clock: SharedClock,
    progress: &dyn Witness,
) -> Result<Copied> {
    if old.store_is_absent() {
        return Err(Error::setup(format!("there is no store in {}", old.data_dir.display())));
    }
    let lock = fs::File::open(&old.data_dir).during(format!("open {}", old.data_dir.display()))?;
    lock.try_lock().map_err(|_| {
        Error::setup(format!(
            "a server is running on {}; stop it, or what it takes in would be left behind",
            old.data_dir.display()
        ))
    })?;
    let from = Backends::open(old, ProcessKind::Command, clock.clone()).await?;
    let copied = copy_installation(
        (old.atproto.as_ref(), from),
        to,
        clock,
        Entry::allowed(permit, Action::Restore).detail("moved"),
        progress,
    )
    .await?;
    if let Some(mark) = old.moved_marker_path() {
        files::replace(&mark, b"")
            .during(format!("mark the old installation as moved, in {}", mark.display()))?;
    }
    Ok(copied)
}

async fn copy_installation(
    (old, from): (Option<&AtprotoSettings>, Backends),
    mut settings: Settings,
    clock: SharedClock,
    entry: Entry,
    progress: &dyn Witness,
) -> Result<Copied> {
    // No server runs here yet, and a backup of a full disk must fit on a disk of the same size.
    settings.min_free = MinFree::Bytes(0);
    let copying = async {
        let to = Backends::open(&settings, ProcessKind::Command, clock.clone()).await?;
        let copied = copy((old, &from), (&settings, &to), progress).await;
        to.store.close().await;
        copied
    };
    let copied = copying.await;
    from.store.close().await;
    let copied = copied?;

    let context = Context::open(settings, ProcessKind::Command, clock, IfNew::Refuse).await?;
    context.commit(context.store.begin().await?, entry).await?;
    context.audit.flush().await?;
    context.store.close().await;
    files::chown_all_to_folder_owner(&context.settings.data_dir)?;
    if let Storage::Folder(blobs) = &context.settings.storage {
        files::chown_all_to_folder_owner(blobs)?;
    }
    Ok(copied)
}

async fn copy(
    (old, from): (Option<&AtprotoSettings>, &Backends),
    (new, to): (&Settings, &Backends),
    progress: &dyn Witness,
) -> Result<Copied> {
    if !Keys::known(to.store.reader()).await?.is_empty() {
        return Err(Error::setup(format!(
            "{} is already in use, and nothing is ever overwritten. If an earlier try finished, `purser fsck` says so; \
             otherwise give an empty database, and an empty data folder or prefix",
            match &*new.database.get() {
                Database::Sqlite(path) => format!("the store {}", path.display()),
                Database::Postgres(_) => "the database in database_url".into(),
            }
        )));
    }
    copy_keys(&from.store, (old, &from.vault), (new.atproto.as_ref(), &to.vault)).await?;
    let copied =
        copy_blobs(&from.store, &*from.storage, &*to.storage, Depth::Hashes, progress).await?;
    if let Some(checkpoint) = from.vault.read(CHECKPOINT).await? {
        // Overwrite any newer audit checkpoint, which would make the restored audit log look
        // truncated.
        for vault in [&Vault::Folder(new.data_dir.clone()), &to.vault] {
            vault.write(CHECKPOINT, &checkpoint).await?;
        }
    }
    to.store.copy_from(&from.store).await.map(|()| copied)
}
