//! `purser incident record`

use std::fs::File;
use std::io::{IsTerminal, stdin};
use std::os::fd::AsFd;
use std::path::PathBuf;
use std::time::Duration;

use clap::Args;

use crate::cli::signals::{hangups, stop_on_signal};
use crate::cli::terminal::{note, say};
use crate::client::{ChunkLimits, Client, Input, RecordingPlan};
use crate::error::{During, Error, Result};
use crate::platform::clock::SystemClock;
use crate::platform::config::{duration, size};
use crate::types::{IncidentMode, Label, MediaType, Username, random};

/// Leaves space for the encryption envelope within the server's default upload limit.
const MAX_CHUNK_SIZE: u64 = 255 << 20;

#[derive(Args)]
pub struct Record {
    /// A file, or - for a pipe such as ffmpeg's output
    #[arg(default_value = "-")]
    input: PathBuf,
    /// Share the recording live with this verified contact. Can be repeated
    #[arg(long, value_name = "USERNAME")]
    share: Vec<Username>,
    /// audio, video, location or metadata
    #[arg(long, default_value = "audio", value_name = "TYPE")]
    media_type: MediaType,
    /// emergency, interaction_record, safety_check or evidence_note. Applies your escalation
    /// default for that mode
    #[arg(long)]
    mode: Option<IncidentMode>,
    /// A label for the people you share with. It is not encrypted
    #[arg(long)]
    label: Option<Label>,
    /// End each chunk at this size
    // Once encrypted, a default-sized chunk still fits a 1 MiB proxy limit, such as nginx's.
    #[arg(long, default_value = "1MB", value_name = "SIZE", value_parser = size)]
    chunk_size: u64,
    /// End each chunk after this long
    #[arg(long, default_value = "2s", value_name = "DURATION", value_parser = duration)]
    chunk_time: Duration,
    /// Also write the recording's key to this new file
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,
    /// Close the incident when the recording ends
    #[arg(long)]
    close: bool,
}

impl Record {
    pub async fn run(self, client: &Client) -> Result<()> {
        if self.chunk_size > MAX_CHUNK_SIZE {
            return Err(Error::invalid("--chunk-size can be at most 255 MiB"));
        }
        if let Some(path) = self.key_file.as_ref().filter(|path| path.exists()) {
            return Err(Error::invalid(format!(
                "{} exists, and may be the only key to another recording",
                path.display()
            )));
        }
        let input = self.open_input()?;
        if client.queued_recordings()? > 0 {
            note(
                "an earlier recording is not all on the server; `purser incident resume` sends it",
            );
        }
        // An unverified contact gets only a warning, because a mistake must not stop the recording.
        for unverified in self.share.iter().filter_map(|name| client.pin(name).err()) {
            note(format!("warning: {unverified}"));
        }

        let Self { media_type, label, mode, share, close, .. } = self;
        let plan = RecordingPlan {
            server: client.api.server.clone(),
            recorded_as: client.username.clone(),
            media_type,
            label,
            mode,
            id_seed: Some(random::text::<20>()),
            started_at: Some(SystemClock::shared().now()),
            is_file: !input.is_live,
            share_with: share,
            close,
        };
        let limits = ChunkLimits { size: self.chunk_size as usize, time: self.chunk_time };
        // Keep recording if the terminal closes.
        drop(hangups()?);
        let stop = stop_on_signal(|| {
            note("finishing the upload; stop it again to leave that for `purser incident resume`")
        })?;
        let recorded = client.record(
            plan,
            (input, limits),
            self.key_file.as_deref(),
            (SystemClock::shared(), stop),
            &|id| say(id),
        );
        let recorded = recorded.await;
        client.reporter.finish();
        recorded.map(|()| note("all of it is safe on the server"))
    }

    fn open_input(&self) -> Result<Input> {
        let attempt = format!("read {}", self.input.display());
        let file = match self.input.to_str() {
            Some("-") if stdin().is_terminal() => {
                return Err(Error::invalid("name a file to record, or pipe one in"));
            }
            Some("-") => File::from(stdin().as_fd().try_clone_to_owned().during(&attempt)?),
            _ => File::open(&self.input).during(&attempt)?,
        };
        let metadata = file.metadata().during(&attempt)?;
        if metadata.is_dir() || metadata.is_file() && metadata.len() == 0 {
            return Err(Error::invalid(format!("cannot {attempt}: it is empty, or a folder")));
        }
        Ok(Input { reader: Box::new(file), is_live: !metadata.is_file() })
    }
}
