//! Filling an empty installation from a backup, or from one that has stopped.
//!
//! The rows go last, in one transaction. Until then nothing can be served, and it can be run again.

use std::fs;
use std::path::Path;
use std::sync::Arc;

use super::backup::{LABEL, Label};
use super::transfer::{Copied, Witness, copy_blobs, copy_keys};
use crate::error::{During, Error, Result};
use crate::platform::audit::{Action, CHECKPOINT, Entry};
use crate::platform::blobs::Disk;
use crate::platform::clock::SharedClock;
use crate::platform::config::{Database, Settings, Storage, read_text};
use crate::platform::context::{Backends, Context, IfNew};
use crate::platform::files;
use crate::platform::keys::{Keys, Vault};
use crate::platform::store::Store;
use crate::policy::{Permit, can};

/// The backup is only read.
pub async fn restore(
    permit: &Permit<can::Maintain>,
    backup: &Path,
    to: Settings,
    clock: SharedClock,
    witness: &dyn Witness,
) -> Result<Copied> {
    let path = backup.join(LABEL);
    if backup.is_dir() && matches!(path.try_exists(), Ok(false)) {
        return Err(Error::setup(format!(
            "{} is no backup, or one that was not finished: it has no {LABEL}",
            backup.display()
        )));
    }
    let Label { taken_at, .. } =
        serde_json::from_str(&read_text(&path)?).during(format!("read {}", path.display()))?;

    // Opening a store brings it up to date, so that is done to a copy.
    let workshop = to.data_dir.join("restoring");
    fs::remove_dir_all(&workshop).ok();
    let restoring = async {
        let database = workshop.join("purser.db");
        files::create_dir(&workshop)
            .and_then(|()| {
                std::io::copy(
                    &mut fs::File::open(backup.join("purser.db"))?,
                    &mut files::open(&database)?,
                )
            })
            .during(format!("copy the backup's store to {}", workshop.display()))?;
        let from = Backends {
            store: Arc::new(Store::open(&Database::Sqlite(database), clock.clone()).await?),
            storage: Arc::new(Disk::to_read(&backup.join("blobs"))),
            vault: Vault::Folder(backup.to_owned()),
        };
        let entry = Entry::allowed(permit, Action::Restore)
            .detail(format!("from the backup of {taken_at}"));
        fill((&Settings::of_folder(backup)?, from), to, clock, entry, witness).await
    };
    let restored = restoring.await;
    fs::remove_dir_all(&workshop).ok();
    restored
}

/// The old installation keeps all that it has.
pub async fn move_from(
    permit: &Permit<can::Maintain>,
    old: &Settings,
    to: Settings,
    clock: SharedClock,
    witness: &dyn Witness,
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
    let from = Backends::open(old, clock.clone()).await?;
    let copied = fill(
        (old, from),
        to,
        clock,
        Entry::allowed(permit, Action::Restore).detail("moved"),
        witness,
    )
    .await?;
    if let Some(mark) = old.moved_mark() {
        files::replace(&mark, b"")
            .during(format!("mark the old installation as moved, in {}", mark.display()))?;
    }
    Ok(copied)
}

async fn fill(
    (old, from): (&Settings, Backends),
    settings: Settings,
    clock: SharedClock,
    entry: Entry,
    witness: &dyn Witness,
) -> Result<Copied> {
    let copying = async {
        let to = Backends::open(&settings, clock.clone()).await?;
        let copied = copy((old, &from), (&settings, &to), witness).await;
        to.store.close().await;
        copied
    };
    let copied = copying.await;
    from.store.close().await;
    let copied = copied?;

    let context = Context::open(settings, clock, IfNew::Refuse).await?;
    context.commit(context.store.begin().await?, entry).await?;
    context.audit.flush().await?;
    context.store.close().await;
    files::adopt_all(&context.settings.data_dir)?;
    if let Storage::Folder(blobs) = &context.settings.storage {
        files::adopt_all(blobs)?;
    }
    Ok(copied)
}

async fn copy(
    (old, from): (&Settings, &Backends),
    (new, to): (&Settings, &Backends),
    witness: &dyn Witness,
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
    copy_keys(&from.store, (old, &from.vault), (new, &to.vault)).await?;
    let copied = copy_blobs(&from.store, &*from.storage, &*to.storage, witness).await?;
    if let Some(checkpoint) = from.vault.read(CHECKPOINT).await? {
        // It replaces any later one, which would take the restore for a cut tail.
        for vault in [&Vault::Folder(new.data_dir.clone()), &to.vault] {
            vault.write(CHECKPOINT, &checkpoint).await?;
        }
    }
    to.store.fill_from(&from.store).await.map(|()| copied)
}
