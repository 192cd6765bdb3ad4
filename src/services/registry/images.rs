//! Summarizes a repository's images for display: each tag with its platforms, size and attachments.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::attachments::{Attachment, AttachmentKind, MAX_ATTACHMENTS};
use super::{Blob, Reference, Registry};
use crate::error::{Code, Result};

use crate::platform::store::Topic;
use crate::policy::{Permit, can};
use crate::services::hold::{Hold, RepositoryRecord};
use crate::types::{Cursor, Digest, Page, PageRequest, RepositoryId, Tag, Timestamp};

/// The largest config blob that is read to find an image's platform. A real config is a few
/// kilobytes, but a client can push any blob as a config.
const MAX_CONFIG_SIZE: u64 = 1 << 20;
/// A summary can wait for a bucket, so a page loads several at once.
const MAX_CONCURRENT_SUMMARIES: usize = 4;
const MAX_PLATFORMS: usize = 32;
const MAX_PLATFORM_LENGTH: usize = 64;

#[derive(Serialize, ToSchema)]
pub struct TaggedImage {
    pub tag: Tag,
    pub digest: Digest,
    pub pushed_at: Timestamp,
    /// The stored size in bytes of the image's layers and configs, summed over all platforms.
    pub size: i64,
    /// The image's platforms, such as `linux/arm64/v8`. Empty for an artifact that is not an image.
    pub platforms: Vec<String>,
    /// Attached signatures, SBOMs and attestations. Their kinds are self-declared and not verified.
    pub attachments: Vec<Attachment>,
}

impl TaggedImage {
    /// Returns the number of attachments of each kind.
    pub fn attachment_kinds(&self) -> BTreeMap<AttachmentKind, usize> {
        let mut kinds = BTreeMap::new();
        self.attachments.iter().for_each(|it| *kinds.entry(it.kind).or_default() += 1);
        kinds
    }
}

#[derive(Clone)]
pub(super) struct Summary {
    size: i64,
    platforms: Vec<String>,
    attachments: Vec<Attachment>,
}

#[derive(sqlx_macros::FromRow)]
pub struct Usage {
    pub tags: i64,
    pub size: i64,
    pub last_push: Option<Timestamp>,
}

#[derive(Default, Deserialize)]
struct ManifestOutline {
    config: Option<Config>,
    #[serde(default)]
    manifests: Vec<Child>,
}

#[derive(Deserialize)]
struct Config {
    digest: Digest,
}

#[derive(Deserialize)]
struct Child {
    digest: Digest,
    platform: Option<Platform>,
    annotations: Option<Annotations>,
}

/// The annotation with which BuildKit marks the attestations that it adds to an image's index.
#[derive(Deserialize)]
struct Annotations {
    #[serde(rename = "vnd.docker.reference.type")]
    kind: Option<String>,
}

impl Child {
    fn as_attachment(&self) -> Option<Attachment> {
        self.annotations.as_ref()?.kind.as_ref().filter(|kind| *kind == "attestation-manifest")?;
        Some(Attachment {
            kind: AttachmentKind::Attestation,
            digest: self.digest.clone(),
            artifact_type: None,
        })
    }
}

#[derive(Deserialize)]
struct Platform {
    os: String,
    architecture: String,
    variant: Option<String>,
}

impl Platform {
    /// Returns `os/architecture[/variant]`. Returns `None` for an empty or overlong name, and for
    /// the `unknown/unknown` platform that BuildKit gives to attestations.
    fn name(self) -> Option<String> {
        let parts = [self.os, self.architecture, self.variant.unwrap_or_default()];
        let name = parts.join("/").trim_end_matches('/').to_owned();
        let is_shown =
            (1..=MAX_PLATFORM_LENGTH).contains(&name.len()) && !name.starts_with("unknown/");
        is_shown.then_some(name)
    }
}

impl Registry {
    /// Lists tagged images, most recently pushed first. An attachment tag such as
    /// `sha256-<hex>.sig` is shown under its image instead of separately, if that image has a tag.
    pub async fn images(
        &self,
        permit: &Permit<can::ViewRepository>,
        request: &PageRequest,
    ) -> Result<Page<TaggedImage>> {
        let id = Hold::existing(permit)?;
        let tags = sqlx::query_as(
            "SELECT name, digest, pushed_at FROM tags
             WHERE repository_id = $1 AND (pushed_at, name) < ($2, $3) AND NOT (
                 substr(name, 1, 7) = 'sha256-' AND substr(name, 72) IN ('', '.sig', '.att', '.sbom')
                 AND EXISTS (SELECT 1 FROM tags image WHERE image.repository_id = $1
                     AND image.digest = 'sha256:' || substr(tags.name, 8, 64) AND image.digest <> tags.digest))
             ORDER BY pushed_at DESC, name DESC LIMIT $4",
        )
        .bind(id)
        .bind(request.cursor.or_latest())
        .bind(&request.cursor.text)
        .bind(request.rows())
        .fetch_all(self.context.store.reader())
        .await?;
        let Page { items: tags, next } =
            request.page(tags, |(tag, _, at): &(Tag, Digest, Timestamp)| Cursor::created(*at, tag));

        let topics = &[Topic::repository(&permit.name), Topic::DAMAGE];
        let images = stream::iter(tags).map(|(tag, digest, pushed_at)| async move {
            let load = || async { self.summarize(id, &digest).await.map(Arc::new) };
            let summary = self.summaries.get((id.clone(), digest.clone()), topics, load).await?;
            let Summary { size, platforms, attachments } = Summary::clone(&summary);
            Result::<_>::Ok(TaggedImage { tag, digest, pushed_at, size, platforms, attachments })
        });
        let items = images.buffered(MAX_CONCURRENT_SUMMARIES).try_collect().await?;
        Ok(Page { items, next })
    }

    /// Returns a repository's tag count, size and last push time. No permit is needed, because a
    /// [`RepositoryRecord`] is only returned to a caller who may view the repository.
    pub async fn usage(&self, repository: &RepositoryRecord) -> Result<Usage> {
        let usage = sqlx::query_as(
            "SELECT count(*) AS tags, max(pushed_at) AS last_push,
                 (SELECT CAST(coalesce(sum(size), 0) AS BIGINT) FROM repository_blobs JOIN blobs USING (digest)
                  WHERE repository_id = $1) AS size
             FROM tags WHERE repository_id = $1",
        );
        Ok(usage
            .bind(&repository.repository_id)
            .fetch_one(self.context.store.bulk_reader())
            .await?)
    }

    async fn summarize(&self, id: &RepositoryId, digest: &Digest) -> Result<Summary> {
        // `CROSS JOIN` forces SQLite to use the left table as the outer loop. It would otherwise go through
        // all of the repository's references.
        let size = sqlx::query_scalar(
            "SELECT CAST(coalesce(sum(size), 0) AS BIGINT) FROM (
                 SELECT needs FROM manifest_references WHERE repository_id = $1 AND digest = $2
                 UNION SELECT child.needs FROM manifest_references parent CROSS JOIN manifest_references child
                 WHERE parent.repository_id = $1 AND parent.digest = $2
                     AND child.repository_id = $1 AND child.digest = parent.needs
             ) needed CROSS JOIN repository_blobs link CROSS JOIN blobs
             WHERE link.repository_id = $1 AND link.digest = needs AND blobs.digest = needs",
        );
        let size = size.bind(id).bind(digest).fetch_one(self.context.store.reader()).await?;
        let manifest = self.load_manifest(id, &Reference::Digest(digest.clone())).await?;
        let ManifestOutline { config, manifests } =
            manifest.and_then(|it| serde_json::from_slice(&it.content).ok()).unwrap_or_default();
        let own = match config {
            Some(config) => self.platform_in(id, &config.digest).await?,
            None => None,
        };
        let mut attachments = self.attachments(id, digest).await?;
        attachments.extend(manifests.iter().filter_map(Child::as_attachment).take(MAX_ATTACHMENTS));
        let listed = manifests.into_iter().filter_map(|child| child.platform?.name());
        Ok(Summary {
            size,
            platforms: own.into_iter().chain(listed).take(MAX_PLATFORMS).collect(),
            attachments,
        })
    }

    async fn platform_in(&self, id: &RepositoryId, config: &Digest) -> Result<Option<String>> {
        let blob = Blob::linked(self.context.store.reader(), id, config).await?;
        let Some(blob) = blob.filter(|blob| blob.size() <= MAX_CONFIG_SIZE) else {
            return Ok(None);
        };
        // A config never changes, so its platform stays cached when a push invalidates the summaries.
        self.platforms.get(config.clone(), &[Topic::DAMAGE], || self.read_platform(&blob)).await
    }

    async fn read_platform(&self, blob: &Blob) -> Result<Option<String>> {
        let pieces = match self.read_blob(blob, 0..blob.size()).await {
            // A damaged config blob leaves its image's platform unknown, instead of failing the tag list.
            Err(error) if error.code() == Code::Internal => return Ok(None),
            pieces => pieces?,
        };
        let content: Vec<u8> = pieces.map_ok(Vec::from).try_concat().await?;
        Ok(serde_json::from_slice(&content).ok().and_then(Platform::name))
    }
}

impl Summary {
    pub fn weight(&self) -> usize {
        self.platforms.len() * 2 * MAX_PLATFORM_LENGTH + self.attachments.len() * 512
    }
}
