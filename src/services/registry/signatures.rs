//! Verifies cosign's signatures with a repository's signing keys, and enforces `require_signature`.

use std::future::ready;
use std::sync::Arc;

use futures_util::TryStreamExt;
use sqlx::AssertSqlSafe;

use super::contents::MAX_DOCUMENT_SIZE;
use super::{Manifest, Reference, Registry, references};
use crate::error::Result;
use crate::platform::store::Topic;
use crate::policy::{Ability, Denial, Permit, RepositoryFacts, can};
use crate::protocol::oci::cosign::{Format, Signature};
use crate::protocol::oci::outline::{self, Entry, Kind};
use crate::services::hold::Hold;
use crate::types::{Digest, RepositoryId, SigningKey, Tag};

/// A real bundle is a few kilobytes, even with a certificate and a log entry.
const MAX_SIGNATURE_SIZE: u64 = 128 << 10;
/// How many manifests and signatures are read, newest first, to verify one image.
const MAX_READS: i64 = 2000;
/// The size of the config `{}`, which describes no file system and no command.
const EMPTY_CONFIG_SIZE: u64 = 2;

#[derive(Clone)]
pub struct Verified {
    pub key: SigningKey,
    /// The image itself, or an index that lists the image.
    pub signed: Digest,
    /// The manifest that has the signature.
    pub attachment: Digest,
    pub format: Format,
    pub hash: &'static str,
    pub is_logged: bool,
}

impl Registry {
    /// Fails if the repository requires a signature, and the caller may not read this manifest without one.
    pub(super) async fn check_signature(
        &self,
        permit: &Permit<can::Pull>,
        reference: &Reference,
        manifest: &Manifest,
    ) -> Result<()> {
        if !self.hold.signing(Hold::existing(permit)?).await?.require_signature.0 {
            return Ok(());
        }
        let exemption = can::PullUnsigned::decide(permit.actor(), permit, self.context.now());
        if exemption.allowed() || self.meets_requirement(permit, reference, manifest).await? {
            return Ok(());
        }
        let resource_name = Some(format!("{}{reference}", permit.name));
        Err(Denial { resource_name, ..Denial::of(exemption.rule, &**permit) }.into())
    }

    pub(super) async fn lacks_required_signature(
        &self,
        facts: &RepositoryFacts,
        reference: &Reference,
        manifest: &Manifest,
    ) -> Result<bool> {
        let is_required = self.hold.signing(Hold::existing(facts)?).await?.require_signature.0;
        Ok(is_required && !self.meets_requirement(facts, reference, manifest).await?)
    }

    async fn meets_requirement(
        &self,
        facts: &RepositoryFacts,
        reference: &Reference,
        manifest: &Manifest,
    ) -> Result<bool> {
        if !self.signatures(facts, &manifest.digest).await?.is_empty() {
            return Ok(true);
        }
        let id = Hold::existing(facts)?;
        match reference.tag().map(Tag::attached_to) {
            // An ordinary tag promises an image, whatever its manifest says.
            Some(None) => Ok(false),
            Some(Some(_)) if manifest.outline().is_index() => {
                Box::pin(self.lists_mere_attachments(id, manifest)).await
            }
            _ => Box::pin(self.is_mere_attachment(id, manifest)).await,
        }
    }

    /// Returns the verified signatures of an image, or else those of one index that lists the image.
    pub(super) async fn signatures(
        &self,
        facts: &RepositoryFacts,
        image: &Digest,
    ) -> Result<Arc<[Verified]>> {
        let id = Hold::existing(facts)?;
        let load = || async {
            let keys = &self.hold.signing(id).await?.signing_keys;
            if keys.is_empty() {
                return Ok(Arc::default());
            }
            let mut reads_left = MAX_READS;
            for candidate in self.image_and_its_indexes(id, image).await? {
                match self.verify_all(id, &candidate, keys, &mut reads_left).await? {
                    none if none.is_empty() => {}
                    verified => return Ok(verified.into()),
                }
            }
            Ok(Arc::default())
        };
        let topics = [Topic::repository(&facts.name), Topic::SIGNING, Topic::DAMAGE];
        self.signatures.get((id.clone(), image.clone()), &topics, load).await
    }

    /// Returns the image, and then the indexes that list it, directly or not, and have any attachment.
    async fn image_and_its_indexes(
        &self,
        id: &RepositoryId,
        image: &Digest,
    ) -> Result<Vec<Digest>> {
        let dialect = self.context.store.dialect();
        let with_holders = references::with_holders(dialect);
        let manifests = dialect.lookup_join(
            "manifests",
            "m",
            "digest, content, media_type, created_at",
            "m.repository_id = $1 AND m.digest = holders.digest",
        );
        let indexes = sqlx::query_scalar(AssertSqlSafe(format!(
            "{with_holders} SELECT m.digest FROM holders {manifests}
             WHERE length(m.content) > 0 AND (m.media_type LIKE '%index%' OR m.media_type LIKE '%list%')
               AND 1 = coalesce(
                   (SELECT 1 FROM manifests WHERE repository_id = $1 AND subject = m.digest LIMIT 1),
                   (SELECT 1 FROM tags WHERE repository_id = $1 AND name = replace(m.digest, ':', '-') || '.sig'))
             ORDER BY m.created_at DESC LIMIT $3"
        )));
        let indexes =
            indexes.bind(id).bind(image).bind(MAX_READS).fetch_all(self.context.store.reader());
        Ok([vec![image.clone()], indexes.await?].concat())
    }

    async fn verify_all(
        &self,
        id: &RepositoryId,
        image: &Digest,
        keys: &[SigningKey],
        reads_left: &mut i64,
    ) -> Result<Vec<Verified>> {
        // `+ 0` keeps the planner on the index of subjects.
        let candidates = sqlx::query_scalar(
            "SELECT digest FROM tags WHERE repository_id = $1 AND name = $3 || '.sig'
             UNION ALL
             SELECT digest FROM (
                 SELECT digest FROM manifests
                 WHERE repository_id = $1 AND subject = $2 AND artifact_type LIKE 'application/vnd.dev.%'
                 ORDER BY created_at + 0 DESC LIMIT $4) recent",
        );
        let candidates =
            candidates.bind(id).bind(image).bind(image.replace(':', "-")).bind(*reads_left);
        let mut verified = Vec::new();
        for attachment in candidates.fetch_all(self.context.store.reader()).await? {
            let manifest =
                self.load_manifest(id, &Reference::Digest(Digest::clone(&attachment))).await?;
            let outline = manifest.map(|it| it.outline()).unwrap_or_default();
            let layers: Vec<_> =
                outline.layers.iter().filter(|it| outline.kind_of(it) == Kind::Signature).collect();
            *reads_left = (*reads_left - 1 - layers.len() as i64).max(0);
            if *reads_left == 0 {
                break;
            }
            for layer in layers {
                let Some(signature) = self.read_signature(id, layer).await? else { continue };
                let key = keys
                    .iter()
                    .find_map(|key| Some((key, signature.verify(image, &key.public_key)?)));
                verified.extend(key.map(|(key, hash)| Verified {
                    hash,
                    key: key.clone(),
                    signed: image.clone(),
                    attachment: attachment.clone(),
                    format: signature.format,
                    is_logged: signature.is_logged,
                }));
            }
        }
        Ok(verified)
    }

    async fn read_signature(&self, id: &RepositoryId, layer: &Entry) -> Result<Option<Signature>> {
        let Some(blob) = self.blob_within(id, &layer.digest, MAX_SIGNATURE_SIZE).await? else {
            return Ok(None);
        };
        let load = || async { self.read_whole(&blob).await.map(Arc::from) };
        let content =
            self.signature_files.get(layer.digest.clone(), &[Topic::DAMAGE], load).await?;
        Ok(Signature::read(layer, &content))
    }

    /// Whether an index is a list of referrers, as registries without the referrers API keep under a tag.
    async fn lists_mere_attachments(&self, id: &RepositoryId, index: &Manifest) -> Result<bool> {
        for entry in index.outline().manifests.items {
            match self.load_manifest(id, &Reference::Digest(entry.digest)).await? {
                Some(listed) if !self.is_mere_attachment(id, &listed).await? => return Ok(false),
                _ => {}
            }
        }
        Ok(true)
    }

    /// Whether the manifest says that it is an attachment, and no container runtime could run it. Some
    /// runtimes ignore media types, so an image could otherwise avoid the rule by posing as a signature.
    async fn is_mere_attachment(&self, id: &RepositoryId, manifest: &Manifest) -> Result<bool> {
        let outline = manifest.outline();
        let is_fully_read =
            outline.layers.omitted() == 0 && outline::is_unambiguous(&manifest.content);
        if !outline.is_attachment() || !is_fully_read {
            return Ok(false);
        }
        // Notary's signatures are not text.
        let has_empty_config =
            outline.config.as_ref().is_some_and(|it| it.size <= EMPTY_CONFIG_SIZE);
        if outline.kind() == Kind::Signature && has_empty_config && !outline.has_image_parts() {
            return Ok(true);
        }
        for layer in outline.layers.iter() {
            if !self.is_text(id, &layer.digest).await? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Whether a blob has no control characters. Then it is neither compressed nor an archive of programs.
    async fn is_text(&self, id: &RepositoryId, digest: &Digest) -> Result<bool> {
        let Some(blob) = self.blob_within(id, digest, MAX_DOCUMENT_SIZE).await? else {
            return Ok(false);
        };
        let load = || async {
            let is_printable = |byte: &u8| *byte >= b' ' || byte.is_ascii_whitespace();
            let Some(pieces) = self.open_unless_damaged(&blob).await? else { return Ok(false) };
            Ok(pieces.try_all(|piece| ready(piece.iter().all(is_printable))).await?)
        };
        self.texts.get(digest.clone(), &[Topic::DAMAGE], load).await
    }
}
