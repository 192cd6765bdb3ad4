//! Sets and removes tags, keeps their count, and enforces tag immutability.

use sqlx::{AnyConnection, AssertSqlSafe};

use super::references;
use crate::error::{Code, Error, Result};
use crate::platform::store::{Dialect, Tx};
use crate::policy::{Denial, RepositoryFacts, Rule};
use crate::services::hold::{Hold, Keeping, TotalsChange};
use crate::types::{Digest, Flag, RepositoryId, Tag, Timestamp};

const MAX_TAGS_PER_MANIFEST: i64 = 100_000;
const MAX_TAGS_IN_ERROR: usize = 10;

pub struct TagUpdate<'a> {
    pub tag: &'a Tag,
    pub digest: &'a Digest,
    pub pushed_at: Timestamp,
}

pub async fn set(
    tx: &mut Tx,
    repository: &RepositoryFacts,
    id: &RepositoryId,
    new: TagUpdate<'_>,
    now: Timestamp,
) -> Result<()> {
    let TagUpdate { tag, digest, pushed_at } = new;
    let insert = sqlx::query_scalar(
        "INSERT INTO tags (repository_id, name, digest, pushed_at, is_attached)
         VALUES ($1, $2, $3, $4,
             (SELECT count(*) FROM manifests WHERE repository_id = $1 AND digest = $5 AND length(content) > 0))
         ON CONFLICT DO NOTHING RETURNING is_attached",
    );
    let image = tag.attached_to();
    let insert = insert.bind(id).bind(tag).bind(digest).bind(pushed_at);
    let inserted =
        insert.bind(image.as_ref().filter(|it| *it != digest)).fetch_optional(tx.db()).await?;
    if inserted.is_none() {
        prepare_untag(tx, repository, id, tag, Some(digest), now).await?;
        let update = sqlx::query(
            "UPDATE tags SET digest = $3, pushed_at = $4 WHERE repository_id = $1 AND name = $2",
        );
        update.bind(id).bind(tag).bind(digest).bind(pushed_at).execute(tx.db()).await?;
        if let Some(image) = image {
            review_attached(tx, id, &image, now).await?;
        }
    }
    let tags = i64::from(inserted == Some(Flag(false)));
    Hold::add_to_totals(tx, id, TotalsChange { tags, bytes: 0, pushed_at: Some(pushed_at) }, now)
        .await
}

/// Removes a tag, and returns whether it existed.
pub async fn remove(
    tx: &mut Tx,
    repository: &RepositoryFacts,
    id: &RepositoryId,
    tag: &Tag,
    now: Timestamp,
) -> Result<bool> {
    prepare_untag(tx, repository, id, tag, None, now).await?;
    let delete = sqlx::query_scalar(
        "DELETE FROM tags WHERE repository_id = $1 AND name = $2 RETURNING is_attached",
    );
    let removed = delete.bind(id).bind(tag).fetch_all(tx.db()).await?;
    count_removed(tx, id, &removed, now).await
}

/// Updates the totals, given the `is_attached` of each deleted tag. Returns whether there was any.
pub async fn count_removed(
    tx: &mut Tx,
    id: &RepositoryId,
    removed: &[Flag],
    now: Timestamp,
) -> Result<bool> {
    if !removed.is_empty() {
        let tags = -(removed.iter().filter(|is_attached| !is_attached.0).count() as i64);
        Hold::add_to_totals(tx, id, TotalsChange { tags, ..TotalsChange::default() }, now).await?;
    }
    Ok(!removed.is_empty())
}

/// Corrects `is_attached` on the tags that name `image`, after that manifest or one of those tags changed.
/// A signature can arrive before its image, and can outlast it.
pub async fn review_attached(
    tx: &mut Tx,
    id: &RepositoryId,
    image: &Digest,
    now: Timestamp,
) -> Result<()> {
    let flip = sqlx::query_scalar(
        "UPDATE tags SET is_attached = 1 - is_attached
         WHERE repository_id = $1 AND name IN ($3, $3 || '.sig', $3 || '.att', $3 || '.sbom')
           AND is_attached <> (SELECT count(*) FROM manifests image
               WHERE image.repository_id = $1 AND image.digest = $2 AND image.digest <> tags.digest
                 AND length(image.content) > 0)
         RETURNING is_attached",
    );
    let flipped: Vec<Flag> =
        flip.bind(id).bind(image).bind(image.replace(':', "-")).fetch_all(tx.db()).await?;
    for Flag(is_attached) in flipped {
        let tags = if is_attached { -1 } else { 1 };
        Hold::add_to_totals(tx, id, TotalsChange { tags, ..TotalsChange::default() }, now).await?;
    }
    Ok(())
}

/// Prepares to move a tag to `successor` or delete it, and fails if the tag is immutable. Restarts
/// the old manifest's grace period, because a client may still be pulling that manifest.
async fn prepare_untag(
    tx: &mut Tx,
    repository: &RepositoryFacts,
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
        && load_keeping(tx.db(), id).await?.is_immutable(tag)
    {
        let message = format!(
            "the tag {tag} is immutable in {}, so it cannot be moved or deleted",
            repository.name
        );
        return Err(immutable(repository, tag, message));
    }
    Ok(())
}

/// The query for the tags of the manifests that need `$2`, directly or through other manifests.
fn tags_of_holders(dialect: Dialect) -> String {
    let tags = dialect.lookup_join(
        "tags",
        "t",
        "name",
        "t.repository_id = $1 AND t.digest = holders.digest",
    );
    format!("{} SELECT name FROM holders {tags}", references::with_holders(dialect))
}

/// Fails if an immutable tag references the manifest or blob, directly or through other manifests.
pub async fn check_not_pinned(
    db: &mut AnyConnection,
    dialect: Dialect,
    repository: &RepositoryFacts,
    digest: &Digest,
) -> Result<()> {
    let id = Hold::existing(repository)?;
    let keeping = load_keeping(db, id).await?;
    if keeping.immutable_tags.is_empty() {
        return Ok(());
    }
    let sql = format!(
        "{} UNION ALL SELECT name FROM tags WHERE repository_id = $1 AND digest = $2",
        tags_of_holders(dialect)
    );
    let tags = sqlx::query_scalar(AssertSqlSafe(sql)).bind(id).bind(digest);
    let tags: Vec<Tag> = tags.fetch_all(db).await?;
    match tags.iter().find(|tag| keeping.is_immutable(tag)) {
        Some(tag) => {
            let message = format!(
                "the immutable tag {tag} needs {digest}, so that cannot be deleted from {}",
                repository.name
            );
            Err(immutable(repository, tag, message))
        }
        None => Ok(()),
    }
}

/// Fails if a tagged index lists the manifest, because deleting the manifest would break that tag.
pub async fn check_not_in_tagged_index(
    db: &mut AnyConnection,
    dialect: Dialect,
    repository: &RepositoryFacts,
    digest: &Digest,
) -> Result<()> {
    let id = Hold::existing(repository)?;
    let sql = format!("{} LIMIT $3", tags_of_holders(dialect));
    let tags = sqlx::query_scalar(AssertSqlSafe(sql)).bind(id).bind(digest);
    let mut tags: Vec<String> = tags.bind(MAX_TAGS_IN_ERROR as i64 + 1).fetch_all(db).await?;
    if tags.is_empty() {
        return Ok(());
    }
    tags.sort();
    if let Some(extra) = tags.get_mut(MAX_TAGS_IN_ERROR) {
        *extra = "and more".into();
    }
    let message = format!(
        "{digest} is part of an index with these tags, so delete them first: {}",
        tags.join(", ")
    );
    Err(Error::refused(Code::ManifestInUse, message, Denial::of(Rule::ManifestInUse, repository)))
}

/// Fails if the manifest has too many tags. Call this after setting them.
pub async fn check_limit(tx: &mut Tx, id: &RepositoryId, digest: &Digest) -> Result<()> {
    let count =
        sqlx::query_scalar("SELECT count(*) FROM tags WHERE repository_id = $1 AND digest = $2");
    let count: i64 = count.bind(id).bind(digest).fetch_one(tx.db()).await?;
    if count > MAX_TAGS_PER_MANIFEST {
        return Err(Error::new(Code::LimitReached, "a manifest can have at most 100,000 tags"));
    }
    Ok(())
}

pub async fn load_keeping(db: &mut AnyConnection, id: &RepositoryId) -> Result<Keeping> {
    Keeping::of(db, id).await?.ok_or_else(Error::unknown_repository)
}

fn immutable(repository: &RepositoryFacts, tag: &Tag, message: String) -> Error {
    let (resource_name, tag) = (Some(format!("{}:{tag}", repository.name)), Some(tag.clone()));
    let denial = Denial { resource_name, tag, ..Denial::of(Rule::TagImmutable, repository) };
    Error::refused(Code::TagImmutable, message, denial)
}
