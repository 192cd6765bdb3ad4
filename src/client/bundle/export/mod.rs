//! Verifies an export: a ZIP archive of decrypted media, with the bundle and the keys that the media
//! comes from. `docs/safety/export.md` specifies the format.
//!
//! Only the bundle is signed. So the media files, and their names, are derived again from the bundle
//! and compared.

mod findings;
mod local_time;
mod media;

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use serde::Deserialize;
use serde::de::DeserializeOwned;

pub use self::findings::Findings;
use self::findings::{FileFindings, StreamFindings};
use self::local_time::LocalTime;
use self::media::Source;
use super::archive::Archive;
use super::{Bundle, KeySet, MANIFEST, fault};
use crate::client::{MediaKey, Reporter};
use crate::error::{During, Result};
use crate::types::{Timestamp, json};

const FORMAT: &str = "purser-export-v1";
const PROOF_FOLDER: &str = "proof/";
const DESCRIPTION: &str = "proof/export.json";
const BUNDLE: &str = "proof/bundle.zip";
const SERVER_KEYS: &str = "proof/jwks.json";
const REPORT: &str = "report.html";
const MISSING: &str = "it is missing from the export";
const MAX_JSON_SIZE: u64 = 1 << 20;
/// Every key may be tried on every chunk. An incident normally has one key.
const MAX_MEDIA_KEYS: usize = 100;

#[derive(Deserialize)]
struct Description {
    format: String,
    utc_offset_minutes: Option<i64>,
}

pub struct Export {
    archive: Archive,
    pub bundle: Bundle,
    media_keys: Vec<MediaKey>,
    local_time: LocalTime,
}

fn read_json<T: DeserializeOwned>(archive: &mut Archive, name: &str) -> Result<T> {
    let value = archive.read(name, MAX_JSON_SIZE).and_then(|bytes| json::parse(&bytes));
    value.map_err(|why| fault(name, why.to_string().escape_debug()))
}

fn media_key_names() -> impl Iterator<Item = String> {
    (1..=MAX_MEDIA_KEYS).map(|number| format!("proof/media-key-{number}.json"))
}

/// An archive with a manifest is a plain bundle, whatever else it contains.
pub(super) fn is_export(archive: &Archive) -> bool {
    archive.contains(DESCRIPTION) && !archive.contains(MANIFEST)
}

impl Export {
    /// Returns `None` if the archive is not an export.
    pub fn open(path: &Path) -> Result<Option<Self>> {
        let mut archive = Archive::open(path)?;
        if !is_export(&archive) {
            return Ok(None);
        }
        archive.check_unambiguous().during("accept the export's ZIP structure")?;
        let Description { format, utc_offset_minutes } = read_json(&mut archive, DESCRIPTION)?;
        if format != FORMAT {
            return Err(fault(DESCRIPTION, "this version of purser does not know its format"));
        }
        let local_time = utc_offset_minutes
            .and_then(LocalTime::new)
            .ok_or_else(|| fault(DESCRIPTION, "utc_offset_minutes is not a time zone's offset"))?;

        let names: Vec<_> = media_key_names().take_while(|name| archive.contains(name)).collect();
        let media_keys =
            names.iter().map(|name| read_json(&mut archive, name)).collect::<Result<_>>()?;
        let bundle = Bundle::read(archive.nested(BUNDLE).during(format!("read {BUNDLE}"))?)?;
        Ok(Some(Self { archive, bundle, media_keys, local_time }))
    }

    /// Returns the server's keys according to the export itself, which a forger could replace.
    pub fn enclosed_keys(&mut self) -> Result<KeySet> {
        Ok(KeySet::untrusted(read_json(&mut self.archive, SERVER_KEYS)?))
    }

    /// Checks the bundle's chunks, that each media file is what those chunks give, and that the
    /// export holds nothing else. The caller must check the bundle's signature.
    pub fn verify(&mut self, signed_at: Timestamp, reporter: &Reporter) -> Result<Findings> {
        self.bundle.verify(reporter)?;
        let streams = self.verify_media(reporter)?;
        let media: Vec<_> = streams.iter().flat_map(|it| &it.file).map(|it| &it.name).collect();
        if media.is_empty() {
            return Err(fault(BUNDLE, "none of its chunks decrypts with the export's keys"));
        }
        self.check_names(media)?;
        Ok(Findings {
            local_time: self.local_time,
            incident: self.bundle.incident,
            signed_at,
            streams,
            omitted: self.bundle.omitted,
            bundle: FileFindings::of(&mut self.archive, BUNDLE)?,
        })
    }

    fn verify_media(&mut self, reporter: &Reporter) -> Result<Vec<StreamFindings>> {
        // Each stream is decrypted twice.
        reporter.begin("comparing", self.bundle.total_size().saturating_mul(2));
        let date = self.local_time.for_file_name(self.start()?);
        let Bundle { archive: chunks, streams, .. } = &mut self.bundle;
        let (mut counts, mut findings) = (BTreeMap::new(), Vec::new());
        for (folder, stream) in &*streams {
            let stem = match counts.entry(stream.media_type).and_modify(|it| *it += 1).or_insert(1)
            {
                1 => format!("{date}_{}", stream.media_type),
                number => format!("{date}_{}_{number}", stream.media_type),
            };
            let keys = &self.media_keys;
            let mut source = Source { chunks, folder, stream, keys, reporter };
            let plan = source.plan()?;
            let name = plan.extension.map(|extension| format!("{stem}.{extension}"));
            if let Some(name) = &name {
                let file = self.archive.reader(name).map_err(|_| fault(name, MISSING))?;
                if !source.matches(&plan, file)? {
                    return Err(fault(
                        name,
                        "it was altered: it is not what the signed chunks give",
                    ));
                }
            }
            let file = name.map(|name| FileFindings::of(&mut self.archive, &name)).transpose()?;
            findings.push(StreamFindings::new(stream, &plan, file));
        }
        Ok(findings)
    }

    /// Returns the device's start time, or else the earliest time in a stream's first chunk.
    fn start(&self) -> Result<Timestamp> {
        let streams = self.bundle.streams.iter();
        let earliest = streams.filter_map(|(_, stream)| stream.chunks.first()?.started_at).min();
        let start = self.bundle.incident.started_at.or(earliest);
        start.ok_or_else(|| fault(BUNDLE, "it does not say when the recording started"))
    }

    fn check_names(&self, media: Vec<&String>) -> Result<()> {
        let mut expected: BTreeSet<_> = ([DESCRIPTION, BUNDLE, SERVER_KEYS, REPORT]
            .map(String::from))
        .into_iter()
        .chain(media_key_names().take(self.media_keys.len()))
        .chain(media.into_iter().cloned())
        .collect();
        for name in self.archive.names().during("read the export's list of files")? {
            if name != PROOF_FOLDER && !expected.remove(&name) {
                return Err(fault(&name, "it does not belong in this export"));
            }
        }
        expected.first().map_or(Ok(()), |name| Err(fault(name, MISSING)))
    }
}
