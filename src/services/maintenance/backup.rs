//! Creates backups. Whichever backends the installation uses, a backup is a data folder with a
//! SQLite database, keys and blobs. `backup.json` is written last and marks the backup as complete.

use std::fs;
use std::path::{Path, absolute};

use serde::{Deserialize, Serialize};

use super::Maintenance;
use super::transfer::{Copied, Witness, copy_blobs, copy_keys};
use crate::error::{Code, During, Error, Result};
use crate::platform::audit::{Action, CHECKPOINT, Entry};
use crate::platform::blobs::pause;
use crate::platform::config::{Settings, Storage};
use crate::platform::context::Backends;
use crate::platform::files;
use crate::policy::{Permit, can};
use crate::types::Timestamp;

pub const METADATA_FILE: &str = "backup.json";

#[derive(Serialize, Deserialize)]
pub struct BackupMetadata {
    pub version: String,
    pub taken_at: Timestamp,
    #[serde(flatten)]
    pub copied: Copied,
}

impl Maintenance {
    pub async fn back_up(
        &self,
        permit: &Permit<can::Maintain>,
        folder: &Path,
        progress: &dyn Witness,
    ) -> Result<Copied> {
        let context = &self.context;
        let entries =
            files::if_present(fs::read_dir(folder)).during(format!("use {}", folder.display()))?;
        if entries.is_some_and(|mut entries| entries.next().is_some()) {
            return Err(Error::setup(format!(
                "{} is not empty; each backup takes a folder of its own. One with no {METADATA_FILE} was not finished",
                folder.display()
            )));
        }
        if let Storage::Folder(blobs) = &context.settings.storage
            && absolute(folder)?.starts_with(absolute(blobs)?)
        {
            return Err(Error::setup(format!(
                "{} is among the blobs; choose a folder elsewhere",
                folder.display()
            )));
        }
        context
            .commit(context.store.begin().await?, Entry::allowed(permit, Action::Backup))
            .await?;
        context.audit.flush().await?;

        let settings = Settings::of_folder(folder)?;
        let copy = Backends::open(&settings, context.clock.clone()).await?;
        let metadata = pause::during(
            &context.store,
            &context.clock,
            self.copy_installation(permit, &settings, &copy, progress),
        )
        .await;
        copy.store.close().await;
        let metadata = metadata?;
        let text = serde_json::to_string_pretty(&metadata).map_err(Error::internal)? + "\n";
        files::replace(&folder.join(METADATA_FILE), text.as_bytes())?;
        Ok(metadata.copied)
    }

    async fn copy_installation(
        &self,
        permit: &Permit<can::Maintain>,
        settings: &Settings,
        copy: &Backends,
        progress: &dyn Witness,
    ) -> Result<BackupMetadata> {
        let (context, taken_at) = (&self.context, self.context.now());
        // Export the audit checkpoint before copying the database, so that the checkpoint never
        // refers to audit entries that the backup lacks.
        match context.audit.export_checkpoint(&permit.also(taken_at)?).await {
            Ok(checkpoint) => copy.vault.write(CHECKPOINT, checkpoint.as_bytes()).await?,
            Err(error) if error.code() == Code::NotFound => {}
            Err(error) => return Err(error),
        }
        copy.store.copy_from(&context.store).await?;
        copy_keys(&copy.store, (&context.settings, &context.keys.vault), (settings, &copy.vault))
            .await?;
        let copied = copy_blobs(&copy.store, &*context.storage, &*copy.storage, progress).await?;
        Ok(BackupMetadata { version: env!("CARGO_PKG_VERSION").into(), taken_at, copied })
    }
}
