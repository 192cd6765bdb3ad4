//! Reads SBOMs and vulnerability reports as streams, keeping only what a page shows.
//!
//! The format is recognized by its fields, because tools attach the same file under many media types. The
//! document may be wrapped in an in-toto statement, and the statement in a DSSE envelope.

mod sbom;
mod streams;
mod vulnerabilities;

use std::fmt;
use std::io::{BufRead, BufReader, Read};

use base64::engine::general_purpose::STANDARD;
use base64::read::DecoderReader;
use serde::Deserializer;
use serde::de::{DeserializeSeed, IgnoredAny, MapAccess, Visitor};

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

/// How an attestation holds its document.
#[derive(PartialEq)]
pub enum Wrapping {
    /// An in-toto statement.
    Statement,
    /// A statement in a DSSE envelope, which may be in a Sigstore bundle.
    Envelope,
}

impl Wrapping {
    pub fn of(media_type: &str) -> Option<Self> {
        match media_type.contains("dsse") || media_type.contains("sigstore.bundle") {
            true => Some(Self::Envelope),
            false => media_type.contains("in-toto").then_some(Self::Statement),
        }
    }
}

/// The parser's state. The parser keeps only one list, however many the file has and however deeply they nest.
#[derive(Default)]
struct Fields {
    /// The format that a version field has named.
    declared: Option<Declared>,
    /// The first list, and the format that the file must declare for that list to count.
    list: Option<(Option<Declared>, Document)>,
}

/// The formats that have a version field, and may leave out their list.
#[derive(Clone, Copy, PartialEq)]
enum Declared {
    Spdx,
    CycloneDx,
    Trivy,
}

impl Document {
    /// Returns `None` for another format, for damaged JSON, and if reading fails.
    pub fn read(media_type: &str, content: impl Read) -> Option<Self> {
        let content = BufReader::new(content);
        match Wrapping::of(media_type) == Some(Wrapping::Envelope) {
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
        let mut json =
            serde_json::Deserializer::from_reader(BufReader::new(ShortTokens::new(content)));
        let mut fields = Fields::default();
        fields.deserialize(&mut json).and_then(|()| json.end()).ok()?;
        fields.into_document()
    }
}

impl Fields {
    fn into_document(self) -> Option<Document> {
        Some(match (self.list, self.declared) {
            (Some((needs, document)), declared) if needs.is_none() || needs == declared => document,
            (None, Some(Declared::Spdx)) => spdx(Each::default()),
            (None, Some(Declared::CycloneDx)) => cyclonedx(Each::default()),
            (None, Some(Declared::Trivy)) => trivy(Each::default()),
            _ => return None,
        })
    }
}

fn spdx(packages: Each<Packages<SpdxPackage>>) -> Document {
    Document::Sbom(packages.0.into_sbom("SPDX"))
}

fn cyclonedx(components: Each<Components>) -> Document {
    Document::Sbom(components.0.into_sbom())
}

fn syft(packages: Each<Packages<SyftPackage>>) -> Document {
    Document::Sbom(packages.0.into_sbom("Syft"))
}

fn trivy(results: Each<TrivyResults>) -> Document {
    Document::Report(results.0.into_report())
}

fn grype(matches: Each<GrypeMatches>) -> Document {
    Document::Report(matches.0.into_report())
}

impl<'de> DeserializeSeed<'de> for &mut Fields {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        deserializer.deserialize_map(self)
    }
}

impl<'de> Visitor<'de> for &mut Fields {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<M: MapAccess<'de>>(self, mut map: M) -> Result<(), M::Error> {
        use Declared::{CycloneDx, Spdx, Trivy};
        while let Some(name) = map.next_key::<Short>()? {
            match (&*name, &self.list) {
                // An in-toto statement has the document in `predicate`, or for cosign's `vuln` type in
                // `predicate.scanner.result`.
                ("predicate" | "scanner" | "result", None) => map.next_value_seed(&mut *self)?,
                ("packages", None) => self.list = Some((Some(Spdx), spdx(map.next_value()?))),
                ("components", None) => {
                    self.list = Some((Some(CycloneDx), cyclonedx(map.next_value()?)))
                }
                ("Results", None) => self.list = Some((Some(Trivy), trivy(map.next_value()?))),
                ("artifacts", None) => self.list = Some((None, syft(map.next_value()?))),
                ("matches", None) => self.list = Some((None, grype(map.next_value()?))),
                (other, _) => {
                    map.next_value::<IgnoredAny>()?;
                    self.declared = self.declared.or(match other {
                        "spdxVersion" => Some(Spdx),
                        "bomFormat" => Some(CycloneDx),
                        "SchemaVersion" => Some(Trivy),
                        _ => None,
                    });
                }
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests;
