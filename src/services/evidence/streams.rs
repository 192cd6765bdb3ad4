//! Opens, lists and ends streams. A stream is one recording within an incident, made of chunks of
//! one media type that are numbered from 1.

use serde::{Deserialize, Serialize};
use sqlx::AnyExecutor;
use utoipa::ToSchema;

use super::Evidence;
use super::Metadata;
use crate::error::{Code, Error, Result};
use crate::platform::audit::{Action, Entry};
use crate::policy::{Ability, IncidentFacts, Permit, can};
use crate::types::{IdSeed, IncidentId, Label, MediaType, StreamId, Timestamp, text_enum};

/// The limit per incident. It also allows an incident's streams to be listed without pagination.
const MAX_STREAMS: i64 = 1000;

text_enum! {
    StreamStatus {
        Open = "open",
        Complete = "complete",
        Failed = "failed",
    }
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewStream {
    /// The stream's ID is derived from this seed, so repeating a seed returns the same stream.
    id_seed: Option<IdSeed>,
    media_type: MediaType,
    label: Option<Label>,
}

#[derive(Clone, Serialize, ToSchema, sqlx_macros::FromRow)]
pub struct Stream {
    pub id: StreamId,
    pub incident_id: IncidentId,
    pub media_type: MediaType,
    pub label: Option<Label>,
    pub status: StreamStatus,
    failure_reason: Option<Label>,
    /// Set once the stream is complete.
    expected_chunk_count: Option<i64>,
    pub chunk_count: i64,
    /// The highest chunk index received. Greater than `chunk_count` while chunks are missing.
    pub highest_index: i64,
    pub total_bytes: i64,
    pub last_chunk_at: Option<Timestamp>,
    pub created_at: Timestamp,
    pub updated_at: Timestamp,
}

macro_rules! with_stream {
    ($before:literal, $after:literal) => {
        concat!(
            $before,
            " id, incident_id, media_type, label, status, failure_reason, chunk_count, highest_index,
              total_bytes, last_chunk_at, created_at, updated_at,
              CASE WHEN status = 'complete' THEN chunk_count END AS expected_chunk_count ",
            $after
        )
    };
}

impl Stream {
    pub async fn load(
        db: impl AnyExecutor<'_>,
        incident_id: &IncidentId,
        id: &StreamId,
    ) -> Result<Self> {
        sqlx::query_as(with_stream!("SELECT", "FROM streams WHERE incident_id = $1 AND id = $2"))
            .bind(incident_id)
            .bind(id)
            .fetch_optional(db)
            .await?
            .ok_or_else(|| Error::not_found("stream"))
    }

    pub(super) async fn all(
        db: impl AnyExecutor<'_>,
        incident_id: &IncidentId,
    ) -> Result<Vec<Self>> {
        let query = sqlx::query_as(with_stream!(
            "SELECT",
            "FROM streams WHERE incident_id = $1 ORDER BY created_at, id"
        ));
        Ok(query.bind(incident_id).fetch_all(db).await?)
    }

    pub(super) fn check_open(&self) -> Result<()> {
        match self.status {
            StreamStatus::Open => Ok(()),
            ended => Err(Error::new(Code::StreamNotOpen, format!("the stream is already {ended}"))),
        }
    }
}

/// Returns the ID of the stream that the request was authorized for, or a not-found error if the
/// request named no stream.
pub(super) fn requested_stream_id(facts: &IncidentFacts) -> Result<&StreamId> {
    facts.stream_id.as_ref().ok_or_else(|| Error::not_found("stream"))
}

impl Evidence {
    pub async fn open_stream(
        &self,
        permit: &Permit<can::AddEvidence>,
        new: NewStream,
    ) -> Result<Stream> {
        let mut tx = self.begin_append(permit).await?;
        let id =
            new.id_seed.map_or_else(StreamId::generate, |seed| seed.stream_id(&permit.incident_id));
        match Stream::load(tx.db(), &permit.incident_id, &id).await {
            Err(error) if error.code() == Code::NotFound => {}
            earlier => return earlier,
        }
        tx.check_row_limit("streams", "incident_id", &permit.incident_id, MAX_STREAMS).await?;
        self.charge_metadata(
            &mut tx,
            &permit.incident_id,
            Metadata::Recording,
            &[new.label.as_deref()],
        )
        .await?;
        let stream: Stream = sqlx::query_as(with_stream!(
            "INSERT INTO streams (id, incident_id, media_type, label, status, created_at, updated_at)
             VALUES ($1, $2, $3, $4, 'open', $5, $5) RETURNING",
            ""
        ))
        .bind(id)
        .bind(&permit.incident_id)
        .bind(new.media_type)
        .bind(new.label)
        .bind(self.context.now())
        .fetch_one(tx.db())
        .await?;
        self.context
            .commit(tx, Entry::allowed(permit, Action::StreamOpen).detail(&*stream.id))
            .await?;
        Ok(stream)
    }

    /// Lists the incident's streams that the permit covers, oldest first.
    pub async fn streams<A: Ability<Facts = IncidentFacts>>(
        &self,
        permit: &Permit<A>,
    ) -> Result<Vec<Stream>> {
        let mut streams = Stream::all(self.context.store.reader(), &permit.incident_id).await?;
        streams.retain(|stream| permit.reaches(&stream.id, self.context.now()));
        Ok(streams)
    }

    pub async fn stream<A: Ability<Facts = IncidentFacts>>(
        &self,
        permit: &Permit<A>,
    ) -> Result<Stream> {
        Stream::load(self.context.store.reader(), &permit.incident_id, requested_stream_id(permit)?)
            .await
    }

    pub async fn complete_stream(
        &self,
        permit: &Permit<can::AddEvidence>,
        expected: u32,
    ) -> Result<Stream> {
        if expected == 0 {
            return Err(Error::invalid("expected_chunk_count: must be at least 1"));
        }
        let check_all_chunks_present = |Stream { chunk_count, highest_index, .. }: &Stream| {
            if [*chunk_count, *highest_index] == [i64::from(expected); 2] {
                return Ok(());
            }
            let message = format!(
                "the stream must have exactly chunks 1 to {expected}; \
                 it has {chunk_count}, of which the highest is {highest_index}"
            );
            Err(Error::new(Code::StreamIncomplete, message))
        };
        self.end_stream(
            permit,
            Action::StreamComplete,
            StreamStatus::Complete,
            None,
            check_all_chunks_present,
        )
        .await
    }

    /// Marks the stream as failed. The chunks already uploaded are kept.
    pub async fn fail_stream(
        &self,
        permit: &Permit<can::AddEvidence>,
        reason: Option<Label>,
    ) -> Result<Stream> {
        self.end_stream(permit, Action::StreamFail, StreamStatus::Failed, reason, |_| Ok(())).await
    }

    /// Moves an open stream to a final status if `check` passes. This is allowed even in a closed
    /// incident, because ending a stream adds no evidence.
    async fn end_stream(
        &self,
        permit: &Permit<can::AddEvidence>,
        action: Action,
        status: StreamStatus,
        failure_reason: Option<Label>,
        check: impl FnOnce(&Stream) -> Result<()>,
    ) -> Result<Stream> {
        let (mut tx, _) = self.begin_change(permit).await?;
        let stream =
            Stream::load(tx.db(), &permit.incident_id, requested_stream_id(permit)?).await?;
        stream.check_open()?;
        check(&stream)?;
        let ended = sqlx::query_as(with_stream!(
            "UPDATE streams SET status = $1, failure_reason = $2, updated_at = $3 WHERE id = $4 RETURNING",
            ""
        ))
        .bind(status)
        .bind(failure_reason)
        .bind(self.context.now())
        .bind(&stream.id)
        .fetch_one(tx.db())
        .await?;
        self.context.commit(tx, Entry::allowed(permit, action).detail(&*stream.id)).await?;
        Ok(ended)
    }
}
