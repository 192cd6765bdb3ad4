//! Streams a bundle: a ZIP archive of encrypted chunks, their manifests, and a custody record (the
//! server's signature over the manifests' hashes).
//!
//! To keep memory use independent of the number of chunks, the archive's members are iterated three
//! times: to compute the length, to send the files, and to write the ZIP central directory.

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
use crate::platform::jose::TokenKind;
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

/// The contents of a bundle, except for the chunks, which are read from the database on each pass.
#[derive(Clone)]
struct Plan {
    evidence: Arc<Evidence>,
    documents: Vec<(Member, Bytes)>,
    /// For each stream: its folder in the archive, the ZIP entry for its manifest, and the stream.
    streams: Vec<(String, Member, Stream)>,
}

impl Evidence {
    /// Builds a bundle of the permit's stream, or of the whole incident if the permit names no
    /// stream. Incomplete streams are included only if `partial` is given.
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
            .record_batched_now(Entry::allowed(permit, Action::BundleRead).detail(name))
            .await?;
        Ok(download)
    }

    /// Builds the bundle for a break-glass release: every chunk received so far, plus the media key
    /// wrapped for the escrow key. The caller must write the audit entry.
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

    /// Hashes the manifests and signs the custody record. `documents` are incident-level files. If
    /// there are none, this is a single-stream bundle, and the stream goes in the archive's root.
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
            self.context.keys.signing.sign(TokenKind::Custody, &custody)?.into(),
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

    /// Computes the archive's layout. Also opens every chunk file, so that a missing file causes an
    /// error response instead of a truncated download.
    async fn measure(&self) -> Result<Layout> {
        let (mut layout, mut members) = (Layout::default(), self.members());
        while let Some((member, content)) = members.try_next().await? {
            if let Content::Chunk(chunk) = content {
                drop(self.evidence.verified_bytes(&chunk).await?);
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
                        evidence.verified_bytes(&chunk).await?.err_into().boxed()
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
        // Chunk rows disappear between passes only if the incident is deleted. In that case the
        // download ends short of its declared length.
        let whole = files.try_flatten().chain(directory).chain(stream::iter([Ok(layout.end())]));
        whole.map_err(io::Error::other).boxed()
    }
}
