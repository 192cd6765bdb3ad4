//! Finds the signatures, SBOMs, reports and attestations attached to an image: as OCI referrers, through
//! cosign's tags, or as BuildKit's entries in an index. An attachment's kind is only what it says it is.

use serde::Serialize;
use utoipa::ToSchema;

use super::{Reference, Registry};
use crate::error::Result;
use crate::protocol::oci::outline::{Entry, Kind, Outline};
use crate::types::{Digest, RepositoryId, Timestamp, text_enum};

const MAX_ATTACHMENTS: usize = 32;
const MAX_FILES_PER_ATTACHMENT: usize = 8;

text_enum! {
    AttachmentKind {
        Signature = "signature",
        Sbom = "sbom",
        Attestation = "attestation",
        Other = "other",
        VulnerabilityReport = "vulnerability_report",
    }
}

impl AttachmentKind {
    fn of(kind: Kind) -> Self {
        kind.name().parse().unwrap_or(Self::Other)
    }

    pub fn title(self) -> &'static str {
        self.name().parse().map_or("", Kind::title)
    }
}

#[derive(Clone, Serialize, ToSchema)]
pub struct Attachment {
    pub kind: AttachmentKind,
    pub digest: Digest,
    pub artifact_type: Option<String>,
    /// The layer that has the document.
    #[serde(skip)]
    pub file: Option<File>,
    #[serde(skip)]
    pub pushed_at: Timestamp,
}

#[derive(Clone)]
pub struct File {
    pub digest: Digest,
    pub size: u64,
    pub media_type: String,
    /// The predicate type of an attestation, or else the file's name or media type.
    pub label: String,
}

impl File {
    pub fn of(outline: &Outline, layer: &Entry) -> Self {
        let label =
            outline.predicate_type(layer).or(layer.file_name()).unwrap_or(&layer.media_type);
        Self {
            digest: layer.digest.clone(),
            size: layer.size,
            media_type: layer.media_type.to_string(),
            label: label.chars().take(200).collect(),
        }
    }
}

#[derive(sqlx_macros::FromRow)]
struct Attached {
    digest: Digest,
    created_at: Timestamp,
    /// Set for a referrer.
    artifact_type: Option<String>,
    /// What a cosign tag's suffix says the manifest is.
    tagged_as: Option<AttachmentKind>,
}

impl Registry {
    /// Lists an image's newest attachments first. A manifest with several attestations gives one for each.
    pub(super) async fn attachments(
        &self,
        id: &RepositoryId,
        image: &Digest,
        outline: &Outline,
    ) -> Result<Vec<Attachment>> {
        // `+ 0` keeps the planner off the indexes by age, which would have it read the whole repository.
        let attached = sqlx::query_as(
            "SELECT digest, created_at, artifact_type, NULL AS tagged_as FROM (
                 SELECT digest, created_at, artifact_type FROM manifests WHERE repository_id = $1 AND subject = $2
                 ORDER BY created_at + 0 DESC, digest LIMIT $4) recent
             UNION ALL
             SELECT digest, pushed_at + 0, NULL,
                 CASE substr(name, 72) WHEN '.sig' THEN 'signature' WHEN '.att' THEN 'attestation' ELSE 'sbom' END
             FROM tags WHERE repository_id = $1 AND name IN ($3 || '.sig', $3 || '.att', $3 || '.sbom')
             ORDER BY created_at DESC, digest",
        );
        let attached = attached.bind(id).bind(image).bind(image.replace(':', "-"));
        let mut attached: Vec<Attached> =
            attached.bind(MAX_ATTACHMENTS as i64).fetch_all(self.context.store.reader()).await?;
        let built_in = outline.manifests.iter().filter(|it| it.is_build_attestation());
        attached.extend(built_in.take(MAX_ATTACHMENTS).map(|it| Attached {
            digest: it.digest.clone(),
            created_at: Timestamp::LONG_AGO,
            artifact_type: None,
            tagged_as: Some(AttachmentKind::Attestation),
        }));

        let mut attachments = Vec::new();
        for it in attached {
            let manifest = self.load_manifest(id, &Reference::Digest(it.digest.clone())).await?;
            attachments
                .extend(it.into_attachments(&manifest.map(|it| it.outline()).unwrap_or_default()));
        }
        Ok(attachments)
    }
}

impl Attached {
    fn into_attachments(self, outline: &Outline) -> Vec<Attachment> {
        let attachment = |kind: Kind, layer: Option<&Entry>| Attachment {
            kind: match AttachmentKind::of(kind) {
                AttachmentKind::Other => self.tagged_as.unwrap_or(AttachmentKind::Other),
                known => known,
            },
            digest: self.digest.clone(),
            artifact_type: self.artifact_type.clone(),
            file: layer.map(|it| File::of(outline, it)),
            pushed_at: self.created_at,
        };
        // Cosign appends each new attestation.
        let statements =
            outline.layers.iter().rev().filter(|it| outline.predicate_type(it).is_some());
        let statements = statements.take(MAX_FILES_PER_ATTACHMENT);
        match statements.map(|it| attachment(outline.kind_of(it), Some(it))).collect::<Vec<_>>() {
            none if none.is_empty() => vec![attachment(outline.kind(), outline.layers.first())],
            some => some,
        }
    }
}
