//! Sends a queue to the server, in order, for as long as that takes.

use std::cell::{Cell, RefCell};
use std::time::Duration;

use reqwest::multipart::{Form, Part};
use serde_json::{Value, json};

use super::OnOpen;
use super::queue::{Ending, Queue, Queued};
use crate::client::api::{PATIENCE, parse};
use crate::client::{Client, Refusal};
use crate::error::{Error, Result};
use crate::types::{Algorithm, ChunkIndex, Digest, IncidentId, Sha256Hex, StreamId};

const FIRST_PAUSE: Duration = Duration::from_millis(200);
/// Short, since every second after the network returns is a second of evidence at risk.
const LONGEST_PAUSE: Duration = Duration::from_secs(2);
/// The slowest line that an upload waits for, in bytes a second.
const SLOWEST_LINE: usize = 4096;

pub struct Uploader<'a> {
    pub client: &'a Client,
    pub queue: &'a Queue,
    is_offline: Cell<bool>,
    /// What was asked for and could not be done, though the recording went on.
    shortfalls: RefCell<Vec<String>>,
}

#[derive(serde::Deserialize)]
struct Receipt {
    sha256_hex: Sha256Hex,
}

impl<'a> Uploader<'a> {
    pub fn new(client: &'a Client, queue: &'a Queue) -> Self {
        Self { client, queue, is_offline: Cell::new(false), shortfalls: RefCell::default() }
    }

    pub async fn run(self, on_open: OnOpen<'_>) -> Result<()> {
        self.send_everything(on_open).await.map_err(|error| {
            Error::setup(format!(
                "{error}; the rest is kept in {}, for `purser incident resume`",
                self.queue.dir.display()
            ))
        })?;
        self.queue.discard()?;
        match self.shortfalls.take().join("; ") {
            none if none.is_empty() => Ok(()),
            some => Err(Error::setup(format!("the recording is on the server, but {some}"))),
        }
    }

    async fn send_everything(&self, on_open: OnOpen<'_>) -> Result<()> {
        let (incident_id, stream_id) = self.open(on_open).await?;
        loop {
            // Read before the chunks: once it is set, no more will come.
            let ending = self.queue.state().ending;
            let mut next = self.queue.first()?;
            while let Some(index) = next
                && let Some(chunk) = self.queue.peek(index)?
            {
                self.send(&incident_id, &stream_id, index, &chunk).await?;
                self.queue.acknowledge(index)?;
                self.client.reporter.advance(chunk.envelope.len());
                next = ChunkIndex::try_from(i64::from(index.get()) + 1).ok();
            }
            match ending {
                Some(ending) => return self.finish(&incident_id, &stream_id, ending).await,
                None => self.queue.changed.notified().await,
            }
        }
    }

    async fn send(
        &self,
        incident_id: &IncidentId,
        stream_id: &StreamId,
        index: ChunkIndex,
        chunk: &Queued,
    ) -> Result<()> {
        let digest = Digest::of(Algorithm::Sha256, &chunk.envelope);
        let media_type = self.queue.state().plan.media_type;
        let request = |http: &reqwest::Client, url| {
            let form = Form::new()
                .text("stream_id", stream_id.to_string())
                .text("chunk_index", index.to_string())
                .text("media_type", media_type.name())
                .text("started_at", chunk.started_at.to_string())
                .text("ended_at", chunk.ended_at.to_string())
                .text("sha256_hex", digest.hex().to_owned())
                .part("file", Part::stream(chunk.envelope.clone()).file_name("chunk.enc"));
            let allowance = Duration::from_secs((chunk.envelope.len() / SLOWEST_LINE) as u64);
            // The key makes a retry safe when it is the answer that was lost.
            http.post(url)
                .header("idempotency-key", format!("{stream_id}-{index}"))
                .multipart(form)
                .timeout(PATIENCE + allowance)
        };
        let path = format!("/v1/incidents/{incident_id}/chunks");
        // The only copy is about to be removed, so a bare 200 from something in between will not do.
        let upload = async || match parse(self.client.capture.send(&path, request).await?).await? {
            Receipt { sha256_hex } if *sha256_hex == *digest.hex() => Ok(()),
            Receipt { .. } => Err(Refusal::garbled("the receipt is for another chunk")),
        };
        Ok(self.persist(upload).await?)
    }

    async fn finish(
        &self,
        incident_id: &IncidentId,
        stream_id: &StreamId,
        ending: Ending,
    ) -> Result<()> {
        let (verb, body) = match ending {
            Ending::Complete { chunks: 0 } => {
                ("fail", json!({"failure_reason": "there was no input"}))
            }
            Ending::Complete { chunks } => ("complete", json!({"expected_chunk_count": chunks})),
            Ending::Interrupted => {
                ("fail", json!({"failure_reason": "the recorder was stopped before the end"}))
            }
        };
        match self
            .post(&format!("/v1/incidents/{incident_id}/streams/{stream_id}/{verb}"), body)
            .await
        {
            // An earlier try got through.
            Err(refusal) if refusal.code == "stream_not_open" => {}
            other => drop(other?),
        }
        if self.queue.state().plan.close {
            self.post(&format!("/v1/incidents/{incident_id}/close"), json!({})).await?;
        }
        Ok(())
    }

    async fn post(&self, path: &str, body: Value) -> Result<Value, Refusal> {
        self.persist(async || self.client.capture.post(path, body.clone()).await).await
    }

    /// Tries until the call works, or Purser itself refuses it.
    pub async fn persist<T>(
        &self,
        call: impl AsyncFn() -> Result<T, Refusal>,
    ) -> Result<T, Refusal> {
        let mut pause = FIRST_PAUSE;
        loop {
            match call().await {
                Err(refusal) if refusal.is_passing() => {
                    if !self.is_offline.replace(true) {
                        self.client
                            .reporter
                            .note(format!("{refusal}; keeping the recording here, and trying on"));
                    }
                    tokio::time::sleep(pause).await;
                    pause = LONGEST_PAUSE.min(pause * 2);
                }
                answer => {
                    if self.is_offline.replace(false) {
                        self.client.reporter.note("the server is answering again");
                    }
                    return answer;
                }
            }
        }
    }

    pub fn fall_short(&self, what: String) {
        self.client.reporter.note(format!("warning: {what}"));
        self.shortfalls.borrow_mut().push(what);
    }
}
