//! `purser backup`, `restore`, `move`, `fsck` and `keys`

use std::path::PathBuf;

use bytesize::ByteSize;
use clap::{Args, Subcommand};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde_json::json;

use super::{Host, host_actor};
use crate::cli::terminal::{note, say, to_json};
use crate::error::{Error, Result};
use crate::platform::clock::SystemClock;
use crate::platform::config::{Settings, Source, Storage};
use crate::policy::{Server, authorize};
use crate::services::maintenance::{
    self, BackupLocation, Checked, Copied, Depth, IfNotEmpty, Witness,
};
use crate::types::{counted, pasted};

#[derive(Args)]
pub struct Fsck {
    /// Only check that each blob exists and is long enough, without reading it
    #[arg(long)]
    quick: bool,
    /// Print one JSON object per line: each problem, then the totals
    #[arg(long)]
    json: bool,
}

#[derive(Subcommand)]
pub enum Keys {
    /// Encrypt the store's secrets with a new key. Servers can keep running
    Rotate,
}

/// Opens a backup's folder or `s3://` URL. A bucket uses the `storage` settings in `source`.
pub async fn backup_location(text: &str, mut source: Source) -> Result<BackupLocation> {
    if pasted::check_not_url(text).is_ok() {
        return Ok(BackupLocation::Folder(text.into()));
    }
    if !text.to_ascii_lowercase().starts_with("s3://") {
        return Err(Error::setup("a backup's location must be a folder or s3://bucket/prefix"));
    }
    source.setting("storage.url", text.to_owned());
    match Settings::read(source)?.storage {
        Storage::Bucket(settings) => BackupLocation::in_bucket(settings).await,
        Storage::Folder(folder) => Ok(BackupLocation::Folder(folder)),
    }
}

pub async fn back_up(host: &Host, to: &BackupLocation, update: bool) -> Result<()> {
    let if_not_empty = if update { IfNotEmpty::Update } else { IfNotEmpty::Refuse };
    let copied = host
        .maintenance
        .back_up(&host.permit(Server)?, to, if_not_empty, &Progress::new(false)?)
        .await?;
    let new = counted(copied.blobs - copied.unchanged, "new blob");
    let changes = if update { format!("; copied {new}") } else { String::new() };
    report_copy(&copied, format!("backed up {copied} to {to}{changes}"))
}

pub async fn restore(source: Source, backup: &BackupLocation) -> Result<()> {
    let (settings, clock) = (Settings::read(source)?, SystemClock::shared());
    let permit = authorize(&host_actor(), Server, clock.now())?;
    let copied =
        maintenance::restore(&permit, backup, settings, clock, &Progress::new(false)?).await?;
    note(
        "whatever was revoked or deleted since the backup is back; do that again before you serve",
    );
    report_copy(&copied, format!("restored {copied}"))
}

pub async fn move_from(source: Source, from: PathBuf) -> Result<()> {
    // Environment variables describe the destination, so the old settings must ignore them.
    let old = match from.is_file() {
        true => {
            let mut source = Source::default();
            source.file(&from).and_then(|()| Settings::read(source))?
        }
        false => Settings::of_folder(&from)?,
    };
    let (settings, clock) = (Settings::read(source)?, SystemClock::shared());
    let permit = authorize(&host_actor(), Server, clock.now())?;
    let copied =
        maintenance::move_from(&permit, &old, settings, clock, &Progress::new(false)?).await?;
    report_copy(
        &copied,
        format!(
            "copied {copied}; the old installation still has it all, so remove it once you have checked the new one"
        ),
    )
}

fn report_copy(copied: &Copied, summary: String) -> Result<()> {
    say(summary)?;
    match copied.problems {
        0 => Ok(()),
        count => Err(Error::setup(format!("everything is intact except the {count} named above"))),
    }
}

impl Fsck {
    pub async fn run(self, host: &Host) -> Result<()> {
        let depth = if self.quick { Depth::Lengths } else { Depth::Hashes };
        let checked = host
            .maintenance
            .check(&host.permit(Server)?, depth, &Progress::new(self.json)?)
            .await?;
        let Checked { blobs, bytes, manifests, problems, strays } = checked;
        if strays > 0 {
            note(format!(
                "files with no database record: {strays}. A crash can leave some, and they do no harm"
            ));
        }
        let (bytes, verdict) =
            (ByteSize(bytes).display().si(), if problems == 0 { ": no problems" } else { "" });
        match self.json {
            true => say(to_json(&checked)?)?,
            false => {
                let (blobs, manifests) = (counted(blobs, "blob"), counted(manifests, "manifest"));
                say(format!("checked {blobs} ({bytes}) and {manifests}{verdict}"))?
            }
        }
        match problems {
            0 => Ok(()),
            count => Err(Error::setup(format!(
                "problems found: {count}; no data was changed. To repair a blob, push its image again, or \
                 copy it from a backup"
            ))),
        }
    }
}

impl Keys {
    pub async fn run(self, host: &Host) -> Result<()> {
        let Self::Rotate = self;
        let (name, secrets) = host.maintenance.rotate_encryption_key(&host.permit(Server)?).await?;
        let place = host.context.keys.vault.describe(&format!("keys/{name}"));
        say(format!("encrypted {} with {place}", counted(secrets.resealed, "secret")))?;
        match secrets.unreadable.first() {
            None => say("a server drops the old key within two hours; take a new backup"),
            Some(table) => Err(Error::setup(format!(
                "a secret in {table} does not decrypt, so the old key stays"
            ))),
        }
    }
}

struct Progress {
    bar: ProgressBar,
    as_json: bool,
}

impl Progress {
    fn new(as_json: bool) -> Result<Self> {
        let style = ProgressStyle::with_template("{decimal_bytes}, {decimal_bytes_per_sec}");
        let bar = ProgressBar::no_length().with_style(style.map_err(Error::internal)?);
        Ok(Self { bar: bar.with_finish(ProgressFinish::AndClear), as_json })
    }
}

impl Witness for Progress {
    fn advanced(&self, bytes: u64) {
        self.bar.inc(bytes);
    }

    fn found(&self, problem: &str) {
        self.bar
            .suspend(|| if self.as_json { say(json!({"problem": problem})) } else { say(problem) })
            .ok();
    }
}
