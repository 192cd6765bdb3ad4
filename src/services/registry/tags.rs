//! Sets and removes tags, and enforces tag immutability.

use crate::error::{Code, Error, Result};
use crate::platform::store::Tx;
use crate::services::hold::Keeping;
use crate::types::{Digest, RepositoryId, Tag, Timestamp};

pub struct TagUpdate<'a> {
    pub tag: &'a Tag,
    pub digest: &'a Digest,
    pub pushed_at: Timestamp,
}

pub async fn set(tx: &mut Tx, id: &RepositoryId, new: TagUpdate<'_>, now: Timestamp) -> Result<()> {
    let write = |sql| sqlx::query(sql).bind(id).bind(new.tag).bind(new.digest).bind(new.pushed_at);
    let insert = "INSERT INTO tags (repository_id, name, digest, pushed_at) VALUES ($1, $2, $3, $4)
                  ON CONFLICT DO NOTHING";
    if write(insert).execute(tx.db()).await?.rows_affected() == 0 {
        prepare_untag(tx, id, new.tag, Some(new.digest), now).await?;
        let update =
            "UPDATE tags SET digest = $3, pushed_at = $4 WHERE repository_id = $1 AND name = $2";
        write(update).execute(tx.db()).await?;
    }
    Ok(())
}

/// Removes a tag, and returns whether it existed.
pub async fn remove(tx: &mut Tx, id: &RepositoryId, tag: &Tag, now: Timestamp) -> Result<bool> {
    prepare_untag(tx, id, tag, None, now).await?;
    let delete = sqlx::query("DELETE FROM tags WHERE repository_id = $1 AND name = $2");
    Ok(delete.bind(id).bind(tag).execute(tx.db()).await?.rows_affected() > 0)
}

/// Prepares to move a tag to `successor` or delete it, and fails if the tag is immutable. Restarts
/// the old manifest's grace period, because a client may still be pulling that manifest.
async fn prepare_untag(
    tx: &mut Tx,
    id: &RepositoryId,
    tag: &Tag,
    successor: Option<&Digest>,
    now: Timestamp,
) -> Result<()> {
    let previous: Option<Digest> = sqlx::query_scalar(
        "UPDATE manifests SET touched_at = $1 WHERE repository_id = $2
             AND digest = (SELECT digest FROM tags WHERE repository_id = $2 AND name = $3) RETURNING digest",
    )
    .bind(now)
    .bind(id)
    .bind(tag)
    .fetch_optional(tx.db())
    .await?;
    if previous.is_some()
        && previous.as_ref() != successor
        && load_keeping(tx, id).await?.is_immutable(tag)
    {
        let message = format!("the tag {tag} is immutable, so it cannot be moved or deleted");
        return Err(Error::new(Code::TagImmutable, message));
    }
    Ok(())
}

/// Fails if an immutable tag references the manifest or blob, directly or through other manifests.
pub async fn check_not_pinned(tx: &mut Tx, id: &RepositoryId, digest: &Digest) -> Result<()> {
    let keeping = load_keeping(tx, id).await?;
    if keeping.immutable_tags.is_empty() {
        return Ok(());
    }
    // `CROSS JOIN` forces SQLite to use the left table as the outer loop.
    let tags: Vec<Tag> = sqlx::query_scalar(
        "WITH RECURSIVE holders (digest) AS (
             SELECT digest FROM manifests WHERE repository_id = $1 AND digest = $2
             UNION SELECT digest FROM manifest_references WHERE repository_id = $1 AND needs = $2
             UNION SELECT r.digest FROM holders CROSS JOIN manifest_references r
                 WHERE r.repository_id = $1 AND r.needs = holders.digest)
         SELECT name FROM holders CROSS JOIN tags WHERE repository_id = $1 AND tags.digest = holders.digest",
    )
    .bind(id)
    .bind(digest)
    .fetch_all(tx.db())
    .await?;
    match tags.iter().find(|tag| keeping.is_immutable(tag)) {
        Some(tag) => {
            let message =
                format!("the immutable tag {tag} needs {digest}, so that cannot be deleted");
            Err(Error::new(Code::TagImmutable, message))
        }
        None => Ok(()),
    }
}

async fn load_keeping(tx: &mut Tx, id: &RepositoryId) -> Result<Keeping> {
    Keeping::of(tx.db(), id).await?.ok_or_else(Error::unknown_repository)
}
