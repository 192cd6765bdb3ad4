//! Serves stored ciphertext. Each chunk's hash is verified while the chunk is sent, so a corrupted
//! chunk never downloads successfully.

use std::io;

use futures_util::{StreamExt, TryStreamExt};

use serde::Serialize;
use utoipa::ToSchema;

use super::chunks::with_chunk;
use super::streams::requested_stream_id;
use super::{Chunk, Download, Evidence, Stream, StreamStatus};
use crate::error::{Code, Error, Result};
use crate::platform::audit::{Action, Entry};
use crate::platform::blobs::Outgoing;
use crate::policy::{Permit, can};
use crate::types::{Algorithm, ChunkIndex, Hasher, MediaType, Sha256Hex, Timestamp};

const CHUNK_BATCH_SIZE: i64 = 500;

/// A stream's manifest data, for a player that fetches one chunk at a time.
#[derive(Serialize, ToSchema)]
pub struct Playlist {
    media_type: MediaType,
    status: StreamStatus,
    chunk_count: i64,
    highest_index: i64,
    last_chunk_at: Option<Timestamp>,
    generated_at: Timestamp,
    /// Up to 500 chunks, ordered by index.
    chunks: Vec<ListedChunk>,
}

#[derive(Serialize, ToSchema)]
pub struct ListedChunk {
    chunk_index: ChunkIndex,
    media_type: MediaType,
    byte_size: Option<i64>,
    sha256_hex: Sha256Hex,
    started_at: Timestamp,
    ended_at: Timestamp,
    received_at: Timestamp,
}

impl From<Chunk> for ListedChunk {
    fn from(Chunk { facts, created_at, .. }: Chunk) -> Self {
        Self {
            chunk_index: facts.chunk_index,
            media_type: facts.media_type,
            byte_size: facts.byte_size,
            sha256_hex: facts.sha256_hex,
            started_at: facts.started_at,
            ended_at: facts.ended_at,
            received_at: created_at,
        }
    }
}

impl Evidence {
    /// Loads the permit's stream. Rejects an incomplete stream unless `unfinished` is given, which
    /// is the same rule that bundles follow.
    async fn readable_stream(
        &self,
        permit: &Permit<can::ReadCiphertext>,
        unfinished: Option<&Permit<can::ReadUnfinished>>,
    ) -> Result<Stream> {
        let stream = self.stream(permit).await?;
        let is_readable = unfinished.is_some() || stream.status == StreamStatus::Complete;
        is_readable
            .then_some(stream)
            .ok_or_else(|| Error::new(Code::StreamNotComplete, "the recording is not finished"))
    }

    /// Returns the next batch of chunks with an index above `after`, in index order. Excludes
    /// chunks that arrived after `stream` was loaded, so that repeated passes see the same chunks.
    pub(super) async fn chunks_after(&self, stream: &Stream, after: i64) -> Result<Vec<Chunk>> {
        let query = sqlx::query_as(with_chunk!(
            "SELECT",
            "FROM chunks WHERE incident_id = $1 AND stream_id = $2 AND chunk_index > $3 AND arrival <= $4
             ORDER BY chunk_index LIMIT $5"
        ));
        let query =
            query.bind(&stream.incident_id).bind(&stream.id).bind(after).bind(stream.chunk_count);
        Ok(query.bind(CHUNK_BATCH_SIZE).fetch_all(self.context.store.reader()).await?)
    }

    pub async fn playlist(
        &self,
        permit: &Permit<can::ReadCiphertext>,
        unfinished: Option<&Permit<can::ReadUnfinished>>,
        after: u32,
    ) -> Result<Playlist> {
        let stream = self.readable_stream(permit, unfinished).await?;
        let chunks = self.chunks_after(&stream, after.into()).await?;
        let Stream { media_type, status, chunk_count, highest_index, last_chunk_at, .. } = stream;
        self.context.audit.record_batched(Entry::allowed(permit, Action::IncidentRead));
        let chunks = chunks.into_iter().map(ListedChunk::from).collect();
        Ok(Playlist {
            media_type,
            status,
            chunk_count,
            highest_index,
            last_chunk_at,
            generated_at: self.context.now(),
            chunks,
        })
    }

    pub async fn read_chunk(
        &self,
        permit: &Permit<can::ReadCiphertext>,
        unfinished: Option<&Permit<can::ReadUnfinished>>,
        index: ChunkIndex,
    ) -> Result<Download> {
        if unfinished.is_none() {
            self.readable_stream(permit, None).await?;
        }
        let chunk = Chunk::find(
            self.context.store.reader(),
            &permit.incident_id,
            requested_stream_id(permit)?,
            index,
        );
        let chunk = chunk.await?.ok_or_else(|| Error::not_found("chunk"))?;
        let content = self.verified_bytes(&chunk).await?;
        let entry = Entry::allowed(permit, Action::ChunkRead).detail(&*chunk.facts.stream_id);
        self.context.audit.record_batched_now(entry).await?;
        Ok(Download {
            name: index.file_name(chunk.facts.media_type),
            length: chunk.size(),
            content,
        })
    }

    /// Streams a chunk's bytes. The last piece is sent only if the whole chunk matches its recorded
    /// SHA-256; otherwise the download ends with an error.
    pub(super) async fn verified_bytes(&self, chunk: &Chunk) -> Result<Outgoing> {
        let (size, facts) = (chunk.size(), chunk.facts.clone());
        let name = format!("chunk {} of {}", facts.chunk_index, facts.stream_id);
        let pieces = self.context.storage.read(&chunk.key(), 0..size).await.map_err(|cause| {
            let cause = Error::from(cause);
            if cause.code() == Code::Unavailable {
                return cause;
            }
            tracing::error!(%cause, "{name} cannot be read");
            Error::new(Code::EvidenceDamaged, format!("{name} is missing or damaged on the server"))
        })?;
        let mut hasher = Hasher::new(Algorithm::Sha256);
        let checked = pieces.and_then(move |piece| {
            hasher.update(&piece);
            let is_damaged =
                hasher.length() == size && hasher.clone().finish().hex() != &*facts.sha256_hex;
            std::future::ready(match is_damaged {
                true => {
                    tracing::error!("{name} is damaged, so its download was ended");
                    Err(io::Error::other("a damaged chunk"))
                }
                false => Ok(piece),
            })
        });
        Ok(checked.boxed())
    }
}
