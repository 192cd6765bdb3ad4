//! Pulls and pushes manifests, by tag or by digest.

use std::fmt;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use sqlx::any::AnyRow;
use sqlx::{FromRow, Row};

use super::activity::LastPull;
use super::tags::{self, TagUpdate};
use super::{LARGE_MANIFEST_SIZE, Registry, placeholders, references};
use crate::error::{Code, Error, Result};
use crate::platform::audit::{Action, Entry};
use crate::platform::concurrency::Priority;
use crate::platform::store::{Topic, Tx, unsigned};
use crate::policy::{Ability, Actor, Permit, can};
use crate::protocol::oci::manifest::{self, Parsed};
use crate::protocol::oci::outline::Outline;
use crate::services::hold::Hold;
use crate::types::{Algorithm, Digest, RepositoryId, Tag, Timestamp};

const MAX_TAGS_PER_PUSH: usize = 100;
/// A manifest push within both of these limits is small enough for a group commit.
const MAX_GROUPED_SIZE: usize = 8 << 10;
const MAX_GROUPED_TAGS: usize = 8;
const MEMORY_STALL_TIMEOUT: Duration = Duration::from_secs(20);
const TOUCH: &str = "UPDATE manifests SET touched_at = $1
                     WHERE repository_id = $2 AND digest = $3 AND length(content) > 0";

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Reference {
    Tag(Tag),
    Digest(Digest),
}

impl Reference {
    pub fn tag(&self) -> Option<&Tag> {
        match self {
            Self::Tag(tag) => Some(tag),
            Self::Digest(_) => None,
        }
    }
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
    size: u64,
    touched_at: Timestamp,
    last_pull: LastPull,
    is_counted: OnceLock<bool>,
}

impl Manifest {
    pub fn outline(&self) -> Outline {
        Outline::of(&self.content)
    }

    /// Whether a download counts as a pull. One `docker pull` also fetches an index, and maybe signatures.
    fn is_counted(&self) -> bool {
        *self.is_counted.get_or_init(|| {
            let outline = self.outline();
            !outline.is_index() && !outline.is_attachment()
        })
    }
}

impl FromRow<'_, AnyRow> for Manifest {
    fn from_row(row: &AnyRow) -> sqlx::Result<Self> {
        Ok(Self {
            digest: row.try_get("digest")?,
            media_type: row.try_get("media_type")?,
            content: row.try_get::<Option<Vec<u8>>, _>("content")?.unwrap_or_default().into(),
            size: unsigned(row, "size")?,
            touched_at: row.try_get("touched_at")?,
            last_pull: row.try_get::<Timestamp, _>("pulled_at")?.into(),
            is_counted: OnceLock::new(),
        })
    }
}

/// Builds a query for a [`Manifest`], without its content if that is larger than `$3`.
macro_rules! select_manifest {
    ($from:literal) => {
        concat!(
            "SELECT digest, media_type, touched_at, pulled_at, CAST(length(content) AS BIGINT) AS size,
                 CASE WHEN length(content) <= $3 THEN content END AS content FROM ",
            $from
        )
    };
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
    pub async fn pull_manifest(
        &self,
        permit: &Permit<can::Pull>,
        reference: Reference,
    ) -> Result<Arc<Manifest>> {
        let manifest = self.manifest(permit, reference).await?;
        if manifest.is_counted() {
            self.recent_pulls.count(Hold::existing(permit)?);
        }
        Ok(manifest)
    }

    async fn manifest(
        &self,
        permit: &Permit<can::Pull>,
        reference: Reference,
    ) -> Result<Arc<Manifest>> {
        let id = Hold::existing(permit)?;
        let load =
            || async { self.load_manifest(id, &reference).await?.ok_or_else(unknown_manifest) };
        let (key, topic) = ((id.clone(), reference.clone()), Topic::repository(&permit.name));
        let manifest = self.manifests.get(key, &[topic], load).await?;
        self.check_signature(permit, &reference, &manifest).await?;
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
        // Some clients skip a whole push if its manifest exists. Only their tokens allow pushing.
        if can::Push::decide(permit.actor(), permit, self.context.now()).allowed()
            && self.needs_damaged_blob(Hold::existing(permit)?, &manifest.digest).await?
        {
            return Err(unknown_manifest());
        }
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
                select_manifest!(
                    "tags JOIN manifests USING (repository_id, digest)
                     WHERE repository_id = $1 AND name = $2 AND length(content) > 0"
                ),
                tag,
            ),
            Reference::Digest(digest) => (
                select_manifest!(
                    "manifests WHERE repository_id = $1 AND digest = $2 AND length(content) > 0"
                ),
                digest,
            ),
        };
        let load = |max_size: u64| {
            let query = sqlx::query_as::<_, Manifest>(sql).bind(repository_id).bind(key);
            query.bind(max_size.cast_signed()).fetch_optional(self.context.store.reader())
        };
        let mut found = load(LARGE_MANIFEST_SIZE as u64).await?;
        // Reserve memory before reading a large manifest. This repeats if the tag moves to a larger one.
        while let Some(size) = found.as_ref().filter(|it| it.content.is_empty()).map(|it| it.size) {
            let memory =
                self.manifest_memory.acquire(repository_id, size as u32, MEMORY_STALL_TIMEOUT);
            let memory = memory.await.ok_or_else(|| Error::overloaded("large manifests"))?;
            found = load(size)
                .await?
                .map(|it| Manifest { content: memory.attach_to(it.content), ..it });
        }
        Ok(found.map(Arc::new))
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

    /// Stores a manifest. It appears atomically, together with all of its tags.
    pub(super) async fn store_manifest(
        &self,
        permit: &Permit<can::Push>,
        digest: &Digest,
        content: &[u8],
        parsed: &Parsed,
        tags: &[Tag],
    ) -> Result<()> {
        let store = &self.context.store;
        self.context.disk_reserve.check(content.len() as u64, Priority::Bulk)?;
        if content.len() <= LARGE_MANIFEST_SIZE {
            let is_grouped = content.len() <= MAX_GROUPED_SIZE && tags.len() <= MAX_GROUPED_TAGS;
            let mut tx =
                if is_grouped { store.begin_shared().await? } else { store.begin_bulk().await? };
            let id = self.insert_manifest(&mut tx, permit, digest, content, parsed).await?;
            references::record(&mut tx, &id, digest, parsed.family, &parsed.descriptors).await?;
            return self.tag_and_commit(tx, permit, id, digest, tags).await;
        }
        let stored = async {
            self.record_references_in_batches(permit, digest, parsed).await?;
            let mut tx = store.begin_bulk().await?;
            let id = self.insert_manifest(&mut tx, permit, digest, content, parsed).await?;
            placeholders::check_complete(&mut tx, &id, digest, parsed).await?;
            self.tag_and_commit(tx, permit, id, digest, tags).await
        };
        let stored = stored.await;
        if let (Err(_), Ok(id)) = (&stored, Hold::existing(permit)) {
            // If this fails too, garbage collection removes the placeholder.
            self.remove_placeholder(&permit.name, id, digest).await.ok();
        }
        stored
    }

    /// Inserts the manifest's row, or fills its placeholder, and charges the quota. If the manifest
    /// already exists, only restarts its grace period.
    async fn insert_manifest(
        &self,
        tx: &mut Tx,
        permit: &Permit<can::Push>,
        digest: &Digest,
        content: &[u8],
        parsed: &Parsed,
    ) -> Result<RepositoryId> {
        let (id, now) = (self.hold.open_for_push(tx, permit).await?, self.context.now());
        let insert = sqlx::query(
            "INSERT INTO manifests
                 (repository_id, digest, media_type, subject, artifact_type, created_at, touched_at, pulled_at, content,
                  pushed_by)
             VALUES ($1, $2, $3, $4, $5, $6, $6, $6, $7, $8)
             ON CONFLICT (repository_id, digest) DO UPDATE SET media_type = $3, subject = $4, artifact_type = $5,
                 created_at = $6, touched_at = $6, pulled_at = $6, content = excluded.content, pushed_by = $8
             WHERE length(manifests.content) = 0",
        )
        .bind(&id)
        .bind(digest)
        .bind(parsed.media_type)
        .bind(&parsed.subject)
        .bind(&parsed.artifact_type)
        .bind(now)
        .bind(content.to_vec())
        .bind(permit.actor().principal().map(|it| &it.username));
        if insert.execute(tx.db()).await?.rows_affected() > 0 {
            self.hold.charge(tx, permit, None, content.len() as u64).await?;
            Hold::list_repository(tx, &id).await?;
            tags::review_attached(tx, &id, digest, now).await?;
        } else {
            sqlx::query(TOUCH).bind(now).bind(&id).bind(digest).execute(tx.db()).await?;
        }
        Ok(id)
    }

    async fn tag_and_commit(
        &self,
        mut tx: Tx,
        permit: &Permit<can::Push>,
        id: RepositoryId,
        digest: &Digest,
        tags: &[Tag],
    ) -> Result<()> {
        let now = self.context.now();
        let entry = Entry::allowed(permit, Action::ManifestPush).on(&id);
        for tag in tags {
            tags::set(&mut tx, permit, &id, TagUpdate { tag, digest, pushed_at: now }, now).await?;
            let detail = format!("{}:{tag}@{digest}", permit.name);
            self.context
                .audit
                .record(&mut tx, entry.clone().tagged(Some(tag)).detail(detail))
                .await?;
        }
        match tags {
            [] => {
                self.context
                    .audit
                    .record(&mut tx, entry.detail(format!("{}@{digest}", permit.name)))
                    .await?
            }
            _ => tags::check_limit(&mut tx, &id, digest).await?,
        }
        // A host command may run without the server's configuration, so ATProto may be enabled on
        // the server even though this process has it off.
        if self.context.settings.atproto.is_some() || matches!(permit.actor(), Actor::Host(_)) {
            self.emit_content_changed(&mut tx, &id).await?;
        }
        tx.invalidate(Topic::repository(&permit.name));
        tx.commit().await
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
