//! Records a file or a pipe. One side cuts, encrypts and queues on the disk; the other uploads.
//! Neither waits for the other, so losing the network or the server never stops the recording.

mod cutter;
mod opening;
mod queue;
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
use super::records::Detail;
use super::{Client, MediaKey, Reporter, home};
use crate::clock::SharedClock;
use crate::config::Origin;
use crate::error::{Error, Result};
use crate::types::{IncidentId, Label, MediaType, Username};

const PAUSE_FOR_ROOM: Duration = Duration::from_millis(200);

/// What a recording is to become on the server. It is kept with the queue, for a restart.
#[derive(Clone, Serialize, Deserialize)]
pub struct Plan {
    pub server: Origin,
    pub recorded_as: Option<Username>,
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
        if let (Some(then), Some(now)) = (queue.state().plan.recorded_as, &self.username)
            && then != *now
        {
            let dir = dir.display();
            return Err(Error::setup(format!("{dir} was recorded as {then}; sign in as them")));
        }
        if queue.state().ending.is_none() {
            queue.end(Ending::Interrupted)?;
        }
        if matches!(queue.state().ending, Some(Ending::Interrupted)) {
            self.reporter.note(
                "warning: this recording was cut short; if it was of a file, record that again",
            );
        }
        let queue = self.start_over_if_shut_out(queue).await?;
        self.reporter.begin("safe on the server:", queue.size()?);
        Uploader::new(self, &queue).run(on_open).await.map(|()| true)
    }

    /// Closing an incident must not strand what was still on its way.
    async fn start_over_if_shut_out(&self, queue: Queue) -> Result<Queue> {
        let Some(id) = queue.state().incident_id else { return Ok(queue) };
        // If the server cannot be asked, the uploader waits for it.
        let Ok(detail) = self.capture.get::<Detail>(&format!("/v1/incidents/{id}")).await else {
            return Ok(queue);
        };
        let stream_id = queue.state().stream_id;
        let stream = detail.streams.iter().find(|it| Some(&it.id) == stream_id.as_ref());
        let is_open =
            &*detail.incident.status == "open" && stream.is_none_or(|it| &*it.status == "open");
        if is_open || queue.size()? == 0 {
            return Ok(queue);
        }
        self.reporter.note(format!("{id} takes no more, so the rest goes into a new incident"));
        let keys = match queue.key()? {
            Some(key) => vec![key],
            None => self.media_keys(&id).await.map_err(|error| {
                let dir = queue.dir.display();
                Error::setup(format!(
                    "{error}; move {dir} to the queue of a machine that has your private key"
                ))
            })?,
        };
        queue.start_over(&keys)
    }

    /// How many recordings have a queue on this machine.
    pub fn queued_recordings(&self) -> Result<usize> {
        Ok(home::entries(&self.home.queue_dir(), queue::EXTENSION)?.len())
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
