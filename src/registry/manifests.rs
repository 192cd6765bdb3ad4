//! Manifests and the tags that point at them.

use std::collections::HashSet;
use std::fmt;
use std::sync::Arc;

use bytes::Bytes;

use super::Registry;
use super::blobs::linked_size;
use super::format::{self, Descriptor, Family, Parsed};
use crate::audit::{Action, Entry};
use crate::error::{Code, Error, Result};
use crate::hold::Hold;
use crate::policy::{Permit, can};
use crate::store::{Topic, Tx};
use crate::types::{Algorithm, Digest, RepositoryId, Tag};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Reference {
    Tag(Tag),
    Digest(Digest),
}

/// As it follows a repository's name: `:v1` or `@sha256:…`.
impl fmt::Display for Reference {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tag(tag) => write!(f, ":{tag}"),
            Self::Digest(digest) => write!(f, "@{digest}"),
        }
    }
}

#[derive(sqlx::FromRow)]
pub struct Manifest {
    pub digest: Digest,
    pub media_type: String,
    #[sqlx(try_from = "Vec<u8>")]
    pub content: Bytes,
}

pub struct ManifestPush<'a> {
    pub reference: Reference,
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
        let load = async { self.load_manifest(id, &reference).await?.ok_or_else(unknown_manifest) };
        let (key, topic) = ((id.clone(), reference.clone()), Topic::repository(&permit.name));
        let manifest = self.manifests.get(key, &[topic], load).await?;
        self.base.audit.count(Entry::allowed(permit, Action::ManifestPull).detail(&*permit.name));
        Ok(manifest)
    }

    pub(super) async fn load_manifest(
        &self,
        repository_id: &RepositoryId,
        reference: &Reference,
    ) -> Result<Option<Arc<Manifest>>> {
        let (sql, key): (_, &str) = match reference {
            Reference::Tag(tag) => (
                "SELECT digest, media_type, content FROM tags JOIN manifests USING (repository_id, digest)
                 WHERE repository_id = $1 AND name = $2",
                tag,
            ),
            Reference::Digest(digest) => (
                "SELECT digest, media_type, content FROM manifests
                 WHERE repository_id = $1 AND digest = $2",
                digest,
            ),
        };
        let query = sqlx::query_as(sql).bind(repository_id).bind(key);
        Ok(query.fetch_optional(self.base.store.reader()).await?.map(Arc::new))
    }

    pub async fn push_manifest(
        &self,
        permit: &Permit<can::Push>,
        push: ManifestPush<'_>,
    ) -> Result<Pushed> {
        let digest = digest_of(&push)?;
        let parsed = format::parse(&push.content, push.content_type)?;
        let now = self.base.now();

        let mut tx = self.base.store.begin().await?;
        let id = self.hold.open_for_push(&mut tx, permit).await?;
        sqlx::query(
            "INSERT INTO manifests
                 (repository_id, digest, media_type, subject, artifact_type, created_at, content)
             VALUES ($1, $2, $3, $4, $5, $6, $7) ON CONFLICT DO NOTHING",
        )
        .bind(&id)
        .bind(&digest)
        .bind(parsed.media_type)
        .bind(&parsed.subject)
        .bind(&parsed.artifact_type)
        .bind(now)
        .bind(push.content.to_vec())
        .execute(tx.db())
        .await?;
        record_references(&mut tx, &id, &digest, &parsed).await?;

        let mut detail = format!("{}{}", permit.name, push.reference);
        if let Reference::Tag(tag) = &push.reference {
            sqlx::query(
                "INSERT INTO tags (repository_id, name, digest, pushed_at) VALUES ($1, $2, $3, $4)
                 ON CONFLICT (repository_id, name) DO UPDATE SET digest = $3, pushed_at = $4",
            )
            .bind(&id)
            .bind(tag)
            .bind(&digest)
            .bind(now)
            .execute(tx.db())
            .await?;
            detail = format!("{detail}@{digest}");
        }
        let entry = Entry::allowed(permit, Action::ManifestPush).on(&id).detail(detail);
        self.base.commit(tx, entry).await?;
        Ok(Pushed { digest, subject: parsed.subject })
    }

    /// By tag, only the tag goes. By digest, the manifest goes with all its tags.
    pub async fn delete_manifest(
        &self,
        permit: &Permit<can::Delete>,
        reference: &Reference,
    ) -> Result<()> {
        let (sql, key): (_, &str) = match reference {
            Reference::Tag(tag) => ("DELETE FROM tags WHERE repository_id = $1 AND name = $2", tag),
            Reference::Digest(digest) => {
                ("DELETE FROM manifests WHERE repository_id = $1 AND digest = $2", digest)
            }
        };
        let mut tx = self.base.store.begin().await?;
        Hold::lock_repository(&mut tx, &permit.name).await?;
        let delete = sqlx::query(sql).bind(Hold::existing(permit)?).bind(key);
        if delete.execute(tx.db()).await?.rows_affected() == 0 {
            return Err(unknown_manifest());
        }
        let detail = format!("{}{reference}", permit.name);
        self.base.commit(tx, Entry::allowed(permit, Action::ManifestDelete).detail(detail)).await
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

async fn record_references(
    tx: &mut Tx,
    repository_id: &RepositoryId,
    digest: &Digest,
    parsed: &Parsed,
) -> Result<()> {
    let mut seen = HashSet::new();
    for descriptor in
        parsed.descriptors.iter().filter(|it| seen.insert((&it.digest, it.size, it.is_foreign())))
    {
        if !descriptor.is_foreign() {
            check_present(tx, repository_id, parsed.family, descriptor).await?;
        }
        sqlx::query(
            "INSERT INTO manifest_references (repository_id, digest, needs) VALUES ($1, $2, $3)
             ON CONFLICT DO NOTHING",
        )
        .bind(repository_id)
        .bind(digest)
        .bind(&descriptor.digest)
        .execute(tx.db())
        .await?;
    }
    Ok(())
}

/// An index usually points at manifests, but BuildKit's cache index points at blobs.
async fn check_present(
    tx: &mut Tx,
    repository_id: &RepositoryId,
    family: Family,
    descriptor: &Descriptor,
) -> Result<()> {
    let Descriptor { digest, size: claimed, .. } = descriptor;
    let mut size = linked_size(tx.db(), repository_id, digest).await?;
    if size.is_none() && family == Family::Index {
        let length = sqlx::query_scalar(
            "SELECT length(content) FROM manifests WHERE repository_id = $1 AND digest = $2",
        );
        let length = length.bind(repository_id).bind(digest).fetch_optional(tx.db()).await?;
        size = length.map(i64::unsigned_abs);
    }
    match size {
        Some(size) if size == *claimed => Ok(()),
        Some(size) => {
            let message =
                format!("the manifest says that {digest} has {claimed} bytes; it has {size}");
            Err(Error::new(Code::ManifestInvalid, message))
        }
        None => {
            let message =
                format!("the manifest needs {digest}; push that to this repository first");
            Err(Error::new(Code::ManifestBlobUnknown, message))
        }
    }
}

pub fn unknown_manifest() -> Error {
    Error::new(Code::ManifestUnknown, "the repository has no such tag or manifest")
}
