//! Records a file or a pipe. One thread splits the input into chunks, encrypts them and queues them
//! on disk, while an independent task uploads the queue. Recording therefore continues if the
//! network or the server fails.

mod chunker;
mod opening;
mod queue;
mod resuming;
mod uploader;

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio_util::sync::CancellationToken;

use self::chunker::Plaintext;
pub use self::chunker::{ChunkLimits, Input};
use self::queue::{Ending, Queue};
use self::uploader::Uploader;
use super::{Client, MediaKey, Reporter};
use crate::error::{Error, Result};
use crate::platform::clock::SharedClock;
use crate::platform::config::Origin;
use crate::types::{IncidentId, IncidentMode, Label, MediaType, Timestamp, Username};

const DISK_FULL_RETRY_DELAY: Duration = Duration::from_millis(200);

/// The options for a recording. They are saved with its queue, so that the upload can be resumed.
#[derive(Clone, Serialize, Deserialize)]
pub struct RecordingPlan {
    pub server: Origin,
    pub recorded_as: Option<Username>,
    pub media_type: MediaType,
    pub label: Option<Label>,
    pub mode: Option<IncidentMode>,
    /// Makes creating the incident idempotent. Otherwise a retry after a lost response would leave
    /// a second incident, with an escalation timer that nobody knows about.
    pub id_seed: Option<String>,
    /// When the recording began. The upload may start much later.
    pub started_at: Option<Timestamp>,
    /// Whether the input is an existing file, whose chunks' times say nothing about its length.
    #[serde(default)]
    pub is_file: bool,
    pub share_with: Vec<Username>,
    pub close: bool,
}

/// Called with the incident's ID as soon as the ID is known.
type OnOpen<'a> = &'a dyn Fn(&IncidentId) -> Result<()>;

impl Client {
    pub async fn record(
        &self,
        plan: RecordingPlan,
        (input, limits): (Input, ChunkLimits),
        key_file: Option<&Path>,
        (clock, stop): (SharedClock, CancellationToken),
        on_open: OnOpen<'_>,
    ) -> Result<()> {
        let key = MediaKey::generate();
        if let Some(path) = key_file {
            key.write(path)?;
        }
        let queue = Arc::new(Queue::create(&self.home.queue_dir(), plan, &key)?);
        self.reporter.begin("safe on the server:", 0);
        let upload_ended = CancellationToken::new();
        let chunking = tokio::task::spawn_blocking({
            let (queue, reporter, upload_ended) =
                (queue.clone(), self.reporter.clone(), upload_ended.clone());
            move || {
                let ending = limits.split(input, &clock, &stop, |chunk| {
                    push_with_retry(&queue, &key, &chunk, &upload_ended, &reporter)
                });
                queue.end(*ending.as_ref().unwrap_or(&Ending::Interrupted))?;
                ending
            }
        });
        let uploaded = Uploader::new(self, &queue).run(on_open).await;
        upload_ended.cancel();
        if let (Err(error), false) = (&uploaded, chunking.is_finished()) {
            self.reporter.note(format!("{error}; still recording, to this machine only"));
        }
        let ending = chunking.await?;
        uploaded?;
        match ending? {
            Ending::Complete { chunks: 0 } => {
                Err(Error::setup("the input was empty, so nothing was recorded"))
            }
            Ending::Complete { .. } => Ok(()),
            Ending::Interrupted => Err(Error::setup(
                "stopped before the end of the file; what was read is on the server",
            )),
        }
    }
}

/// Queues a chunk, retrying if the write fails, because uploading frees space on a full disk. Gives
/// up once the queue is empty or the upload has ended.
fn push_with_retry(
    queue: &Queue,
    key: &MediaKey,
    chunk: &Plaintext,
    upload_ended: &CancellationToken,
    reporter: &Reporter,
) -> Result<()> {
    let mut pushed = queue.push(key, chunk);
    if let Err(error) = &pushed {
        reporter.note(format!("{error}; waiting for the upload to make room"));
    }
    let mut is_draining = true;
    while pushed.is_err() && is_draining {
        is_draining = queue.size()? > 0 && !upload_ended.is_cancelled();
        std::thread::sleep(DISK_FULL_RETRY_DELAY);
        pushed = queue.push(key, chunk);
    }
    pushed.map(|size| reporter.add_to_total(size))
}
