//! Uploads the chunks that an interrupted recording left in its queue.

use std::path::Path;

use super::OnOpen;
use super::queue::{self, Ending, Queue};
use super::uploader::Uploader;
use crate::client::records::Detail;
use crate::client::{Client, home};
use crate::error::{Error, Result};

impl Client {
    /// Uploads every queued recording for this server, and returns how many there were.
    pub async fn resume(&self, on_open: OnOpen<'_>) -> Result<usize> {
        let (mut resumed, mut first_error) = (0, None);
        for dir in home::entries(&self.home.queue_dir(), queue::EXTENSION)? {
            // One recording's failure must not block the others.
            match self.resume_one(&dir, on_open).await {
                Ok(was_resumed) => resumed += usize::from(was_resumed),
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
        if let (Some(recorded_as), Some(signed_in_as)) =
            (queue.state().plan.recorded_as, &self.username)
            && recorded_as != *signed_in_as
        {
            let dir = dir.display();
            return Err(Error::setup(format!(
                "{dir} was recorded as {recorded_as}; sign in as them"
            )));
        }
        if queue.state().ending.is_none() {
            queue.end(Ending::Interrupted)?;
        }
        if matches!(queue.state().ending, Some(Ending::Interrupted)) {
            self.reporter.note(
                "warning: this recording was cut short; if it was of a file, record that again",
            );
        }
        let queue = self.start_over_if_closed(queue).await?;
        self.reporter.begin("safe on the server:", queue.size()?);
        Uploader::new(self, &queue).run(on_open).await.map(|()| true)
    }

    /// If the incident or its stream was closed with chunks still queued, moves those chunks to a
    /// new recording so that they can be uploaded.
    async fn start_over_if_closed(&self, queue: Queue) -> Result<Queue> {
        let Some(id) = queue.state().incident_id else { return Ok(queue) };
        // If the request fails, keep the queue. The uploader retries until the server responds.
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
        self.reporter
            .note(format!("{id} accepts no more chunks, so the rest goes into a new incident"));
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
