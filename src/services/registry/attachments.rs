//! Finds the signatures, SBOMs and attestations attached to an image, either as OCI referrers or
//! through cosign's tags. Each attachment's kind is self-declared, and no signature is verified.

use serde::Serialize;
use utoipa::ToSchema;

use super::Registry;
use crate::error::Result;
use crate::types::{Digest, RepositoryId, Tag, text_enum};

pub const MAX_ATTACHMENTS: usize = 32;

text_enum! {
    AttachmentKind {
        Signature = "signature",
        Sbom = "sbom",
        Attestation = "attestation",
        Other = "other",
    }
}

#[derive(Clone, Serialize, ToSchema)]
pub struct Attachment {
    pub kind: AttachmentKind,
    pub digest: Digest,
    pub artifact_type: Option<String>,
}

impl AttachmentKind {
    /// Infers the kind from keywords in an artifact type, or from the suffix of a cosign tag.
    fn of(description: &str) -> Self {
        let description = description.to_ascii_lowercase();
        let has = |words: &[&str]| {
            description.split(|c: char| !c.is_alphanumeric()).any(|it| words.contains(&it))
        };
        match () {
            () if has(&["sbom", "spdx", "cyclonedx", "syft"]) => Self::Sbom,
            () if has(&["att", "attestation", "toto", "dsse", "provenance"]) => Self::Attestation,
            () if has(&["sig", "signature", "sigstore"]) => Self::Signature,
            () => Self::Other,
        }
    }
}

impl Registry {
    pub(super) async fn attachments(
        &self,
        id: &RepositoryId,
        image: &Digest,
    ) -> Result<Vec<Attachment>> {
        let db = self.context.store.reader();
        let referrers = sqlx::query_as(
            "SELECT digest, artifact_type FROM manifests WHERE repository_id = $1 AND subject = $2
             ORDER BY digest LIMIT $3",
        );
        let referrers: Vec<(Digest, Option<String>)> =
            referrers.bind(id).bind(image).bind(MAX_ATTACHMENTS as i64).fetch_all(db).await?;
        let tags = sqlx::query_as(
            "SELECT name, digest FROM tags
             WHERE repository_id = $1 AND name IN ($2 || '.sig', $2 || '.att', $2 || '.sbom')",
        );
        let tags: Vec<(Tag, Digest)> =
            tags.bind(id).bind(image.replace(':', "-")).fetch_all(db).await?;

        let referrers = referrers.into_iter().map(|(digest, artifact_type)| Attachment {
            kind: AttachmentKind::of(artifact_type.as_deref().unwrap_or_default()),
            digest,
            artifact_type,
        });
        let tagged = |(tag, digest): (Tag, _)| Attachment {
            kind: AttachmentKind::of(&tag),
            digest,
            artifact_type: None,
        };
        Ok(tags.into_iter().map(tagged).chain(referrers).collect())
    }
}
