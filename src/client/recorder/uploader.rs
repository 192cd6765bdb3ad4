//! Uploads a queue's chunks in order, retrying transient failures indefinitely.

use std::cell::{Cell, RefCell};
use std::time::Duration;

use reqwest::multipart::{Form, Part};
use serde_json::{Value, json};

use super::OnOpen;
use super::queue::{Ending, Queue, QueuedChunk};
use crate::client::api::{REQUEST_TIMEOUT, parse};
use crate::client::{ApiError, Client};
use crate::error::{Error, Result};
use crate::types::{Algorithm, ChunkIndex, Digest, IncidentId, Sha256Hex, StreamId};

const INITIAL_BACKOFF: Duration = Duration::from_millis(200);
/// Kept short, because evidence is at risk until it is uploaded.
const MAX_BACKOFF: Duration = Duration::from_secs(2);
/// The slowest connection that an upload's timeout allows for.
const MIN_BYTES_PER_SECOND: usize = 4096;

pub struct Uploader<'a> {
    pub client: &'a Client,
    pub queue: &'a Queue,
    is_offline: Cell<bool>,
    /// Non-fatal failures, such as a contact who got no key. They are reported after the upload.
    failures: RefCell<Vec<String>>,
}

#[derive(serde::Deserialize)]
struct Receipt {
    sha256_hex: Sha256Hex,
}

impl<'a> Uploader<'a> {
    pub fn new(client: &'a Client, queue: &'a Queue) -> Self {
        Self { client, queue, is_offline: Cell::new(false), failures: RefCell::default() }
    }

    pub async fn run(self, on_open: OnOpen<'_>) -> Result<()> {
        self.send_everything(on_open).await.map_err(|error| {
            Error::setup(format!(
                "{error}; the rest is kept in {}, for `purser incident resume`",
                self.queue.dir.display()
            ))
        })?;
        self.queue.discard()?;
        match self.failures.take().join("; ") {
            none if none.is_empty() => Ok(()),
            some => Err(Error::setup(format!("the recording is on the server, but {some}"))),
        }
    }

    async fn send_everything(&self, on_open: OnOpen<'_>) -> Result<()> {
        let (incident_id, stream_id) = self.open(on_open).await?;
        loop {
            // Read the ending before listing chunks. If it is set, the list is then complete.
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
        chunk: &QueuedChunk,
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
            let allowance =
                Duration::from_secs((chunk.envelope.len() / MIN_BYTES_PER_SECOND) as u64);
            // The idempotency key makes a retry safe when only the response was lost.
            http.post(url)
                .header("idempotency-key", format!("{stream_id}-{index}"))
                .multipart(form)
                .timeout(REQUEST_TIMEOUT + allowance)
        };
        let path = format!("/v1/incidents/{incident_id}/chunks");
        // Require a receipt with the chunk's hash before the only local copy is deleted. A plain
        // 200 could come from a proxy or a captive portal.
        let upload = async || match parse(self.client.capture.send(&path, request).await?).await? {
            Receipt { sha256_hex } if *sha256_hex == *digest.hex() => Ok(()),
            Receipt { .. } => Err(ApiError::without_status("the receipt is for another chunk")),
        };
        Ok(self.retry(upload).await?)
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
            // An earlier attempt already ended the stream.
            Err(error) if error.code == "stream_not_open" => {}
            other => drop(other?),
        }
        if self.queue.state().plan.close {
            self.post(&format!("/v1/incidents/{incident_id}/close"), json!({})).await?;
        }
        Ok(())
    }

    async fn post(&self, path: &str, body: Value) -> Result<Value, ApiError> {
        self.retry(async || self.client.capture.post(path, body.clone()).await).await
    }

    /// Retries with exponential backoff until the call succeeds or fails permanently.
    pub async fn retry<T>(
        &self,
        call: impl AsyncFn() -> Result<T, ApiError>,
    ) -> Result<T, ApiError> {
        let mut backoff = INITIAL_BACKOFF;
        loop {
            match call().await {
                Err(error) if error.is_transient() => {
                    if !self.is_offline.replace(true) {
                        self.client
                            .reporter
                            .note(format!("{error}; keeping the recording here, and retrying"));
                    }
                    tokio::time::sleep(backoff).await;
                    backoff = MAX_BACKOFF.min(backoff * 2);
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

    pub fn note_failure(&self, what: String) {
        self.client.reporter.note(format!("warning: {what}"));
        self.failures.borrow_mut().push(what);
    }
}
