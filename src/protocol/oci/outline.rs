//! Reads a stored manifest for display, and works out what kind of artifact it says that it is.

use serde::Deserialize;
use serde::de::IgnoredAny;

use super::bounded::{First, Pairs, Short};
use super::config::Platform;
use super::cosign::SIGNATURE_PREDICATE;
use crate::types::{Digest, text_enum};

const MAX_ENTRIES: usize = 256;
const IMAGE_CONFIGS: [&str; 2] =
    ["application/vnd.oci.image.config.v1+json", "application/vnd.docker.container.image.v1+json"];
const BUILD_CACHE_CONFIG: &str = "application/vnd.buildkit.cacheconfig";
/// Where cosign's bundles, cosign's older attestations and BuildKit's attestations name their predicate.
const PREDICATE_ANNOTATIONS: [&str; 3] =
    ["dev.sigstore.bundle.predicateType", "predicateType", "in-toto.io/predicate-type"];

text_enum! {
    Kind as "ArtifactKind" {
        Image = "image",
        HelmChart = "helm_chart",
        Wasm = "wasm",
        BuildCache = "build_cache",
        Signature = "signature",
        Sbom = "sbom",
        VulnerabilityReport = "vulnerability_report",
        Attestation = "attestation",
        Other = "other",
    }
}

impl Kind {
    pub fn title(self) -> &'static str {
        match self {
            Self::Image => "Image",
            Self::HelmChart => "Helm chart",
            Self::Wasm => "WebAssembly module",
            Self::BuildCache => "Build cache",
            Self::Signature => "Signature",
            Self::Sbom => "SBOM",
            Self::VulnerabilityReport => "Vulnerability report",
            Self::Attestation => "Attestation",
            Self::Other => "Artifact",
        }
    }

    /// Whether an artifact of this kind describes another one.
    pub fn is_attachment(self) -> bool {
        matches!(self, Self::Signature | Self::Sbom | Self::VulnerabilityReport | Self::Attestation)
    }

    /// Infers the kind from the words of a media type, a predicate type or a file name.
    fn named_in(text: &str) -> Option<Self> {
        const KEYWORDS: [(Kind, &[&str]); 5] = [
            (Kind::Sbom, &["sbom", "spdx", "cyclonedx", "cdx", "syft"]),
            (
                Kind::VulnerabilityReport,
                &["vuln", "vulns", "vulnerability", "vulnerabilities", "trivy", "grype"],
            ),
            (Kind::Attestation, &["att", "attestation", "toto", "dsse", "provenance"]),
            (Kind::Signature, &["sig", "signature", "sigstore", "simplesigning"]),
            (Kind::Wasm, &["wasm"]),
        ];
        let text = text.to_ascii_lowercase();
        let has = |words: &[&str]| {
            text.split(|c: char| !c.is_alphanumeric()).any(|it| words.contains(&it))
        };
        KEYWORDS.into_iter().find(|(_, words)| has(words)).map(|(kind, _)| kind)
    }
}

#[derive(Clone, Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Outline {
    artifact_type: Short<255>,
    pub config: Option<Entry>,
    pub layers: First<Entry, MAX_ENTRIES>,
    pub manifests: First<Entry, MAX_ENTRIES>,
    pub subject: Option<Entry>,
    pub annotations: Pairs,
}

/// A descriptor.
#[derive(Clone, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Entry {
    #[serde(default)]
    pub media_type: Short<255>,
    pub digest: Digest,
    pub size: u64,
    pub platform: Option<Platform>,
    #[serde(default)]
    pub annotations: Pairs,
}

impl Entry {
    pub fn file_name(&self) -> Option<&str> {
        self.annotations.get("org.opencontainers.image.title")
    }

    /// Whether this is one of the attestations that BuildKit adds to an image's index.
    pub fn is_build_attestation(&self) -> bool {
        self.annotations.get("vnd.docker.reference.type") == Some("attestation-manifest")
    }

    fn is_file_system(&self) -> bool {
        ["application/vnd.oci.image.layer.", "application/vnd.docker.image.rootfs."]
            .iter()
            .any(|it| self.media_type.starts_with(it))
    }
}

impl Outline {
    /// A manifest that does not have the usual shape gives an empty outline, of the kind `Other`.
    pub fn of(manifest: &[u8]) -> Self {
        serde_json::from_slice(manifest).unwrap_or_default()
    }

    pub fn is_index(&self) -> bool {
        !self.manifests.is_empty()
    }

    /// The manifest's `artifactType`, or else its config's media type.
    pub fn artifact_type(&self) -> &str {
        if self.artifact_type.is_empty() { self.config_type() } else { &self.artifact_type }
    }

    pub fn kind(&self) -> Kind {
        let parts = self.config.iter().chain(&*self.layers).chain(&*self.manifests);
        let has_part = |prefix| parts.clone().any(|it: &Entry| it.media_type.starts_with(prefix));
        let has_image_config = IMAGE_CONFIGS.contains(&self.config_type());
        let has_file_system = self.layers.first().is_none_or(Entry::is_file_system);
        match self.layers.first() {
            _ if has_part("application/vnd.cncf.helm.") => Kind::HelmChart,
            _ if has_part(BUILD_CACHE_CONFIG) => Kind::BuildCache,
            _ if self.artifact_type.is_empty()
                && (self.is_index() || has_image_config && has_file_system) =>
            {
                Kind::Image
            }
            Some(layer) => self.kind_of(layer),
            None => Kind::named_in(self.artifact_type()).unwrap_or(Kind::Other),
        }
    }

    /// Returns the kind of one file of an artifact. Cosign keeps all of an image's older attestations in
    /// one manifest, so the files can differ.
    pub fn kind_of(&self, layer: &Entry) -> Kind {
        match self.predicate_type(layer) {
            Some(SIGNATURE_PREDICATE) => Kind::Signature,
            Some(predicate) => Kind::named_in(predicate)
                .filter(|it| matches!(it, Kind::Sbom | Kind::VulnerabilityReport))
                .unwrap_or(Kind::Attestation),
            None => {
                [self.artifact_type(), &layer.media_type, layer.file_name().unwrap_or_default()]
                    .into_iter()
                    .find_map(Kind::named_in)
                    .unwrap_or(Kind::Other)
            }
        }
    }

    pub fn predicate_type<'a>(&'a self, layer: &'a Entry) -> Option<&'a str> {
        let named = |name: &&str| layer.annotations.get(name).or(self.annotations.get(name));
        PREDICATE_ANNOTATIONS.iter().find_map(named)
    }

    /// Whether the artifact says that it describes another one.
    pub fn is_attachment(&self) -> bool {
        let kind = self.kind();
        kind.is_attachment() || kind == Kind::Other && self.subject.is_some()
    }

    /// Whether any part has the media type of an image's config or file system.
    pub fn has_image_parts(&self) -> bool {
        IMAGE_CONFIGS.contains(&self.config_type()) || self.layers.iter().any(Entry::is_file_system)
    }

    fn config_type(&self) -> &str {
        self.config.as_ref().map_or("", |config| &config.media_type)
    }
}

/// Whether an image manifest has only the fields of the specification. Clients written in Go match names
/// in any letter case, so `Layers` could show them other layers than `layers` shows an [`Outline`].
pub fn is_unambiguous(manifest: &[u8]) -> bool {
    #[derive(Default, Deserialize)]
    #[serde(default, deny_unknown_fields, rename_all = "camelCase")]
    struct Manifest {
        schema_version: IgnoredAny,
        media_type: IgnoredAny,
        artifact_type: IgnoredAny,
        config: Descriptor,
        layers: First<Descriptor, MAX_ENTRIES>,
        subject: IgnoredAny,
        annotations: IgnoredAny,
    }

    #[derive(Default, Deserialize)]
    #[serde(default, deny_unknown_fields, rename_all = "camelCase")]
    struct Descriptor {
        media_type: IgnoredAny,
        artifact_type: IgnoredAny,
        digest: IgnoredAny,
        size: IgnoredAny,
        data: IgnoredAny,
        annotations: IgnoredAny,
    }

    serde_json::from_slice::<Manifest>(manifest).is_ok_and(|it| it.layers.omitted() == 0)
}
