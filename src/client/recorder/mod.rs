//! Records a file or a pipe. One side cuts, encrypts and queues on the disk; the other uploads.
//! Neither waits for the other, so losing the network or the server never stops the recording.

mod cutter;
mod opening;
mod queue;
mod uploader;

use std::path::Path;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tokio_util::sync::CancellationToken;

pub use self::cutter::{Cutting, Input};
use self::queue::{Ending, Queue};
use self::uploader::Uploader;
use super::{Client, MediaKey, home};
use crate::clock::SharedClock;
use crate::config::Origin;
use crate::error::{Error, Result};
use crate::types::{IncidentId, Label, MediaType, Username};

/// What a recording is to become on the server. It is kept with the queue, for a restart.
#[derive(Clone, Serialize, Deserialize)]
pub struct Plan {
    pub server: Origin,
    pub media_type: MediaType,
    pub label: Option<Label>,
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
        let cutting = tokio::task::spawn_blocking({
            let (queue, reporter) = (queue.clone(), self.reporter.clone());
            move || {
                let cut = cutting.cut(input, &*clock, &stop, |chunk| {
                    queue.push(&key, chunk).map(|size| reporter.expect_more(size))
                });
                queue.end(*cut.as_ref().unwrap_or(&Ending::Interrupted))?;
                cut
            }
        });
        let uploaded = Uploader::new(self, &queue).run(on_open).await;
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

    /// Uploads what earlier recordings left for this server, and gives how many there were.
    pub async fn resume(&self, on_open: OnOpen<'_>) -> Result<usize> {
        let (mut resumed, mut first_error) = (0, None);
        for dir in home::entries(&self.home.queue_dir(), queue::EXTENSION)? {
            // One that cannot be sent must not hold up the rest.
            match self.resume_one(&dir, on_open).await {
                Ok(was_ours) => resumed += usize::from(was_ours),
                Err(error) => first_error = first_error.or(Some(error)),
            }
        }
        first_error.map_or(Ok(resumed), Err)
    }

    async fn resume_one(&self, dir: &Path, on_open: OnOpen<'_>) -> Result<bool> {
        let Some(queue) =
            Queue::reopen(dir)?.filter(|it| it.state().plan.server == self.api.server)
        else {
            return Ok(false);
        };
        if queue.state().ending.is_none() {
            queue.end(Ending::Interrupted)?;
        }
        self.reporter.begin("safe on the server:", queue.size()?);
        Uploader::new(self, &queue).run(on_open).await.map(|()| true)
    }

    /// How many recordings have a queue on this machine.
    pub fn queued_recordings(&self) -> Result<usize> {
        Ok(home::entries(&self.home.queue_dir(), queue::EXTENSION)?.len())
    }
}
