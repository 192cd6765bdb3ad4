//! Gathers what an image's page shows. None of these reads counts as a pull.

use std::sync::Arc;

use super::attachments::File;
use super::signatures::Verified;
use super::summaries::{MAX_CONFIG_SIZE, Summary};
use super::{Reference, Registry, unknown_manifest};
use crate::error::Result;
use crate::platform::audit::TagEvent;
use crate::policy::{Permit, can};
use crate::protocol::oci::bounded::Pairs;
use crate::protocol::oci::config::{Config, Runtime, Step, build_time};
use crate::protocol::oci::outline::{Entry, Kind, Outline};
use crate::services::hold::Hold;
use crate::types::{Digest, RepositoryId, Tag, Timestamp, Username};

const MAX_TAGS: usize = 50;
const MAX_PLATFORMS: usize = 32;
const DESCRIPTION: &str = "org.opencontainers.image.description";
const DOCUMENTATION: &str = "org.opencontainers.image.documentation";

/// What anyone who may see the repository learns about a manifest.
pub struct Inspection {
    pub digest: Digest,
    pub summary: Summary,
    pub pushed_at: Timestamp,
    /// `None` if a host command stored the manifest, or a version that did not record this.
    pub pushed_by: Option<Username>,
    pub tags: Vec<Tag>,
    pub has_more_tags: bool,
    /// The image that this manifest is attached to.
    pub subject: Option<Digest>,
    /// An index that lists this manifest.
    pub index: Option<Digest>,
    pub platforms: Vec<PlatformImage>,
    pub signatures: Arc<[Verified]>,
    pub lacks_required_signature: bool,
    /// The history of the tag that was asked for, newest first.
    pub history: Vec<TagEvent>,
}

pub struct PlatformImage {
    pub name: Option<String>,
    pub digest: Digest,
    pub summary: Summary,
}

/// What only a caller who may pull learns about a manifest.
pub struct Contents {
    pub outline: Outline,
    /// For an index, the first platform. The remaining fields then describe that platform's image.
    pub platform: Option<String>,
    pub image_annotations: Pairs,
    pub built_at: Option<Timestamp>,
    pub runtime: Runtime,
    pub layers: Vec<Layer>,
    pub omitted_layers: usize,
}

impl Contents {
    pub fn labels_and_annotations(&self) -> [(&'static str, &Pairs); 2] {
        [("Labels", &self.runtime.labels), ("Annotations", &self.outline.annotations)]
    }
}

/// A layer, or a build step that made none.
pub struct Layer {
    pub command: Option<String>,
    pub file: Option<File>,
}

/// The image that stands for a repository, and what its annotations or labels say.
pub struct MainImage {
    pub tag: Tag,
    pub digest: Digest,
    pub outline: Outline,
    pub lacks_required_signature: bool,
    pub description: Option<String>,
    /// A URL, or Markdown.
    pub documentation: Option<String>,
}

impl Registry {
    pub async fn inspect(
        &self,
        permit: &Permit<can::ViewRepository>,
        reference: &Reference,
    ) -> Result<Inspection> {
        let (id, db) = (Hold::existing(permit)?, self.context.store.reader());
        let manifest = self.load_manifest(id, reference).await?.ok_or_else(unknown_manifest)?;
        let (digest, outline) = (manifest.digest.clone(), manifest.outline());
        let row = sqlx::query_as(
            "SELECT created_at, pushed_by,
                 (SELECT digest FROM manifest_references WHERE repository_id = $1 AND needs = $2 LIMIT 1)
             FROM manifests WHERE repository_id = $1 AND digest = $2",
        );
        let (pushed_at, pushed_by, index) =
            row.bind(id).bind(&digest).fetch_optional(db).await?.ok_or_else(unknown_manifest)?;
        let tags = sqlx::query_scalar(
            "SELECT name FROM tags WHERE repository_id = $1 AND digest = $2 LIMIT $3",
        );
        let mut tags: Vec<Tag> =
            tags.bind(id).bind(&digest).bind(MAX_TAGS as i64 + 1).fetch_all(db).await?;
        let has_more_tags = tags.len() > MAX_TAGS;
        tags.truncate(MAX_TAGS);
        tags.sort();
        let tagged_subject = || tags.iter().filter_map(Tag::attached_to).find(|it| *it != digest);

        let mut platforms = Vec::new();
        for Entry { digest, platform, .. } in
            images_in(&outline).take(MAX_PLATFORMS).collect::<Vec<_>>()
        {
            let (name, summary) =
                (platform.as_ref().and_then(|it| it.name()), self.summary(permit, digest).await?);
            platforms.push(PlatformImage { name, digest: digest.clone(), summary });
        }
        let history = match reference.tag() {
            Some(tag) => self.context.audit.tag_history(permit, tag).await?,
            None => Vec::new(),
        };
        Ok(Inspection {
            summary: self.summary(permit, &digest).await?,
            subject: outline.subject.as_ref().map(|it| it.digest.clone()).or_else(tagged_subject),
            signatures: self.signatures(permit, &digest).await?,
            lacks_required_signature: self
                .lacks_required_signature(permit, reference, &manifest)
                .await?,
            digest,
            pushed_at,
            pushed_by,
            tags,
            has_more_tags,
            index,
            platforms,
            history,
        })
    }

    pub async fn contents(&self, permit: &Permit<can::Pull>, digest: &Digest) -> Result<Contents> {
        let id = Hold::existing(permit)?;
        let outline = self.outline(id, digest).await?;
        let first = images_in(&outline).next();
        let image = match first {
            Some(entry) => &self.outline(id, &entry.digest).await?,
            None => &outline,
        };
        let config = self.config(id, image).await?;
        let annotated = || build_time(image.annotations.get("org.opencontainers.image.created")?);
        Ok(Contents {
            platform: first.and_then(|it| it.platform.as_ref()?.name()),
            image_annotations: image.annotations.clone(),
            built_at: config.built_at().or_else(annotated),
            runtime: config.runtime(),
            layers: layers(image, &config),
            omitted_layers: image.layers.omitted(),
            outline: outline.clone(),
        })
    }

    /// Reads the image tagged `latest`, or else the most recently pushed one.
    pub async fn main_image(&self, permit: &Permit<can::Pull>) -> Result<Option<MainImage>> {
        let tag = sqlx::query_scalar(
            "SELECT coalesce(
                 (SELECT name FROM tags WHERE repository_id = $1 AND name = 'latest'),
                 (SELECT name FROM tags WHERE repository_id = $1 AND is_attached = 0
                  ORDER BY pushed_at DESC, name DESC LIMIT 1))",
        );
        let id = Hold::existing(permit)?;
        let Some(tag): Option<Tag> = tag.bind(id).fetch_one(self.context.store.reader()).await?
        else {
            return Ok(None);
        };
        let reference = Reference::Tag(tag.clone());
        let Some(manifest) = self.load_manifest(id, &reference).await? else { return Ok(None) };
        let Contents { outline, image_annotations, runtime, .. } =
            self.contents(permit, &manifest.digest).await?;
        let sources = [&outline.annotations, &image_annotations, &runtime.labels];
        let value = |name| sources.iter().find_map(|it| it.get(name)).map(str::to_owned);
        Ok(Some(MainImage {
            description: value(DESCRIPTION),
            documentation: value(DOCUMENTATION),
            lacks_required_signature: self
                .lacks_required_signature(permit, &reference, &manifest)
                .await?,
            digest: manifest.digest.clone(),
            outline,
            tag,
        }))
    }

    async fn outline(&self, id: &RepositoryId, digest: &Digest) -> Result<Outline> {
        let manifest = self.load_manifest(id, &Reference::Digest(digest.clone())).await?;
        Ok(manifest.map(|it| it.outline()).unwrap_or_default())
    }

    async fn config(&self, id: &RepositoryId, image: &Outline) -> Result<Config> {
        let Some(config) = image.config.as_ref().filter(|_| image.kind() == Kind::Image) else {
            return Ok(Config::default());
        };
        match self.blob_within(id, &config.digest, MAX_CONFIG_SIZE).await? {
            Some(blob) => {
                Ok(serde_json::from_slice(&self.read_whole(&blob).await?).unwrap_or_default())
            }
            None => Ok(Config::default()),
        }
    }
}

/// Returns an index's entries, apart from BuildKit's attestations and the blobs of a build cache.
fn images_in(outline: &Outline) -> impl Iterator<Item = &Entry> {
    let is_cache = outline.kind() == Kind::BuildCache;
    outline.manifests.iter().filter(move |it| !is_cache && !it.is_build_attestation())
}

/// Pairs the build steps that made a layer with the layers, in order.
fn layers(image: &Outline, config: &Config) -> Vec<Layer> {
    let mut files = image.layers.iter().map(|it| File::of(image, it));
    let step = |it: &Step| Layer {
        command: Some(it.command()).filter(|it| !it.is_empty()),
        file: if it.empty_layer { None } else { files.next() },
    };
    let mut layers: Vec<_> = config.history.iter().map(step).collect();
    layers.extend(files.map(|file| Layer { command: None, file: Some(file) }));
    layers.retain(|it| it.command.is_some() || it.file.is_some());
    layers
}
