//! A bundle's manifests, which list its streams and chunks.

use std::fmt;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::str::FromStr;

use bytesize::ByteSize;
use serde::de::{DeserializeOwned, IgnoredAny};
use serde::{Deserialize, Deserializer};
use serde_json::value::RawValue;

use crate::client::crypto::Binding;
use crate::types::{
    ChunkIndex, Invalid, MediaType, Sha256Hex, Timestamp, counted, json, string_type,
};

string_type! {
    /// An ID in any server's format, limited to characters that are safe in a file name.
    Identifier
}

impl FromStr for Identifier {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        ((1..=128).contains(&text.len())
            && text.bytes().all(|b| b.is_ascii_alphanumeric() || b"_-".contains(&b)))
        .then(|| Self(text.into()))
        .ok_or_else(|| Invalid::new("must be letters, digits, _ and -"))
    }
}

/// The top-level manifest. If `streams` is absent, the bundle holds a single stream and this file
/// is that stream's manifest.
#[derive(Deserialize)]
pub struct IncidentManifest {
    pub incident_id: Identifier,
    pub streams: Option<Vec<ListedStream>>,
    #[serde(default)]
    pub omitted_streams: Vec<IgnoredAny>,
}

/// The fields of the top-level manifest that only an export uses.
#[derive(Clone, Copy, Default, Deserialize)]
#[serde(default)]
pub struct IncidentFacts {
    /// By the device's clock.
    pub started_at: Option<Timestamp>,
    pub created_at: Option<Timestamp>,
    pub closed_at: Option<Timestamp>,
    pub practice: Option<bool>,
}

#[derive(Deserialize)]
pub struct ListedStream {
    pub stream_id: Identifier,
}

#[derive(Deserialize)]
pub struct StreamManifest {
    incident_id: Identifier,
    pub stream_id: Identifier,
    pub media_type: MediaType,
    status: Identifier,
    chunk_count: usize,
    pub chunks: Vec<ChunkEntry>,
}

#[derive(Deserialize)]
pub struct ChunkEntry {
    pub chunk_index: ChunkIndex,
    pub byte_size: u64,
    pub sha256_hex: Sha256Hex,
    #[serde(default, deserialize_with = "if_valid")]
    pub started_at: Option<Timestamp>,
    #[serde(default, deserialize_with = "if_valid")]
    pub ended_at: Option<Timestamp>,
    #[serde(default, deserialize_with = "if_valid")]
    pub received_at: Option<Timestamp>,
}

/// Reads a field that only an export uses. A plain bundle must open whatever such a field contains.
fn if_valid<'de, T: DeserializeOwned, D: Deserializer<'de>>(
    from: D,
) -> Result<Option<T>, D::Error> {
    Ok(serde_json::from_str(Box::<RawValue>::deserialize(from)?.get()).ok())
}

/// A summary of a stream for the user, which highlights any missing chunks.
pub struct StreamReport {
    name: String,
    chunks: usize,
    size: u64,
    last: u32,
    gaps: Vec<RangeInclusive<u32>>,
    is_finished: bool,
    pub unreadable: usize,
    pub file: Option<PathBuf>,
}

impl StreamManifest {
    pub fn parse(bytes: &[u8], incident_id: &Identifier) -> Result<Self, Invalid> {
        let manifest: Self = json::parse(bytes)?;
        if manifest.incident_id != *incident_id {
            return Err(Invalid::new("it is of another incident"));
        }
        if !manifest.chunks.is_sorted_by(|a, b| a.chunk_index < b.chunk_index) {
            return Err(Invalid::new("its chunks are out of order"));
        }
        if manifest.chunks.len() != manifest.chunk_count {
            return Err(Invalid::new("it does not list as many chunks as it counts"));
        }
        Ok(manifest)
    }

    pub fn path_of(&self, folder: &str, entry: &ChunkEntry) -> String {
        format!("{folder}chunks/{}", entry.chunk_index.file_name(self.media_type))
    }

    pub fn binding(&self, entry: &ChunkEntry) -> Binding<'_> {
        Binding {
            incident_id: &self.incident_id,
            stream_id: &self.stream_id,
            media_type: self.media_type,
            index: entry.chunk_index,
        }
    }

    /// Computes gaps from the listed chunks, and ignores the manifest's `missing_chunks`.
    pub fn report(&self) -> StreamReport {
        let (mut last, mut gaps) = (0, Vec::new());
        for index in self.chunks.iter().map(|entry| entry.chunk_index.get()) {
            gaps.extend(Some(last + 1..=index - 1).filter(|gap| !gap.is_empty()));
            last = index;
        }
        StreamReport {
            name: format!("{} {}", self.media_type, self.stream_id),
            chunks: self.chunks.len(),
            size: self.chunks.iter().fold(0, |total, entry| total.saturating_add(entry.byte_size)),
            last,
            gaps,
            is_finished: &*self.status == "complete",
            unreadable: 0,
            file: None,
        }
    }
}

/// Returns text such as "2, 4-6".
pub fn list_ranges(ranges: impl Iterator<Item = RangeInclusive<u32>>) -> String {
    let text = |range: RangeInclusive<u32>| match range.into_inner() {
        (first, last) if first == last => first.to_string(),
        (first, last) => format!("{first}-{last}"),
    };
    ranges.map(text).collect::<Vec<_>>().join(", ")
}

impl fmt::Display for StreamReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { name, chunks, last, .. } = self;
        let size = ByteSize(self.size).display().si();
        write!(f, "{name}: {}, {size}", counted(*chunks, "chunk"))?;
        if !self.gaps.is_empty() {
            write!(f, "; MISSING chunks {}", list_ranges(self.gaps.iter().cloned()))?;
        }
        match self.is_finished {
            true if self.gaps.is_empty() && self.unreadable == 0 => f.write_str("; complete"),
            true => Ok(()),
            false if *last == 0 => f.write_str("; NOT FINISHED: nothing of it has arrived"),
            false => write!(f, "; NOT FINISHED: anything recorded after chunk {last} is missing"),
        }
    }
}
