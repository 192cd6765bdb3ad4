//! Verifies and decrypts bundles. A bundle is untrusted input, especially its file names.

mod archive;
mod custody;
mod export;
mod manifest;
mod section;

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use self::archive::Archive;
pub use self::custody::KeySet;
pub use self::export::Export;
pub use self::manifest::StreamReport;
use self::manifest::{Identifier, IncidentFacts, IncidentManifest, StreamManifest};
use super::records::WrappedKey;
use super::stream_file::StreamFile;
use super::{MediaKey, Reporter};
use crate::error::{During, Error, Result};
use crate::types::{Algorithm, Custody, Digest, json};

const MANIFEST: &str = "manifest.json";
/// Large enough for a stream with the maximum number of chunks.
const MAX_MANIFEST_SIZE: u64 = 400 << 20;

pub struct Bundle {
    archive: Archive,
    pub incident_id: Identifier,
    incident: IncidentFacts,
    /// The hash of each manifest that was read, by its path.
    manifests: BTreeMap<String, String>,
    /// Each stream's folder within the archive, and its manifest.
    streams: Vec<(String, StreamManifest)>,
    /// The number of unfinished streams that were left out of the bundle.
    pub omitted: usize,
    /// The media key, wrapped for the escrow key. Present only in a break-glass release.
    pub(super) escrowed_key: Option<WrappedKey>,
}

fn fault(name: &str, why: impl std::fmt::Display) -> Error {
    Error::setup(format!("{}: {why}", name.escape_debug()))
}

impl Bundle {
    pub fn open(path: &Path) -> Result<Self> {
        let archive = Archive::open(path)?;
        if export::is_export(&archive) {
            return Err(Error::invalid("that is an export, which is already decrypted; unzip it"));
        }
        Self::read(archive)
    }

    fn read(mut archive: Archive) -> Result<Self> {
        let names = archive.names().during("read the bundle's list of files")?;
        let is_release = names.into_iter().any(|name| name == Custody::ESCROWED_KEY);
        let mut manifests = BTreeMap::new();
        let mut read = |name: String| {
            let bytes = archive.read(&name, MAX_MANIFEST_SIZE).map_err(|why| fault(&name, why))?;
            manifests.insert(name, Digest::of(Algorithm::Sha256, &bytes).hex().to_owned());
            Ok::<_, Error>(bytes)
        };

        let top = read(MANIFEST.to_owned())?;
        let IncidentManifest { incident_id, streams, omitted_streams } =
            json::parse(&top).map_err(|why| fault(MANIFEST, why))?;
        let folders: Vec<_> = match streams {
            Some(listed) => {
                listed.iter().map(|stream| format!("streams/{}/", stream.stream_id)).collect()
            }
            None => vec![String::new()],
        };
        if folders.iter().collect::<BTreeSet<_>>().len() < folders.len() {
            return Err(fault(MANIFEST, "it lists a stream twice"));
        }
        let mut streams = Vec::new();
        for folder in folders {
            let name = format!("{folder}{MANIFEST}");
            let manifest = StreamManifest::parse(&read(name.clone())?, &incident_id)
                .map_err(|why| fault(&name, why))?;
            streams.push((folder, manifest));
        }
        let escrowed_key =
            is_release.then(|| read(Custody::ESCROWED_KEY.to_owned())).transpose()?;
        let escrowed_key = escrowed_key
            .map(|it| json::parse(&it))
            .transpose()
            .map_err(|why| fault(Custody::ESCROWED_KEY, why))?;
        Ok(Self {
            archive,
            incident_id,
            incident: json::parse(&top).unwrap_or_default(),
            manifests,
            streams,
            omitted: omitted_streams.len(),
            escrowed_key,
        })
    }

    /// Checks every chunk against its manifest, and that the bundle holds nothing else.
    pub fn verify(&mut self, reporter: &Reporter) -> Result<Vec<StreamReport>> {
        reporter.begin("checking", self.total_size());
        let mut expected: BTreeSet<_> =
            self.manifests.keys().cloned().chain([Custody::FILE.to_owned()]).collect();
        for (folder, stream) in &self.streams {
            for entry in &stream.chunks {
                let name = stream.path_of(folder, entry);
                reporter.advance(
                    self.archive.chunk(&name, entry).map_err(|why| fault(&name, why))?.len(),
                );
                expected.insert(name);
            }
        }
        for name in self.archive.names().during("read the bundle's list of files")? {
            if !name.ends_with('/') && !expected.remove(&name) {
                return Err(fault(&name, "no manifest lists it, or it is there twice"));
            }
        }
        Ok(self.streams.iter().map(|(_, stream)| stream.report()).collect())
    }

    /// Writes one decrypted file per stream. With `keep_going`, a bad chunk is reported and
    /// skipped.
    pub fn decrypt(
        &mut self,
        keys: &[MediaKey],
        folder: &Path,
        keep_going: bool,
        reporter: &Reporter,
    ) -> Result<Vec<StreamReport>> {
        reporter.begin("decrypting", self.total_size());

        let mut reports = Vec::new();
        for (inner, stream) in &self.streams {
            let mut report = stream.report();
            let mut stream_file = StreamFile::new(folder, stream.media_type, &stream.stream_id)?;
            for entry in &stream.chunks {
                let name = stream.path_of(inner, entry);
                let plaintext = match self
                    .archive
                    .chunk(&name, entry)
                    .and_then(|sealed| stream.binding(entry).open(keys, &sealed))
                {
                    Ok(plaintext) => plaintext,
                    Err(why) if keep_going => {
                        reporter.note(fault(&name, why));
                        report.unreadable += 1;
                        continue;
                    }
                    Err(why) => return Err(fault(&name, why)),
                };
                stream_file.append(&plaintext)?;
                reporter.advance(entry.byte_size as usize);
            }
            report.file = stream_file.keep()?;
            reports.push(report);
        }
        Ok(reports)
    }

    /// Whether this bundle lists every chunk that `earlier` lists.
    pub fn includes(&self, earlier: &Self) -> bool {
        self.chunk_hashes().is_superset(&earlier.chunk_hashes())
    }

    fn chunk_hashes(&self) -> BTreeSet<&str> {
        let chunks = self.streams.iter().flat_map(|(_, stream)| &stream.chunks);
        chunks.map(|entry| &*entry.sha256_hex).collect()
    }

    fn total_size(&self) -> u64 {
        let chunks = self.streams.iter().flat_map(|(_, stream)| &stream.chunks);
        chunks.fold(0, |total, entry| total.saturating_add(entry.byte_size))
    }
}
