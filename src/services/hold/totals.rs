//! Each repository's running totals. The `registry` service reports a change in the transaction that
//! makes it.

use serde::Serialize;
use sqlx::AnyExecutor;
use utoipa::ToSchema;

use super::{Hold, search};
use crate::error::Result;
use crate::platform::store::Tx;
use crate::types::{Flag, RepositoryId, RepositoryName, Timestamp};

#[derive(Serialize, ToSchema, sqlx_macros::FromRow)]
#[schema(as = RepositoryTotals)]
pub struct Totals {
    /// The number of tags, apart from those that attach a signature or the like to an image.
    pub tag_count: i64,
    /// The bytes of the repository's layers and configs, each counted once.
    pub size: i64,
    /// How often the manifest of an image or an artifact was downloaded. An index does not count.
    pub pulls: i64,
    pub last_pushed_at: Option<Timestamp>,
}

/// The columns of [`Totals`], from `repository_totals` aliased as `totals`.
macro_rules! totals_columns {
    () => {
        " coalesce(totals.tags, 0) AS tag_count, coalesce(totals.bytes, 0) AS size,
          coalesce(totals.pulls, 0) AS pulls, nullif(totals.pushed_at, 0) AS last_pushed_at "
    };
}
pub(super) use totals_columns;

#[derive(Clone, Copy, Default)]
pub struct TotalsChange {
    pub tags: i64,
    pub bytes: i64,
    pub pushed_at: Option<Timestamp>,
}

/// Identifies one set of a repository's tag names.
#[derive(Clone, Copy, Default, PartialEq, sqlx_macros::FromRow)]
pub struct TagCount {
    pub tags: i64,
    /// Differs from an earlier value if any tag has been removed since.
    pub tag_removals: i64,
}

impl TagCount {
    pub async fn of(db: impl AnyExecutor<'_>, id: &RepositoryId) -> Result<Self> {
        let count = sqlx::query_as(
            "SELECT tags, tag_removals FROM repository_totals WHERE repository_id = $1",
        );
        Ok(count.bind(id).fetch_optional(db).await?.unwrap_or_default())
    }
}

impl Hold {
    /// The caller must hold the repository's lock.
    pub async fn add_to_totals(
        tx: &mut Tx,
        id: &RepositoryId,
        TotalsChange { tags, bytes, pushed_at }: TotalsChange,
        now: Timestamp,
    ) -> Result<()> {
        let update = sqlx::query(
            "UPDATE repository_totals
             SET tags = tags + $2, tag_removals = tag_removals + $3, bytes = bytes + $4, changed_at = $5,
                 pushed_at = CASE WHEN pushed_at < $6 THEN $6 ELSE pushed_at END
             WHERE repository_id = $1",
        );
        let update = update.bind(id).bind(tags).bind(Flag(tags < 0)).bind(bytes).bind(now);
        Ok(update.bind(pushed_at.map_or(0, Timestamp::millis)).execute(tx.db()).await.map(drop)?)
    }

    pub async fn add_pulls(tx: &mut Tx, id: &RepositoryId, pulls: i64) -> Result<()> {
        let update =
            sqlx::query("UPDATE repository_totals SET pulls = pulls + $1 WHERE repository_id = $2");
        Ok(update.bind(pulls).bind(id).execute(tx.db()).await.map(drop)?)
    }

    /// Makes a repository searchable and gives it totals, unless it has them. The caller must hold the
    /// repository's lock.
    pub async fn start_totals(tx: &mut Tx, id: &RepositoryId, name: &RepositoryName) -> Result<()> {
        let insert = sqlx::query(
            "INSERT INTO repository_totals (repository_id, name) VALUES ($1, $2) ON CONFLICT DO NOTHING",
        );
        match insert.bind(id).bind(name).execute(tx.db()).await?.rows_affected() {
            0 => Ok(()),
            _ => search::add_to_index(tx, name).await,
        }
    }
}

pub(super) async fn remove(tx: &mut Tx, id: &RepositoryId, name: &RepositoryName) -> Result<()> {
    sqlx::query("DELETE FROM repository_totals WHERE repository_id = $1")
        .bind(id)
        .execute(tx.db())
        .await?;
    search::remove_from_index(tx, name).await
}
