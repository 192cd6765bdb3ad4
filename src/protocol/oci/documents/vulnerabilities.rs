//! The findings of a vulnerability report in Trivy's or Grype's JSON.

use std::collections::{BTreeMap, BinaryHeap};

use serde::Deserialize;

use super::MAX_ROWS;
use crate::protocol::oci::bounded::{Accumulate, Each, First, Short};
use crate::types::text_enum;

text_enum! {
    /// The most severe sorts first.
    Severity {
        Critical = "critical",
        High = "high",
        Medium = "medium",
        Low = "low",
        Negligible = "negligible",
        Unknown = "unknown",
    }
}

pub struct Report {
    pub scanner: &'static str,
    /// Counts every finding, including those that were not kept.
    pub counts: BTreeMap<Severity, usize>,
    /// The most severe findings, in order.
    pub findings: Vec<Finding>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Finding {
    pub severity: Severity,
    pub id: Short<64>,
    pub package: Short,
    pub version: Short,
    /// Empty if the report names no fixed version.
    pub fixed_in: Short,
}

impl Finding {
    pub(super) fn weight(&self) -> usize {
        160 + self.package.len() + self.version.len() + self.fixed_in.len()
    }
}

#[derive(Default)]
struct Findings {
    counts: BTreeMap<Severity, usize>,
    /// The least severe is on top, ready to be dropped.
    kept: BinaryHeap<Finding>,
}

impl Findings {
    fn count_and_keep(&mut self, finding: Finding) {
        *self.counts.entry(finding.severity).or_default() += 1;
        self.keep(finding);
    }

    fn keep(&mut self, finding: Finding) {
        self.kept.push(finding);
        if self.kept.len() > MAX_ROWS {
            self.kept.pop();
        }
    }

    fn into_report(self, scanner: &'static str) -> Report {
        Report { scanner, counts: self.counts, findings: self.kept.into_sorted_vec() }
    }
}

fn severity(text: &str) -> Severity {
    text.parse().unwrap_or(Severity::Unknown)
}

#[derive(Default)]
pub struct TrivyResults(Findings);

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
pub struct TrivyResult {
    vulnerabilities: Each<TrivyVulnerabilities>,
}

#[derive(Default)]
struct TrivyVulnerabilities(Findings);

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
struct TrivyVulnerability {
    #[serde(rename = "VulnerabilityID")]
    id: Short<64>,
    pkg_name: Short,
    installed_version: Short,
    fixed_version: Short,
    severity: Short,
}

impl Accumulate for TrivyVulnerabilities {
    type Item = TrivyVulnerability;

    fn add(&mut self, it: TrivyVulnerability) {
        self.0.count_and_keep(Finding {
            severity: severity(&it.severity),
            id: it.id,
            package: it.pkg_name,
            version: it.installed_version,
            fixed_in: it.fixed_version,
        });
    }
}

impl Accumulate for TrivyResults {
    type Item = TrivyResult;

    fn add(&mut self, result: TrivyResult) {
        let Each(TrivyVulnerabilities(Findings { counts, kept })) = result.vulnerabilities;
        for (severity, count) in counts {
            *self.0.counts.entry(severity).or_default() += count;
        }
        kept.into_iter().for_each(|finding| self.0.keep(finding));
    }
}

impl TrivyResults {
    pub fn into_report(self) -> Report {
        self.0.into_report("Trivy")
    }
}

#[derive(Default)]
pub struct GrypeMatches(Findings);

#[derive(Deserialize)]
pub struct GrypeMatch {
    vulnerability: GrypeVulnerability,
    #[serde(default)]
    artifact: GrypeArtifact,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct GrypeVulnerability {
    id: Short<64>,
    severity: Short,
    fix: GrypeFix,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct GrypeFix {
    versions: First<Short, 1>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct GrypeArtifact {
    name: Short,
    version: Short,
}

impl Accumulate for GrypeMatches {
    type Item = GrypeMatch;

    fn add(&mut self, GrypeMatch { vulnerability, artifact }: GrypeMatch) {
        self.0.count_and_keep(Finding {
            severity: severity(&vulnerability.severity),
            id: vulnerability.id,
            package: artifact.name,
            version: artifact.version,
            fixed_in: vulnerability.fix.versions.first().cloned().unwrap_or_default(),
        });
    }
}

impl GrypeMatches {
    pub fn into_report(self) -> Report {
        self.0.into_report("Grype")
    }
}
