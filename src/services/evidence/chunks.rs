//! Stores and lists chunks. Chunks are immutable and may arrive in any order, and an upload is safe
//! to retry.

use std::str::FromStr;

use serde::{Deserialize, Serialize};
use sqlx::AnyExecutor;
use utoipa::ToSchema;

use super::{Evidence, StagedChunk, Stream};
use crate::error::{Code, Error, Result};
use crate::platform::audit::{Action, Entry};
use crate::platform::blobs::BlobKey;
use crate::platform::store::Tx;
use crate::policy::{Permit, can};
use crate::types::{
    ChunkId, ChunkIndex, Cursor, FileName, IncidentId, Invalid, MediaType, Page, PageRequest,
    Sha256Hex, StreamId, Timestamp,
};

/// The metadata that a client supplies for a chunk.
#[derive(Clone, Serialize, Deserialize, ToSchema, sqlx_macros::FromRow)]
#[serde(deny_unknown_fields)]
pub struct ChunkFacts {
    pub stream_id: StreamId,
    pub chunk_index: ChunkIndex,
    pub media_type: MediaType,
    pub started_at: Timestamp,
    pub ended_at: Timestamp,
    pub sha256_hex: Sha256Hex,
    /// Only the base name is stored. The name is not encrypted.
    pub original_filename: Option<FileName>,
    /// Required when reconciling a chunk, and optional when uploading.
    pub byte_size: Option<i64>,
}

#[derive(Serialize, ToSchema, sqlx_macros::FromRow)]
pub struct Chunk {
    id: ChunkId,
    incident_id: IncidentId,
    #[serde(flatten)]
    #[sqlx(flatten)]
    pub facts: ChunkFacts,
    pub created_at: Timestamp,
    #[serde(skip)]
    pub(super) crc32: i64,
}

#[derive(Serialize, ToSchema)]
pub struct Reconciliation {
    /// `matched` or `conflict`.
    status: &'static str,
    chunk_id: ChunkId,
    pub mismatched_fields: Vec<&'static str>,
}

/// The value of an upload's `Idempotency-Key` header. Only a MAC of the value is stored.
pub struct IdempotencyKey(String);

impl FromStr for IdempotencyKey {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        ((1..=255).contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_graphic()))
            .then(|| Self(text.to_owned()))
            .ok_or_else(|| {
                Invalid::new("Idempotency-Key must be 1 to 255 visible ASCII characters")
            })
    }
}

macro_rules! with_chunk {
    ($before:literal, $after:literal) => {
        concat!(
            $before,
            " id, incident_id, stream_id, chunk_index, media_type, started_at, ended_at, sha256_hex,
              original_filename, byte_size, created_at, crc32 ",
            $after
        )
    };
}

pub(super) use with_chunk;

impl ChunkFacts {
    fn differences(&self, other: &Self) -> Vec<&'static str> {
        let name = |facts: &Self| facts.original_filename.clone().filter(|name| !name.is_empty());
        let same = [
            ("stream_id", self.stream_id == other.stream_id),
            ("chunk_index", self.chunk_index == other.chunk_index),
            ("media_type", self.media_type == other.media_type),
            ("started_at", self.started_at == other.started_at),
            ("ended_at", self.ended_at == other.ended_at),
            ("original_filename", name(self) == name(other)),
            ("byte_size", self.byte_size == other.byte_size),
            ("sha256_hex", self.sha256_hex == other.sha256_hex),
        ];
        same.into_iter().filter_map(|(field, same)| (!same).then_some(field)).collect()
    }

    /// Validates the client's timestamps, hash and size against the uploaded bytes, and fills in
    /// `byte_size` if the client omitted it.
    fn check(mut self, staged: &StagedChunk) -> Result<Self> {
        let size = staged.bytes.length().cast_signed();
        if self.ended_at < self.started_at {
            return Err(Error::invalid("ended_at is before started_at"));
        }
        if *self.sha256_hex != *staged.digest.hex() || *self.byte_size.get_or_insert(size) != size {
            let message =
                format!("the {size} bytes received have the SHA-256 {}", staged.digest.hex());
            return Err(Error::new(Code::HashMismatch, message));
        }
        Ok(self)
    }
}

impl Chunk {
    pub(super) async fn find(
        db: impl AnyExecutor<'_>,
        incident_id: &IncidentId,
        stream_id: &StreamId,
        index: ChunkIndex,
    ) -> Result<Option<Self>> {
        let query = sqlx::query_as(with_chunk!(
            "SELECT",
            "FROM chunks WHERE incident_id = $1 AND stream_id = $2 AND chunk_index = $3"
        ));
        Ok(query.bind(incident_id).bind(stream_id).bind(index).fetch_optional(db).await?)
    }

    pub fn size(&self) -> u64 {
        self.facts.byte_size.unwrap_or_default().unsigned_abs()
    }

    pub(super) fn key(&self) -> BlobKey {
        BlobKey::chunk(&self.incident_id, &self.facts.stream_id, self.facts.chunk_index, &self.id)
    }
}

impl Evidence {
    /// Stores a staged chunk. Also returns `true` if the request was a retry of an upload that had
    /// already succeeded.
    pub async fn add_chunk(
        &self,
        permit: &Permit<can::AddEvidence>,
        facts: ChunkFacts,
        mut staged: StagedChunk,
        key: Option<IdempotencyKey>,
    ) -> Result<(Chunk, bool)> {
        let (facts, id) = (facts.check(&staged)?, ChunkId::generate());
        let blob_key =
            BlobKey::chunk(&permit.incident_id, &facts.stream_id, facts.chunk_index, &id);
        // Do the slow storage work first, so that the transaction only has to wait for a rename.
        staged.bytes.prepare(&blob_key).await?;
        let added = self.store_chunk(permit, id, facts, &mut staged, key).await;
        // If this cleanup fails, the leftover file is removed when the incident is deleted.
        staged.bytes.discard().await.ok();
        added
    }

    async fn store_chunk(
        &self,
        permit: &Permit<can::AddEvidence>,
        id: ChunkId,
        facts: ChunkFacts,
        staged: &mut StagedChunk,
        key: Option<IdempotencyKey>,
    ) -> Result<(Chunk, bool)> {
        let key = key.map(|key| self.context.keys.mac("idempotency key", &[key.0.as_bytes()]));
        let (mut tx, status) = self.begin_change(permit).await?;
        // A retry gets the same response as the first attempt, even if the incident is now closed.
        if let Some(earlier) =
            find_earlier_upload(&mut tx, &permit.incident_id, key.as_ref(), &facts).await?
        {
            return Ok((earlier, true));
        }
        status.check_open()?;
        let stream = Stream::load(tx.db(), &permit.incident_id, &facts.stream_id).await?;
        stream.check_open()?;
        if stream.media_type != facts.media_type {
            return Err(Error::invalid(format!("media_type: the stream is {}", stream.media_type)));
        }
        let chunk = self.insert_chunk(&mut tx, &stream, id, &facts, staged.crc32, key).await?;
        self.charge_chunk(&mut tx, permit, chunk.size()).await?;

        // Publish the file while holding the incident's lock, so that a deletion cannot miss the
        // file and a concurrent upload cannot overwrite it.
        staged.bytes.publish(&chunk.key()).await?;
        let detail = format!("{} #{}", stream.id, facts.chunk_index);
        self.context.commit(tx, Entry::allowed(permit, Action::ChunkAdd).detail(detail)).await?;
        Ok((chunk, false))
    }

    async fn insert_chunk(
        &self,
        tx: &mut Tx,
        stream: &Stream,
        id: ChunkId,
        facts: &ChunkFacts,
        crc32: u32,
        idempotency_hash: Option<Vec<u8>>,
    ) -> Result<Chunk> {
        let now = self.context.now();
        let chunk: Chunk = sqlx::query_as(with_chunk!(
            "INSERT INTO chunks (incident_id, stream_id, chunk_index, id, arrival, media_type, byte_size,
                 sha256_hex, crc32, started_at, ended_at, original_filename, idempotency_hash, created_at)
             VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14)
             ON CONFLICT DO NOTHING RETURNING",
            ""
        ))
        .bind(&stream.incident_id)
        .bind(&stream.id)
        .bind(facts.chunk_index)
        .bind(id)
        .bind(stream.chunk_count + 1)
        .bind(facts.media_type)
        .bind(facts.byte_size)
        .bind(&facts.sha256_hex)
        .bind(i64::from(crc32))
        .bind(facts.started_at)
        .bind(facts.ended_at)
        .bind(facts.original_filename.as_ref().filter(|name| !name.is_empty()))
        .bind(idempotency_hash)
        .bind(now)
        .fetch_optional(tx.db())
        .await?
        .ok_or_else(|| Error::new(Code::DuplicateChunk, "the stream already has a chunk with that index"))?;

        let size = chunk.size().cast_signed();
        sqlx::query(
            "UPDATE streams SET chunk_count = chunk_count + 1, highest_index = $1,
                 total_bytes = total_bytes + $2, last_chunk_at = $3, updated_at = $3
             WHERE id = $4",
        )
        .bind(stream.highest_index.max(facts.chunk_index.get().into()))
        .bind(size)
        .bind(now)
        .bind(&stream.id)
        .execute(tx.db())
        .await?;
        self.touch(tx, &stream.incident_id, size).await?;
        Ok(chunk)
    }

    /// Compares a client's metadata for a chunk with the stored metadata. The result names the
    /// fields that differ, but does not reveal their values.
    pub async fn reconcile(
        &self,
        permit: &Permit<can::ReadMetadata>,
        facts: &ChunkFacts,
    ) -> Result<Reconciliation> {
        if facts.byte_size.is_none_or(i64::is_negative) {
            return Err(Error::invalid("byte_size: is required, and cannot be negative"));
        }
        self.context.audit.record_batched(Entry::allowed(permit, Action::ChunkReconcile));
        let stored = Chunk::find(
            self.context.store.reader(),
            &permit.incident_id,
            &facts.stream_id,
            facts.chunk_index,
        );
        let stored = stored.await?.ok_or_else(|| Error::not_found("chunk"))?;
        let mismatched_fields = stored.facts.differences(facts);
        let status = if mismatched_fields.is_empty() { "matched" } else { "conflict" };
        Ok(Reconciliation { status, chunk_id: stored.id, mismatched_fields })
    }

    /// Lists the chunks that the permit covers, ordered by stream ID and then by index.
    pub async fn chunks(
        &self,
        permit: &Permit<can::ReadMetadata>,
        request: &PageRequest,
    ) -> Result<Page<Chunk>> {
        let chunks = sqlx::query_as(with_chunk!(
            "SELECT",
            "FROM chunks WHERE incident_id = $1 AND (stream_id, chunk_index) > ($2, $3)
             ORDER BY stream_id, chunk_index LIMIT $4"
        ))
        .bind(&permit.incident_id)
        .bind(&request.cursor.text)
        .bind(request.cursor.number)
        .bind(request.rows())
        .fetch_all(self.context.store.reader())
        .await?;
        let mut page = request.page(chunks, |Chunk { facts, .. }: &Chunk| Cursor {
            number: facts.chunk_index.get().into(),
            text: facts.stream_id.to_string(),
        });
        page.items.retain(|chunk| permit.reaches(&chunk.facts.stream_id, self.context.now()));
        Ok(page)
    }
}

/// Returns the chunk already stored under this idempotency key, if any. Fails if that chunk's
/// metadata differs from `facts`.
async fn find_earlier_upload(
    tx: &mut Tx,
    incident_id: &IncidentId,
    idempotency_hash: Option<&Vec<u8>>,
    facts: &ChunkFacts,
) -> Result<Option<Chunk>> {
    let Some(hash) = idempotency_hash else { return Ok(None) };
    let query = sqlx::query_as(with_chunk!(
        "SELECT",
        "FROM chunks WHERE incident_id = $1 AND idempotency_hash = $2"
    ));
    let earlier: Option<Chunk> = query.bind(incident_id).bind(hash).fetch_optional(tx.db()).await?;
    if earlier.as_ref().is_some_and(|earlier| !earlier.facts.differences(facts).is_empty()) {
        return Err(Error::new(
            Code::IdempotencyConflict,
            "that Idempotency-Key was used for another chunk",
        ));
    }
    Ok(earlier)
}
