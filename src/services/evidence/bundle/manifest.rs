//! Generates a bundle's JSON manifests. A stream's manifest is generated incrementally and is
//! deterministic, so it can be hashed in one pass and sent in another.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::stream::BoxStream;
use futures_util::{StreamExt, TryStreamExt, stream};
use serde_json::{Value, json};

use crate::error::Result;
use crate::services::evidence::reading::ListedChunk;
use crate::services::evidence::{Chunk, Evidence, Incident, Stream};

/// The most gaps that a stream's manifest lists. One chunk at index 999,999 would otherwise add 7 MB.
const MAX_LISTED_MISSING_CHUNKS: usize = 1000;

/// Yields a stream's chunks in index order, except any that arrived after `stream` was loaded.
pub fn chunks(evidence: &Arc<Evidence>, stream: &Stream) -> BoxStream<'static, Result<Chunk>> {
    let start = (evidence.clone(), stream.clone(), 0_i64);
    let batches = stream::try_unfold(start, async |(evidence, stream, after)| {
        let batch = evidence.chunks_after(&stream, after).await?;
        let last = batch.last().map(|chunk| i64::from(chunk.facts.chunk_index.get()));
        Result::<_>::Ok(last.map(|last| (stream::iter(batch).map(Ok), (evidence, stream, last))))
    });
    batches.try_flatten().boxed()
}

pub fn of_stream(evidence: &Arc<Evidence>, stream: &Stream) -> BoxStream<'static, Result<Bytes>> {
    let fields = json!({
        "format": "purser-stream-bundle-v1",
        "incident_id": stream.incident_id,
        "stream_id": stream.id,
        "media_type": stream.media_type,
        "status": stream.status,
        "chunk_count": stream.chunk_count,
        "missing_chunk_count": stream.highest_index - stream.chunk_count,
        "total_bytes": stream.total_bytes,
        "encryption": {"server_decrypts": false},
    });
    let opening =
        format!("{},\n  \"chunks\": [", format!("{fields:#}").trim_end_matches('}').trim_end());

    let listed = chunks(evidence, stream)
        .map_ok(|chunk| format!("\n    {}", json!(ListedChunk::from(chunk))));
    let mut next = 1;
    let gaps = chunks(evidence, stream).map_ok(move |chunk| {
        let index = chunk.facts.chunk_index.get();
        stream::iter(std::mem::replace(&mut next, index + 1)..index).map(|it| Ok(it.to_string()))
    });

    let text = |text: &str| stream::iter([Ok(text.to_owned())]);
    text(&opening)
        .chain(with_commas(listed))
        .chain(text("\n  ],\n  \"missing_chunks\": ["))
        .chain(with_commas(gaps.try_flatten().take(MAX_LISTED_MISSING_CHUNKS)))
        .chain(text("]\n}\n"))
        .map_ok(Bytes::from)
        .boxed()
}

fn with_commas(
    items: impl futures_util::Stream<Item = Result<String>>,
) -> impl futures_util::Stream<Item = Result<String>> {
    items
        .enumerate()
        .map(|(at, item)| if at == 0 { item } else { item.map(|item| format!(",{item}")) })
}

pub fn of_incident(incident: &Incident, included: &[Stream], omitted: &[Stream]) -> Bytes {
    let outline = |stream: &Stream| {
        json!({
            "stream_id": stream.id,
            "media_type": stream.media_type,
            "status": stream.status,
            "chunk_count": stream.chunk_count,
            "total_bytes": stream.total_bytes,
        })
    };
    let manifest = json!({
        "format": "purser-incident-bundle-v1",
        "incident_id": incident.id,
        "status": incident.status,
        "practice": incident.practice,
        "started_at": Some(incident.started_at).filter(|at| *at != incident.created_at),
        "created_at": incident.created_at,
        "closed_at": incident.closed_at,
        "encryption": {"server_decrypts": false},
        "streams": included.iter().map(outline).collect::<Value>(),
        "omitted_streams": omitted.iter().map(outline).collect::<Value>(),
    });
    format!("{manifest:#}\n").into()
}
