//! What verifying an export established. The export's report is not signed, so these are the facts
//! to compare it with.

use std::fmt;
use std::io::{self, BufRead, BufReader};

use super::REPORT;
use super::local_time::LocalTime;
use super::media::Plan;
use crate::client::bundle::archive::Archive;
use crate::client::bundle::fault;
use crate::client::bundle::manifest::{IncidentFacts, StreamManifest, StreamReport, list_ranges};
use crate::error::Result;
use crate::types::{Algorithm, Hasher, Timestamp, counted};

pub struct Findings {
    pub(super) local_time: LocalTime,
    pub(super) incident: IncidentFacts,
    pub(super) signed_at: Timestamp,
    pub(super) streams: Vec<StreamFindings>,
    pub(super) omitted: usize,
    pub(super) bundle: FileFindings,
}

pub(super) struct StreamFindings {
    summary: StreamReport,
    pub file: Option<FileFindings>,
    times: [(&'static str, Option<Timestamp>); 4],
    unreadable: Vec<u32>,
    skipped: u64,
}

pub(super) struct FileFindings {
    pub name: String,
    size: u64,
    sha256: String,
}

impl StreamFindings {
    pub fn new(stream: &StreamManifest, plan: &Plan, file: Option<FileFindings>) -> Self {
        let chunks = &stream.chunks;
        let received = || chunks.iter().filter_map(|chunk| chunk.received_at);
        let mut summary = stream.report();
        summary.unreadable = plan.unreadable.len();
        Self {
            summary,
            file,
            times: [
                (
                    "the device says the first chunk began",
                    chunks.first().and_then(|it| it.started_at),
                ),
                ("the device says the last chunk ended", chunks.last().and_then(|it| it.ended_at)),
                ("the server received the first chunk", received().min()),
                ("the server received the last chunk", received().max()),
            ],
            unreadable: plan.unreadable.clone(),
            skipped: plan.remuxed.as_ref().map_or(0, |remuxed| remuxed.skipped),
        }
    }
}

impl FileFindings {
    pub fn of(archive: &mut Archive, name: &str) -> Result<Self> {
        let file = archive.reader(name).map_err(|why| fault(name, why))?;
        let hasher = hash(BufReader::new(file)).map_err(|why| fault(name, why))?;
        let size = hasher.length();
        Ok(Self { name: name.to_owned(), size, sha256: hasher.finish().hex().to_owned() })
    }
}

fn hash(mut file: impl BufRead) -> io::Result<Hasher> {
    let mut hasher = Hasher::new(Algorithm::Sha256);
    while let bytes @ [_, ..] = file.fill_buf()? {
        hasher.update(bytes);
        let count = bytes.len();
        file.consume(count);
    }
    Ok(hasher)
}

impl fmt::Display for FileFindings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}, SHA-256 {}", self.name, counted(self.size, "byte"), self.sha256)
    }
}

impl Findings {
    fn write_times(
        &self,
        f: &mut fmt::Formatter<'_>,
        indent: &str,
        times: &[(&str, Option<Timestamp>)],
    ) -> fmt::Result {
        let mut known = times.iter().filter_map(|&(what, time)| Some((what, time?)));
        known.try_for_each(|(what, at)| {
            writeln!(f, "{indent}{what}: {}", self.local_time.format(at))
        })
    }

    fn write_stream(&self, f: &mut fmt::Formatter<'_>, stream: &StreamFindings) -> fmt::Result {
        writeln!(f, "{}", stream.summary)?;
        stream.file.iter().try_for_each(|file| writeln!(f, "  {file}"))?;
        self.write_times(f, "  ", &stream.times)?;
        if !stream.unreadable.is_empty() {
            let runs = stream.unreadable.chunk_by(|a, b| a + 1 == *b);
            let chunks = list_ranges(runs.filter_map(|run| Some(*run.first()?..=*run.last()?)));
            writeln!(
                f,
                "  UNREADABLE chunks {chunks}: they are damaged, or the export lacks their key"
            )?;
        }
        if stream.skipped > 0 {
            let bytes = counted(stream.skipped, "byte");
            writeln!(f, "  the file leaves out {bytes} next to a gap or at the end")?;
        }
        Ok(())
    }
}

impl fmt::Display for Findings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let IncidentFacts { started_at, created_at, closed_at, practice } = self.incident;
        if practice == Some(true) {
            writeln!(f, "PRACTICE: the device marked this incident as a practice alert")?;
        }
        let times = [
            ("the device says it started", started_at),
            ("the server first heard of it", created_at),
            ("the server closed it", closed_at),
            ("the server signed it", Some(self.signed_at)),
        ];
        self.write_times(f, "", &times)?;
        self.streams.iter().try_for_each(|stream| self.write_stream(f, stream))?;
        if self.omitted > 0 {
            writeln!(f, "NOT INCLUDED: {}", counted(self.omitted, "unfinished stream"))?;
        }
        writeln!(f, "{}", self.bundle)?;
        write!(f, "NOT CHECKED: {REPORT} is not signed; compare it with the lines above")
    }
}
