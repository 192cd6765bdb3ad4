//! Records a file or a pipe. One side cuts, encrypts and queues on the disk; the other uploads.
//! Neither waits for the other, so losing the network or the server never stops the recording.

mod cutter;
mod opening;
mod queue;
mod resuming;
mod uploader;

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio_util::sync::CancellationToken;

use self::cutter::Plaintext;
pub use self::cutter::{Cutting, Input};
use self::queue::{Ending, Queue};
use self::uploader::Uploader;
use super::{Client, MediaKey, Reporter};
use crate::error::{Error, Result};
use crate::platform::clock::SharedClock;
use crate::platform::config::Origin;
use crate::types::{IncidentId, IncidentMode, Label, MediaType, Username};

const PAUSE_FOR_ROOM: Duration = Duration::from_millis(200);

/// What a recording is to become on the server. It is kept with the queue, for a restart.
#[derive(Clone, Serialize, Deserialize)]
pub struct Plan {
    pub server: Origin,
    pub recorded_as: Option<Username>,
    pub media_type: MediaType,
    pub label: Option<Label>,
    pub mode: Option<IncidentMode>,
    /// So that a lost reply leaves no second incident, with a timer that nobody knows of.
    pub id_seed: Option<String>,
    pub share_with: Vec<Username>,
    pub close: bool,
}

/// Told the incident's ID as soon as there is one.
type OnOpen<'a> = &'a dyn Fn(&IncidentId) -> Result<()>;

impl Client {
    pub async fn record(
        &self,
        plan: Plan,
        (input, cutting): (Input, Cutting),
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
        let cutting = tokio::task::spawn_blocking({
            let (queue, reporter, upload_ended) =
                (queue.clone(), self.reporter.clone(), upload_ended.clone());
            move || {
                let cut = cutting.cut(input, &*clock, &stop, |chunk| {
                    push_patiently(&queue, &key, &chunk, &upload_ended, &reporter)
                });
                queue.end(*cut.as_ref().unwrap_or(&Ending::Interrupted))?;
                cut
            }
        });
        let uploaded = Uploader::new(self, &queue).run(on_open).await;
        upload_ended.cancel();
        if let (Err(error), false) = (&uploaded, cutting.is_finished()) {
            self.reporter.note(format!("{error}; still recording, to this machine only"));
        }
        let cut = cutting.await?;
        uploaded?;
        match cut? {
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

/// A full disk gains room as the queue drains, so this gives up only once there is no such hope.
fn push_patiently(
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
        std::thread::sleep(PAUSE_FOR_ROOM);
        pushed = queue.push(key, chunk);
    }
    pushed.map(|size| reporter.expect_more(size))
}
