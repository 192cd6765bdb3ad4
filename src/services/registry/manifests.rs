//! Pulls, pushes and deletes manifests, by tag or by digest.

use std::fmt;
use std::sync::Arc;

use bytes::Bytes;
use sqlx::any::AnyRow;
use sqlx::{FromRow, Row};

use super::activity::LastPull;
use super::tags::{self, TagUpdate};
use super::{Registry, references};
use crate::error::{Code, Error, Result};
use crate::platform::audit::{Action, Entry};
use crate::platform::store::Topic;
use crate::policy::{Actor, Permit, can};
use crate::protocol::oci::manifest::{self, Parsed};
use crate::services::hold::Hold;
use crate::types::{Algorithm, Digest, RepositoryId, Tag, Timestamp};

const MAX_TAGS_PER_PUSH: usize = 100;
const TOUCH: &str = "UPDATE manifests SET touched_at = $1 WHERE repository_id = $2 AND digest = $3";

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Reference {
    Tag(Tag),
    Digest(Digest),
}

/// Formats the reference as the suffix of a repository name: `:v1` or `@sha256:…`.
impl fmt::Display for Reference {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tag(tag) => write!(f, ":{tag}"),
            Self::Digest(digest) => write!(f, "@{digest}"),
        }
    }
}

pub struct Manifest {
    pub digest: Digest,
    pub media_type: String,
    pub content: Bytes,
    touched_at: Timestamp,
    last_pull: LastPull,
}

impl FromRow<'_, AnyRow> for Manifest {
    fn from_row(row: &AnyRow) -> sqlx::Result<Self> {
        Ok(Self {
            digest: row.try_get("digest")?,
            media_type: row.try_get("media_type")?,
            content: row.try_get::<Vec<u8>, _>("content")?.into(),
            touched_at: row.try_get("touched_at")?,
            last_pull: row.try_get::<Timestamp, _>("pulled_at")?.into(),
        })
    }
}

pub struct ManifestPush<'a> {
    pub reference: Reference,
    /// Additional tags to point at the manifest.
    pub tags: &'a [Tag],
    pub content_type: Option<&'a str>,
    pub content: Bytes,
}

pub struct Pushed {
    pub digest: Digest,
    pub subject: Option<Digest>,
}

impl Registry {
    pub async fn manifest(
        &self,
        permit: &Permit<can::Pull>,
        reference: Reference,
    ) -> Result<Arc<Manifest>> {
        let id = Hold::existing(permit)?;
        let load =
            || async { self.load_manifest(id, &reference).await?.ok_or_else(unknown_manifest) };
        let (key, topic) = ((id.clone(), reference.clone()), Topic::repository(&permit.name));
        let manifest = self.manifests.get(key, &[topic], load).await?;
        self.context
            .audit
            .record_batched(Entry::allowed(permit, Action::ManifestPull).detail(&*permit.name));
        self.recent_pulls.record(&manifest.last_pull, id, &manifest.digest, self.context.now());
        Ok(manifest)
    }

    /// Answers a client's check that a manifest exists. A check by digest restarts the manifest's
    /// grace period, because the client may list it in an index without pushing it again.
    pub async fn probe_manifest(
        &self,
        permit: &Permit<can::Pull>,
        reference: Reference,
    ) -> Result<Arc<Manifest>> {
        let is_by_tag = matches!(reference, Reference::Tag(_));
        let manifest = self.manifest(permit, reference).await?;
        let exists = is_by_tag
            || self.renew_grace(permit, TOUCH, &manifest.digest, manifest.touched_at).await;
        exists.then_some(manifest).ok_or_else(unknown_manifest)
    }

    /// Reads a manifest for internal use. The read does not count as a pull, so it does not affect
    /// retention.
    pub async fn peek_manifest(
        &self,
        permit: &Permit<can::Pull>,
        reference: &Reference,
    ) -> Result<Option<Arc<Manifest>>> {
        self.load_manifest(Hold::existing(permit)?, reference).await
    }

    pub(super) async fn load_manifest(
        &self,
        repository_id: &RepositoryId,
        reference: &Reference,
    ) -> Result<Option<Arc<Manifest>>> {
        let (sql, key): (_, &str) = match reference {
            Reference::Tag(tag) => (
                "SELECT digest, media_type, content, touched_at, pulled_at
                 FROM tags JOIN manifests USING (repository_id, digest) WHERE repository_id = $1 AND name = $2",
                tag,
            ),
            Reference::Digest(digest) => (
                "SELECT digest, media_type, content, touched_at, pulled_at FROM manifests
                 WHERE repository_id = $1 AND digest = $2",
                digest,
            ),
        };
        let query = sqlx::query_as(sql).bind(repository_id).bind(key);
        Ok(query.fetch_optional(self.context.store.reader()).await?.map(Arc::new))
    }

    pub async fn push_manifest(
        &self,
        permit: &Permit<can::Push>,
        push: ManifestPush<'_>,
    ) -> Result<Pushed> {
        if push.tags.len() > MAX_TAGS_PER_PUSH {
            return Err(Error::new(Code::TooManyTags, "one push can set at most 100 tags"));
        }
        let digest = digest_of(&push)?;
        let parsed = manifest::parse(&push.content, push.content_type)?;
        let mut tags = push.tags.to_vec();
        if let Reference::Tag(tag) = push.reference {
            tags.insert(0, tag);
        }
        self.store_manifest(permit, &digest, &push.content, &parsed, &tags).await?;
        Ok(Pushed { digest, subject: parsed.subject })
    }

    /// Stores a manifest and sets all of its tags in one transaction.
    pub(super) async fn store_manifest(
        &self,
        permit: &Permit<can::Push>,
        digest: &Digest,
        content: &[u8],
        parsed: &Parsed,
        tags: &[Tag],
    ) -> Result<()> {
        let mut tx = self.context.store.begin_shared().await?;
        let id = self.hold.open_for_push(&mut tx, permit).await?;
        let now = self.context.now();
        let insert = sqlx::query(
            "INSERT INTO manifests
                 (repository_id, digest, media_type, subject, artifact_type, created_at, touched_at, pulled_at,
                  content)
             VALUES ($1, $2, $3, $4, $5, $6, $6, $6, $7) ON CONFLICT DO NOTHING",
        )
        .bind(&id)
        .bind(digest)
        .bind(parsed.media_type)
        .bind(&parsed.subject)
        .bind(&parsed.artifact_type)
        .bind(now)
        .bind(content.to_vec());
        if insert.execute(tx.db()).await?.rows_affected() > 0 {
            self.hold.charge(&mut tx, permit, None, content.len() as u64).await?;
        } else {
            sqlx::query(TOUCH).bind(now).bind(&id).bind(digest).execute(tx.db()).await?;
        }
        references::record(&mut tx, &id, digest, parsed).await?;

        let entry = Entry::allowed(permit, Action::ManifestPush).on(&id);
        for tag in tags {
            tags::set(&mut tx, &id, TagUpdate { tag, digest, pushed_at: now }, now).await?;
            let detail = format!("{}:{tag}@{digest}", permit.name);
            self.context.audit.record(&mut tx, entry.clone().detail(detail)).await?;
        }
        if tags.is_empty() {
            self.context
                .audit
                .record(&mut tx, entry.detail(format!("{}@{digest}", permit.name)))
                .await?;
        }
        // A host command may run without the server's configuration, so ATProto may be enabled on
        // the server even though this process has it off.
        if self.context.settings.atproto.is_some() || matches!(permit.actor(), Actor::Host(_)) {
            self.emit_content_changed(&mut tx, &id).await?;
        }
        tx.invalidate(Topic::repository(&permit.name));
        tx.commit().await
    }

    /// Deletes only the tag if `reference` is a tag. Deletes the manifest and all of its tags if
    /// `reference` is a digest.
    pub async fn delete_manifest(
        &self,
        permit: &Permit<can::Delete>,
        reference: &Reference,
    ) -> Result<()> {
        let (id, mut tx) = (Hold::existing(permit)?, self.context.store.begin().await?);
        Hold::lock_repository(&mut tx, &permit.name).await?;
        match reference {
            Reference::Tag(tag) if tags::remove(&mut tx, id, tag, self.context.now()).await? => {}
            Reference::Tag(_) => return Err(unknown_manifest()),
            Reference::Digest(digest) => {
                tags::check_not_pinned(&mut tx, id, digest).await?;
                let delete = sqlx::query_scalar(
                    "DELETE FROM manifests WHERE repository_id = $1 AND digest = $2 RETURNING length(content)",
                );
                let size = delete.bind(id).bind(digest).fetch_optional(tx.db()).await?;
                Hold::refund(
                    &mut tx,
                    permit.name.namespace(),
                    None,
                    size.ok_or_else(unknown_manifest)?,
                )
                .await?;
            }
        }
        self.emit_content_changed(&mut tx, id).await?;
        let detail = format!("{}{reference}", permit.name);
        self.context.commit(tx, Entry::allowed(permit, Action::ManifestDelete).detail(detail)).await
    }
}

fn digest_of(push: &ManifestPush<'_>) -> Result<Digest> {
    let Reference::Digest(claimed) = &push.reference else {
        return Ok(Digest::of(Algorithm::Sha256, &push.content));
    };
    match Digest::of(claimed.algorithm(), &push.content) {
        actual if actual == *claimed => Ok(actual),
        actual => {
            let message = format!("the manifest has the digest {actual}, not {claimed}");
            Err(Error::new(Code::DigestInvalid, message))
        }
    }
}

pub fn unknown_manifest() -> Error {
    Error::new(Code::ManifestUnknown, "the repository has no such tag or manifest")
}
