//! Reading a bundle. Nothing in it is believed until it is checked, least of all a file's name.

mod custody;
mod manifest;

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io::{BufReader, Read};
use std::path::{Path, PathBuf};

use zip::ZipArchive;

pub use self::custody::KeySet;
pub use self::manifest::StreamReport;
use self::manifest::{ChunkEntry, Identifier, IncidentManifest, StreamManifest};
use super::crypto::{Binding, OVERHEAD};
use super::{MediaKey, Reporter};
use crate::error::{During, Error, Result};
use crate::files::{self, Draft};
use crate::types::{Algorithm, Custody, Digest, Invalid, json};

const MANIFEST: &str = "manifest.json";
/// Enough for a stream with every index in use.
const MAX_MANIFEST_SIZE: u64 = 400 << 20;
const MAX_CHUNK_SIZE: u64 = (2 << 30) + OVERHEAD as u64;

pub struct Bundle {
    archive: Archive,
    pub incident_id: Identifier,
    /// The hash of each manifest that was read, by its path.
    manifests: BTreeMap<String, String>,
    /// Each with its folder.
    streams: Vec<(String, StreamManifest)>,
    /// How many unfinished streams the incident has that the bundle does not.
    pub omitted: usize,
}

struct Archive(ZipArchive<BufReader<File>>);

impl Archive {
    fn read(&mut self, name: &str, limit: u64) -> Result<Vec<u8>, Invalid> {
        let entry = self
            .0
            .by_name(name)
            .map_err(|_| Invalid::new("it is not in the bundle, or cannot be read"))?;
        let mut bytes = Vec::new();
        match entry.take(limit + 1).read_to_end(&mut bytes) {
            Ok(length) if length as u64 <= limit => Ok(bytes),
            Ok(_) => Err(Invalid::new("it is longer than it should be")),
            Err(_) => Err(Invalid::new("it was altered or cut: its checksum in the ZIP is wrong")),
        }
    }

    fn chunk(&mut self, name: &str, entry: &ChunkEntry) -> Result<Vec<u8>, Invalid> {
        let bytes = self.read(name, entry.byte_size.min(MAX_CHUNK_SIZE))?;
        if (bytes.len() as u64) < entry.byte_size {
            return Err(Invalid::new(format!(
                "it was cut: it has {} of {} bytes",
                bytes.len(),
                entry.byte_size
            )));
        }
        if *Digest::of(Algorithm::Sha256, &bytes).hex() != *entry.sha256_hex {
            return Err(Invalid::new("it was altered or swapped: its hash is not the manifest's"));
        }
        Ok(bytes)
    }
}

fn fault(name: &str, why: impl std::fmt::Display) -> Error {
    Error::setup(format!("{}: {why}", name.escape_debug()))
}

impl Bundle {
    pub fn open(path: &Path) -> Result<Self> {
        let attempt = format!("read {} as a ZIP", path.display());
        let mut archive = Archive(
            ZipArchive::new(BufReader::new(File::open(path).during(&attempt)?)).during(attempt)?,
        );
        let mut manifests = BTreeMap::new();
        let mut read = |name: String| {
            let bytes = archive.read(&name, MAX_MANIFEST_SIZE).map_err(|why| fault(&name, why))?;
            manifests.insert(name, Digest::of(Algorithm::Sha256, &bytes).hex().to_owned());
            Ok::<_, Error>(bytes)
        };

        let top = read(MANIFEST.to_owned())?;
        let IncidentManifest { incident_id, streams, omitted_streams } =
            json::parse(&top).map_err(|why| fault(MANIFEST, why))?;
        let folders = match streams {
            Some(listed) => {
                listed.iter().map(|stream| format!("streams/{}/", stream.stream_id)).collect()
            }
            None => vec![String::new()],
        };
        let mut streams = Vec::new();
        for folder in folders {
            let name = format!("{folder}{MANIFEST}");
            let manifest = StreamManifest::parse(&read(name.clone())?, &incident_id)
                .map_err(|why| fault(&name, why))?;
            streams.push((folder, manifest));
        }
        Ok(Self { archive, incident_id, manifests, streams, omitted: omitted_streams.len() })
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
        for at in 0..self.archive.0.len() {
            let entry =
                self.archive.0.by_index_raw(at).during("read the bundle's list of files")?;
            let name = String::from_utf8_lossy(entry.name_raw());
            if !name.ends_with('/') && !expected.contains(&*name) {
                return Err(fault(&name, "no manifest lists it, so it was added"));
            }
        }
        Ok(self.streams.iter().map(|(_, stream)| stream.report()).collect())
    }

    /// Writes one joined file a stream. With `keep_going`, a bad chunk is noted and left out.
    pub fn decrypt(
        &mut self,
        keys: &[MediaKey],
        folder: &Path,
        keep_going: bool,
        reporter: &Reporter,
    ) -> Result<Vec<StreamReport>> {
        reporter.begin("decrypting", self.total_size());
        let writing = format!("write to {}", folder.display());
        files::create_dir(folder).during(&writing)?;
        let mut reports = Vec::new();
        for (inner, stream) in &self.streams {
            let (mut report, mut output) = (stream.report(), None::<(PathBuf, Draft)>);
            for entry in &stream.chunks {
                let name = stream.path_of(inner, entry);
                let (incident_id, stream_id) = (&*self.incident_id, &*stream.stream_id);
                let binding = Binding {
                    incident_id,
                    stream_id,
                    media_type: stream.media_type,
                    index: entry.chunk_index,
                };
                let plaintext = match self
                    .archive
                    .chunk(&name, entry)
                    .and_then(|sealed| binding.open(keys, &sealed))
                {
                    Ok(plaintext) => plaintext,
                    Err(why) if keep_going => {
                        reporter.note(fault(&name, why));
                        report.unreadable += 1;
                        continue;
                    }
                    Err(why) => return Err(fault(&name, why)),
                };
                let (_, draft) = match &mut output {
                    Some(output) => output,
                    None => {
                        // So that a player will open it, without the original's name having been kept.
                        let extension =
                            infer::get(&plaintext).map_or("bin", |kind| kind.extension());
                        let path =
                            folder.join(format!("{}_{stream_id}.{extension}", stream.media_type));
                        output.insert((path.clone(), Draft::of(&path).during(&writing)?))
                    }
                };
                draft.write_all(&plaintext).during(&writing)?;
                reporter.advance(entry.byte_size as usize);
            }
            if let Some((path, draft)) = output {
                draft.keep().during(&writing)?;
                report.file = Some(path);
            }
            reports.push(report);
        }
        Ok(reports)
    }

    fn total_size(&self) -> u64 {
        let chunks = self.streams.iter().flat_map(|(_, stream)| &stream.chunks);
        chunks.fold(0, |total, entry| total.saturating_add(entry.byte_size))
    }
}
