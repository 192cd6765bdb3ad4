//! The shell commands that pages offer. Names, tags and digests need no quoting, and nothing else that a
//! pusher chose goes into a command.

use super::PageContext;
use crate::protocol::oci::cosign::Format;
use crate::protocol::oci::documents::Wrapping;
use crate::protocol::oci::outline::{Kind, Outline};
use crate::services::registry::{File, Verified};
use crate::types::{Digest, RepositoryName, Tag};

pub struct Commands {
    /// The host and the repository's name.
    repository: String,
    is_plain_http: bool,
}

impl Commands {
    pub fn new(context: &PageContext, name: &RepositoryName) -> Self {
        let registry = &context.registry;
        Self {
            repository: format!("{}/{name}", registry.authority()),
            is_plain_http: !registry.is_secure(),
        }
    }

    /// Returns the command with which the artifact's own client downloads it.
    pub fn download(&self, tag: Option<&Tag>, digest: &Digest, outline: &Outline) -> String {
        let Self { repository, .. } = self;
        let by_digest = format!("{repository}@{digest}");
        let reference = tag.map_or(by_digest.clone(), |tag| format!("{repository}:{tag}"));
        let http = self.if_plain_http("--plain-http");
        match (outline.kind(), &*outline.layers) {
            (Kind::Image, _) => format!("docker pull {reference}"),
            (Kind::HelmChart, _) => {
                // A tag cannot have the `+` of a version, so Helm writes `_`.
                let version = outline.annotations.get("org.opencontainers.image.version");
                match tag.map(|it| it.replace('_', "+")).filter(|it| Some(&**it) == version) {
                    Some(version) => {
                        format!("helm pull{http} oci://{repository} --version {version}")
                    }
                    None => format!("helm pull{http} oci://{by_digest}"),
                }
            }
            // ORAS saves only the layers that have a file name.
            (_, layers) if layers.iter().any(|it| it.file_name().is_some()) => {
                format!("oras pull{http} {reference}")
            }
            (kind, [layer]) => self.fetch_file(kind, &File::of(outline, layer)),
            _ => format!(
                "oras copy{} --to-oci-layout {reference} artifact",
                self.if_plain_http("--from-plain-http")
            ),
        }
    }

    /// An SBOM or a report is taken out of the attestation that wraps it, so that other tools can read it.
    pub fn fetch_file(&self, kind: Kind, File { digest, media_type, .. }: &File) -> String {
        let name = if kind.is_attachment() {
            format!("{}.json", kind.name())
        } else {
            "artifact".to_owned()
        };
        let fetch = format!(
            "oras blob fetch{} {}@{digest}",
            self.if_plain_http("--plain-http"),
            self.repository
        );
        let filter = match Wrapping::of(media_type) {
            Some(Wrapping::Envelope) => {
                Some("'(.dsseEnvelope // .).payload | @base64d | fromjson | .predicate'")
            }
            Some(Wrapping::Statement) => Some(".predicate"),
            None => None,
        };
        match filter.filter(|_| matches!(kind, Kind::Sbom | Kind::VulnerabilityReport)) {
            Some(filter) => format!("{fetch} --output - | jq {filter} > {name}"),
            None => format!("{fetch} --output {name}"),
        }
    }

    /// The key is part of the command, so that the command needs no file.
    pub fn verify(
        &self,
        Verified { key, signed, format, hash, is_logged, .. }: &Verified,
    ) -> String {
        let flags = [
            (*format == Format::SimpleSigning, " --new-bundle-format=false"),
            (*hash != "sha256", &format!(" --signature-digest-algorithm {hash}")),
            (!is_logged, " --insecure-ignore-tlog"),
            (self.is_plain_http, " --allow-http-registry"),
        ];
        let flags: String =
            flags.into_iter().filter_map(|(applies, flag)| applies.then_some(flag)).collect();
        format!(
            "KEY='{}' cosign verify --key env://KEY{flags} {}@{signed}",
            key.public_key, self.repository
        )
    }

    fn if_plain_http(&self, flag: &str) -> String {
        if self.is_plain_http { format!(" {flag}") } else { String::new() }
    }
}
