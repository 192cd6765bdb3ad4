//! Chooses the SBOM and the vulnerability report that an image's page shows, and pages through their rows.

use std::collections::BTreeMap;

use super::humanize;
use crate::error::Result;
use crate::http::pipeline::Web;
use crate::policy::{Permit, can};
use crate::protocol::oci::documents::{Document, Finding, Package, Report, Sbom, Severity};
use crate::protocol::oci::outline::{Kind, Outline};
use crate::services::registry::{Attachment, AttachmentKind, File, MAX_DOCUMENT_SIZE, Unreadable};
use crate::types::{Cursor, Listing, PageRequest, SearchText};

/// How many attachments one page reads, newest first, to find an SBOM and a report.
const MAX_READS: usize = 6;
/// An image's page shows this many of the worst findings. The report's own page has the rest.
const TOP_FINDINGS: usize = 10;

#[derive(Default)]
pub struct Documents {
    pub packages: Option<Packages>,
    pub findings: Option<Findings>,
    /// A sentence for each SBOM or report that could not be read.
    pub problems: Vec<String>,
}

pub struct Packages {
    pub format: &'static str,
    pub rows: Listing<Package>,
    pub omitted: usize,
    /// `None` on the SBOM's own page.
    pub source: Option<Attachment>,
}

pub struct Findings {
    pub scanner: &'static str,
    pub counts: BTreeMap<Severity, usize>,
    pub rows: Listing<Finding>,
    pub omitted: usize,
    /// `None` on the report's own page.
    pub source: Option<Attachment>,
}

impl Documents {
    pub async fn attached(
        web: &Web,
        permit: &Permit<can::Pull>,
        attachments: &[Attachment],
        search: &SearchText,
        request: &PageRequest,
    ) -> Result<Self> {
        // An attachment of no declared kind may still be a report, but the declared ones come first.
        let is_declared = |it: &&Attachment| {
            matches!(it.kind, AttachmentKind::Sbom | AttachmentKind::VulnerabilityReport)
        };
        let undeclared = attachments
            .iter()
            .filter(|it| matches!(it.kind, AttachmentKind::Other | AttachmentKind::Attestation));
        let candidates: Vec<_> = attachments.iter().filter(is_declared).chain(undeclared).collect();
        let (mut found, mut reads) = (Self::default(), 0..MAX_READS);
        for attachment in candidates {
            let is_needed = match attachment.kind {
                AttachmentKind::Sbom => found.packages.is_none(),
                _ => found.findings.is_none(),
            };
            let Some(file) =
                attachment.file.as_ref().filter(|_| is_needed && reads.next().is_some())
            else {
                continue;
            };
            let source = Some(attachment.clone());
            match web.registry.document(permit, file).await?.as_deref() {
                Ok(Document::Sbom(sbom)) => drop(
                    found
                        .packages
                        .get_or_insert_with(|| Packages::of(sbom, source, search, request)),
                ),
                Ok(Document::Report(report)) => {
                    let top = PageRequest { limit: TOP_FINDINGS, cursor: Cursor::default() };
                    found.findings.get_or_insert_with(|| {
                        Findings::of(report, source, &SearchText::default(), &top)
                    });
                }
                Err(why) if is_declared(&attachment) => {
                    found.problems.push(problem(attachment.kind.title(), file, *why))
                }
                Err(_) => {}
            }
        }
        Ok(found)
    }

    /// Returns the file with the digest `wanted`, or else the artifact's first, and its kind.
    pub fn chosen_file(outline: &Outline, wanted: &str) -> (Option<File>, Kind) {
        let layer =
            outline.layers.iter().find(|it| *it.digest == *wanted).or(outline.layers.first());
        (layer.map(|it| File::of(outline, it)), layer.map_or(Kind::Other, |it| outline.kind_of(it)))
    }

    /// Reads one file, for its attachment's own page.
    pub async fn of_file(
        web: &Web,
        permit: &Permit<can::Pull>,
        file: Option<&File>,
        kind: Kind,
        search: &SearchText,
        request: &PageRequest,
    ) -> Result<Self> {
        let mut found = Self::default();
        let Some(file) = file.filter(|_| kind != Kind::Signature) else { return Ok(found) };
        match web.registry.document(permit, file).await?.as_deref() {
            Ok(Document::Sbom(sbom)) => {
                found.packages = Some(Packages::of(sbom, None, search, request))
            }
            Ok(Document::Report(report)) => {
                found.findings = Some(Findings::of(report, None, search, request))
            }
            Err(why) if matches!(kind, Kind::Sbom | Kind::VulnerabilityReport) => {
                found.problems.push(problem(kind.title(), file, *why))
            }
            Err(_) => {}
        }
        Ok(found)
    }
}

impl Packages {
    fn of(
        sbom: &Sbom,
        source: Option<Attachment>,
        search: &SearchText,
        request: &PageRequest,
    ) -> Self {
        let is_match = |it: &&Package| {
            [&*it.name, &it.version, &it.ecosystem, &it.license].iter().any(|it| search.is_in(it))
        };
        let rows = request.slice(sbom.packages.iter().filter(is_match));
        Self { format: sbom.format, rows, omitted: sbom.packages.omitted(), source }
    }
}

impl Findings {
    pub fn count(&self, severity: &Severity) -> usize {
        self.counts.get(severity).copied().unwrap_or(0)
    }

    fn of(
        report: &Report,
        source: Option<Attachment>,
        search: &SearchText,
        request: &PageRequest,
    ) -> Self {
        let is_match = |it: &&Finding| {
            [&*it.id, &it.package, it.severity.name()].iter().any(|it| search.is_in(it))
        };
        Self {
            scanner: report.scanner,
            counts: report.counts.clone(),
            rows: request.slice(report.findings.iter().filter(is_match)),
            omitted: report.counts.values().sum::<usize>() - report.findings.len(),
            source,
        }
    }
}

fn problem(kind: &str, file: &File, why: Unreadable) -> String {
    let why = match why {
        Unreadable::TooLarge => {
            format!("it is larger than {}", humanize::size(MAX_DOCUMENT_SIZE.cast_signed()))
        }
        Unreadable::UnknownFormat => {
            "it is damaged, or is not the JSON of SPDX 2, CycloneDX, Syft, Trivy or Grype"
                .to_owned()
        }
        Unreadable::Unavailable => "its file is not available just now".to_owned(),
    };
    format!("{kind} ({}) cannot be shown, because {why}.", humanize::size(file.size.cast_signed()))
}
