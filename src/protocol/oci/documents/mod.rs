//! Reads SBOMs and vulnerability reports as streams, keeping only what a page shows.
//!
//! The format is recognized by its fields, because tools attach the same file under many media types. The
//! document may be wrapped in an in-toto statement, and the statement in a DSSE envelope.

mod sbom;
mod streams;
mod vulnerabilities;

use std::io::{BufRead, BufReader, Read};

use base64::engine::general_purpose::STANDARD;
use base64::read::DecoderReader;
use serde::Deserialize;

use self::sbom::{Components, Packages, SpdxPackage, SyftPackage};
pub use self::sbom::{Package, Sbom};
use self::streams::{ShortTokens, payload_of};
pub use self::vulnerabilities::{Finding, Report, Severity};
use self::vulnerabilities::{GrypeMatches, TrivyResults};
use super::bounded::{Each, Short};

/// How many packages or findings of one document are kept.
pub const MAX_ROWS: usize = 20_000;

pub enum Document {
    Sbom(Sbom),
    Report(Report),
}

/// The top-level fields of every format that is understood.
#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Fields {
    spdx_version: Option<Short>,
    packages: Each<Packages<SpdxPackage>>,
    bom_format: Option<Short>,
    components: Each<Components>,
    artifacts: Option<Each<Packages<SyftPackage>>>,
    #[serde(rename = "SchemaVersion")]
    trivy_schema: Option<u32>,
    #[serde(rename = "Results")]
    results: Each<TrivyResults>,
    matches: Option<Each<GrypeMatches>>,
    /// An in-toto statement has the document here. Cosign's `vuln` predicate has it in `scanner.result`.
    #[serde(alias = "scanner", alias = "result")]
    predicate: Option<Box<Fields>>,
}

impl Document {
    /// Returns `None` for another format, for damaged JSON, and if reading fails.
    pub fn read(media_type: &str, content: impl Read) -> Option<Self> {
        let content = BufReader::new(content);
        match media_type.contains("dsse") || media_type.contains("sigstore.bundle") {
            true => Self::from_json(BufReader::new(DecoderReader::new(
                payload_of(content).ok()?,
                &STANDARD,
            ))),
            false => Self::from_json(content),
        }
    }

    /// The approximate number of bytes in memory.
    pub fn weight(&self) -> usize {
        match self {
            Self::Sbom(sbom) => sbom.packages.iter().map(Package::weight).sum(),
            Self::Report(report) => report.findings.iter().map(Finding::weight).sum(),
        }
    }

    fn from_json(mut content: impl BufRead) -> Option<Self> {
        if content.fill_buf().ok()?.starts_with("\u{feff}".as_bytes()) {
            content.consume(3);
        }
        serde_json::from_reader::<_, Fields>(BufReader::new(ShortTokens::new(content)))
            .ok()?
            .into_document()
    }
}

impl Fields {
    fn into_document(self) -> Option<Document> {
        Some(match self {
            Self { predicate: Some(inner), .. } => inner.into_document()?,
            Self { spdx_version: Some(_), packages, .. } => {
                Document::Sbom(packages.0.into_sbom("SPDX"))
            }
            Self { bom_format: Some(_), components, .. } => {
                Document::Sbom(components.0.into_sbom())
            }
            Self { artifacts: Some(packages), .. } => Document::Sbom(packages.0.into_sbom("Syft")),
            Self { matches: Some(matches), .. } => Document::Report(matches.0.into_report()),
            Self { trivy_schema: Some(_), results, .. } => {
                Document::Report(results.0.into_report())
            }
            _ => return None,
        })
    }
}

#[cfg(test)]
mod tests;
