//! Bundles: ciphertext, manifests and a signed custody record, streamed as one ZIP.
//!
//! Nothing is kept for each chunk. The members are gone over three times instead: to measure
//! them, to send them, and to write the archive's directory.

mod manifest;
mod zip;

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::stream::BoxStream;
use futures_util::{StreamExt, TryStreamExt, stream};

use self::zip::{Layout, Member};
use super::{Chunk, Evidence, Incident, Stream, StreamStatus};
use crate::error::{Code, Error, Result};
use crate::platform::audit::{Action, Entry};
use crate::platform::blobs::Outgoing;
use crate::policy::{Permit, can};
use crate::types::{Algorithm, Custody, Digest, Hasher, IncidentId};

const MANIFEST: &str = "manifest.json";

pub struct Download {
    pub name: String,
    pub length: u64,
    pub content: Outgoing,
}

enum Content {
    Document(Bytes),
    Manifest(Box<Stream>),
    Chunk(Box<Chunk>),
}

/// All that a bundle holds, but for the chunks' rows.
#[derive(Clone)]
struct Plan {
    evidence: Arc<Evidence>,
    documents: Vec<(Member, Bytes)>,
    /// Each with its folder and its manifest.
    streams: Vec<(String, Member, Stream)>,
}

impl Evidence {
    /// Of the permit's stream, or else of the incident. `partial` takes in unfinished streams.
    pub async fn bundle(
        self: &Arc<Self>,
        permit: &Permit<can::ReadCiphertext>,
        partial: Option<&Permit<can::ReadUnfinished>>,
    ) -> Result<Download> {
        let streams = match permit.stream_id {
            Some(_) => vec![self.stream(permit).await?],
            None => self.streams(permit).await?,
        };
        let (included, omitted): (Vec<_>, Vec<_>) = streams
            .into_iter()
            .partition(|it| partial.is_some() || it.status == StreamStatus::Complete);
        if included.is_empty() && !omitted.is_empty() {
            let message = "the recording is not finished; ?partial=true gives what has arrived";
            return Err(Error::new(Code::StreamNotComplete, message));
        }
        let incident_manifest = match permit.stream_id {
            Some(_) => None,
            None => {
                let incident =
                    Incident::load(self.context.store.reader(), &permit.incident_id).await?;
                Some(manifest::of_incident(&incident, &included, &omitted))
            }
        };
        let documents =
            incident_manifest.map(|manifest| (MANIFEST, manifest)).into_iter().collect();
        let name = permit.stream_id.as_deref().unwrap_or(&permit.incident_id);
        let download =
            self.plan(&permit.incident_id, documents, included).await?.download(name).await?;
        self.context
            .audit
            .count_now(Entry::allowed(permit, Action::BundleRead).detail(name))
            .await?;
        Ok(download)
    }

    /// All that has arrived, with the key as it was wrapped for the escrow. The caller audits it.
    pub async fn release_bundle(
        self: &Arc<Self>,
        permit: &Permit<can::TakeRelease>,
        escrowed_key: Bytes,
    ) -> Result<Download> {
        let (db, id) = (self.context.store.reader(), &permit.incident_id);
        let streams = Stream::all(db, id).await?;
        let manifest = manifest::of_incident(&Incident::load(db, id).await?, &streams, &[]);
        let documents = vec![(MANIFEST, manifest), (Custody::ESCROWED_KEY, escrowed_key)];
        self.plan(id, documents, streams).await?.download(id).await
    }

    /// With no `documents` of the incident's, the one stream is at the top of the archive.
    async fn plan(
        self: &Arc<Self>,
        incident_id: &IncidentId,
        documents: Vec<(&str, Bytes)>,
        streams: Vec<Stream>,
    ) -> Result<Plan> {
        let mut plan = Plan { evidence: self.clone(), documents: Vec::new(), streams: Vec::new() };
        let mut manifests = BTreeMap::new();
        for stream in streams {
            let folder = if documents.is_empty() {
                String::new()
            } else {
                format!("streams/{}/", stream.id)
            };
            let (mut sha256, mut crc32) =
                (Hasher::new(Algorithm::Sha256), crc32fast::Hasher::new());
            let mut pieces = manifest::of_stream(self, &stream);
            while let Some(piece) = pieces.try_next().await? {
                sha256.update(&piece);
                crc32.update(&piece);
            }
            let member = Member {
                name: format!("{folder}{MANIFEST}"),
                size: sha256.length(),
                crc32: crc32.finalize(),
            };
            manifests.insert(member.name.clone(), sha256.finish().hex().to_owned());
            plan.streams.push((folder, member, stream));
        }
        for (name, document) in documents {
            manifests
                .insert(name.into(), Digest::of(Algorithm::Sha256, &document).hex().to_owned());
            plan.add_document(name, document);
        }
        let custody = Custody {
            iat: self.context.now().seconds(),
            incident_id: incident_id.to_string(),
            manifests,
        };
        plan.add_document(
            Custody::FILE,
            self.context.keys.signing.sign(Custody::AUDIENCE, &custody)?.into(),
        );
        Ok(plan)
    }
}

impl Plan {
    async fn download(self, name: &str) -> Result<Download> {
        let layout = self.measure().await?;
        Ok(Download {
            name: format!("{name}.zip"),
            length: layout.length(),
            content: self.write(layout),
        })
    }

    fn add_document(&mut self, name: &str, bytes: Bytes) {
        let member = Member {
            name: name.to_owned(),
            size: bytes.len() as u64,
            crc32: crc32fast::hash(&bytes),
        };
        self.documents.push((member, bytes));
    }

    fn members(&self) -> BoxStream<'static, Result<(Member, Content)>> {
        let Self { evidence, documents, streams } = self.clone();
        let documents =
            documents.into_iter().map(|(member, bytes)| Ok((member, Content::Document(bytes))));
        let streams = stream::iter(streams).flat_map(move |(folder, manifest, stream)| {
            let chunks = manifest::chunks(&evidence, &stream).map_ok(move |chunk| {
                let name = format!(
                    "{folder}chunks/{}",
                    chunk.facts.chunk_index.file_name(chunk.facts.media_type)
                );
                (
                    Member { name, size: chunk.size(), crc32: chunk.crc32 as u32 },
                    Content::Chunk(chunk.into()),
                )
            });
            stream::iter([Ok((manifest, Content::Manifest(stream.into())))]).chain(chunks)
        });
        stream::iter(documents).chain(streams).boxed()
    }

    /// Also opens each file, so that a missing one is an error and not a download that breaks off.
    async fn measure(&self) -> Result<Layout> {
        let (mut layout, mut members) = (Layout::default(), self.members());
        while let Some((member, content)) = members.try_next().await? {
            if let Content::Chunk(chunk) = content {
                drop(self.evidence.checked_bytes(&chunk).await?);
            }
            layout.add(&member);
        }
        Ok(layout)
    }

    fn write(self, layout: Layout) -> Outgoing {
        let evidence = self.evidence.clone();
        let files = self.members().and_then(move |(member, content)| {
            let evidence = evidence.clone();
            async move {
                let content = match content {
                    Content::Document(bytes) => stream::iter([Ok(bytes)]).boxed(),
                    Content::Manifest(stream) => manifest::of_stream(&evidence, &stream),
                    Content::Chunk(chunk) => {
                        evidence.checked_bytes(&chunk).await?.err_into().boxed()
                    }
                };
                Ok(stream::iter([Ok(member.local_header())]).chain(content))
            }
        });
        let mut so_far = Layout::default();
        let directory = self.members().map_ok(move |(member, _)| {
            let header = layout.directory_header(&member, so_far.offset());
            so_far.add(&member);
            header
        });
        // Rows go only when the incident is deleted. Then this ends short of its declared length.
        let whole = files.try_flatten().chain(directory).chain(stream::iter([Ok(layout.end())]));
        whole.map_err(io::Error::other).boxed()
    }
}
