//! Summarizes one manifest for a list: its kind, size, platforms, attachments and signer.

use std::collections::BTreeSet;
use std::sync::Arc;

use serde::Serialize;
use sqlx::AssertSqlSafe;
use utoipa::ToSchema;

use super::attachments::{Attachment, AttachmentKind};
use super::{Reference, Registry};
use crate::error::Result;
use crate::platform::store::Topic;
use crate::policy::RepositoryFacts;
use crate::protocol::oci::config::Platform;
use crate::protocol::oci::outline::{Kind, Outline};
use crate::services::hold::Hold;
use crate::types::{Digest, KeyName, RepositoryId};

/// A real config is a few kilobytes, but a client can push any blob as a config.
pub const MAX_CONFIG_SIZE: u64 = 1 << 20;
const MAX_PLATFORMS: usize = 32;

#[derive(Clone, Serialize, ToSchema)]
#[schema(as = ImageSummary)]
pub struct Summary {
    pub kind: Kind,
    /// The stored size in bytes of the image's layers and configs, summed over all platforms.
    pub size: i64,
    /// The image's platforms, such as `linux/arm64/v8`. Empty for an artifact that is not an image.
    pub platforms: Vec<String>,
    /// The newest attachments. Their kinds are self-declared and not verified.
    pub attachments: Vec<Attachment>,
    /// The names of the signing keys that have a verified signature of this digest, or of an index that
    /// lists it.
    #[schema(value_type = Vec<String>)]
    pub signed_by: BTreeSet<KeyName>,
}

impl Summary {
    pub fn attachment_kinds(&self) -> BTreeSet<AttachmentKind> {
        self.attachments.iter().map(|it| it.kind).collect()
    }

    pub fn weight(&self) -> usize {
        (self.platforms.len() + self.signed_by.len()) * 128 + self.attachments.len() * 1024
    }
}

impl Registry {
    pub(super) async fn summary(
        &self,
        facts: &RepositoryFacts,
        digest: &Digest,
    ) -> Result<Summary> {
        let id = Hold::existing(facts)?;
        let load = || async {
            let manifest = self.load_manifest(id, &Reference::Digest(digest.clone())).await?;
            let outline = manifest.map(|it| it.outline()).unwrap_or_default();
            let signatures = self.signatures(facts, digest).await?;
            Ok(Arc::new(Summary {
                kind: outline.kind(),
                size: self.stored_size(id, digest).await?,
                platforms: self.platforms(id, &outline).await?,
                attachments: self.attachments(id, digest, &outline).await?,
                signed_by: signatures.iter().map(|it| it.key.name.clone()).collect(),
            }))
        };
        let topics = [Topic::repository(&facts.name), Topic::SIGNING, Topic::DAMAGE];
        Ok(Summary::clone(&*self.summaries.get((id.clone(), digest.clone()), &topics, load).await?))
    }

    async fn stored_size(&self, id: &RepositoryId, digest: &Digest) -> Result<i64> {
        let dialect = self.context.store.dialect();
        let children = dialect.lookup_join(
            "manifest_references",
            "child",
            "needs",
            "child.repository_id = $1 AND child.digest = parent.needs",
        );
        let links = dialect.lookup_join(
            "repository_blobs",
            "link",
            "digest",
            "link.repository_id = $1 AND link.digest = needs",
        );
        let blobs = dialect.lookup_join("blobs", "blob", "size", "blob.digest = link.digest");
        let size = sqlx::query_scalar(AssertSqlSafe(format!(
            "SELECT CAST(coalesce(sum(size), 0) AS BIGINT) FROM (
                 SELECT needs FROM manifest_references WHERE repository_id = $1 AND digest = $2
                 UNION
                 SELECT child.needs FROM manifest_references parent {children}
                 WHERE parent.repository_id = $1 AND parent.digest = $2
             ) needed {links} {blobs}"
        )));
        Ok(size.bind(id).bind(digest).fetch_one(self.context.store.reader()).await?)
    }

    async fn platforms(&self, id: &RepositoryId, outline: &Outline) -> Result<Vec<String>> {
        let Some(config) = &outline.config else {
            let listed = outline.manifests.iter().filter_map(|it| it.platform.as_ref()?.name());
            return Ok(listed.take(MAX_PLATFORMS).collect());
        };
        let Some(blob) = self.blob_within(id, &config.digest, MAX_CONFIG_SIZE).await? else {
            return Ok(Vec::new());
        };
        let load = || async {
            let platform = serde_json::from_slice::<Platform>(&self.read_whole(&blob).await?);
            Ok(platform.ok().and_then(|it| it.name()))
        };
        // A config never changes, so its platform stays cached when a push invalidates the summaries.
        Ok(self
            .platforms
            .get(config.digest.clone(), &[Topic::DAMAGE], load)
            .await?
            .into_iter()
            .collect())
    }
}
