//! Deletes repositories. A deleted repository is renamed and hidden at once, which frees its name and
//! stops its pulls. Its row stays until the `registry` service has removed its content.

use super::repositories::has_manifests;
use super::{Hold, totals};
use crate::error::{Error, Result};
use crate::platform::audit::{Action, Entry};
use crate::platform::store::{Topic, Tx};
use crate::policy::{Ability, Permit, RepositoryFacts, can};
use crate::services::identity::Identity;
use crate::types::{RepositoryId, RepositoryName, Timestamp, random};

/// Emitted when a repository has been hidden. The subscriber must remove its content, and then call
/// [`Hold::forget_deleted_repository`].
pub struct RepositoryDeleted {
    pub repository_id: RepositoryId,
}

impl Hold {
    /// Deletes the repository with its tags, manifests and blob links, and the grants that name it
    /// exactly. Grants on a prefix remain.
    pub async fn delete_repository(&self, permit: &Permit<can::DeleteRepository>) -> Result<()> {
        let mut tx = self.context.store.begin_bulk().await?;
        self.hide_repository(&mut tx, permit).await?;
        tx.commit().await
    }

    /// Deletes the repository only if it has no content and no grant, and returns whether it did.
    pub async fn delete_if_empty(
        &self,
        tx: &mut Tx,
        permit: &Permit<can::ManageRepository>,
    ) -> Result<bool> {
        Self::lock_repository(tx, &permit.name).await?;
        let content = sqlx::query(
            "SELECT 1 FROM manifests WHERE repository_id = $1
             UNION ALL SELECT 1 FROM repository_blobs WHERE repository_id = $1
             UNION ALL SELECT 1 FROM repository_grants WHERE namespace = $2 AND repository = $3 LIMIT 1",
        );
        let content =
            content.bind(Self::existing(permit)?).bind(permit.name.namespace()).bind(&permit.name);
        let is_empty = content.fetch_optional(tx.db()).await?.is_none();
        if is_empty {
            self.hide_repository(tx, permit).await?;
        }
        Ok(is_empty)
    }

    async fn hide_repository(
        &self,
        tx: &mut Tx,
        permit: &Permit<impl Ability<Facts = RepositoryFacts>>,
    ) -> Result<()> {
        let id = Self::existing(permit)?;
        Self::lock_repository(tx, &permit.name).await?;
        self.emit_pull_access_changed(tx, Some(id)).await?;
        // The new name is valid, so that an older node can still list repositories.
        sqlx::query(
            "UPDATE repositories SET name = $1, visibility = 'private', is_listed = 0, deleted_at = $2
             WHERE id = $3 AND deleted_at IS NULL RETURNING id",
        )
        .bind(format!("deleted-{}", random::text::<20>()))
        .bind(self.context.now())
        .bind(id)
        .fetch_optional(tx.db())
        .await?
        .ok_or_else(Error::unknown_repository)?;
        totals::remove(tx, id, &permit.name).await?;
        self.context.events.emit(tx, RepositoryDeleted { repository_id: id.clone() }).await?;
        sqlx::query("DELETE FROM repository_grants WHERE namespace = $1 AND repository = $2")
            .bind(permit.name.namespace())
            .bind(&permit.name)
            .execute(tx.db())
            .await?;
        tx.invalidate(Topic::ACCESS);
        let entry = Entry::allowed(permit, Action::RepositoryDelete).detail(&*permit.name);
        self.context.audit.record(tx, entry).await
    }

    /// Whether the repository has been deleted, so that only its purge may remove its content. Two
    /// transactions that both remove it could deadlock. The caller must hold the repository's lock.
    pub async fn is_deleted(tx: &mut Tx, id: &RepositoryId) -> Result<bool> {
        let live = sqlx::query("SELECT 1 FROM repositories WHERE id = $1 AND deleted_at IS NULL");
        Ok(live.bind(id).fetch_optional(tx.db()).await?.is_none())
    }

    /// Locks a deleted repository's namespace, and returns the namespace's name. Returns `None` if the
    /// repository's row is gone.
    pub async fn lock_deleted_repository(tx: &mut Tx, id: &RepositoryId) -> Result<Option<String>> {
        let namespace =
            "SELECT namespace FROM repositories WHERE id = $1 AND deleted_at IS NOT NULL";
        let namespace: Option<String> =
            sqlx::query_scalar(namespace).bind(id).fetch_optional(tx.db()).await?;
        if let Some(name) = &namespace {
            Identity::lock_namespace(tx, name).await?;
        }
        Ok(namespace)
    }

    pub async fn forget_deleted_repository(tx: &mut Tx, id: &RepositoryId) -> Result<()> {
        let delete =
            sqlx::query("DELETE FROM repositories WHERE id = $1 AND deleted_at IS NOT NULL");
        delete.bind(id).execute(tx.db()).await?;
        tx.invalidate(Topic::REPOSITORY_LIST);
        Ok(())
    }

    /// Deletes an unlisted repository that was created before `cutoff`, once garbage collection has removed
    /// the blobs of its failed push. Lists one whose manifest was stored by a node of an older version.
    pub async fn review_unlisted(
        tx: &mut Tx,
        name: &RepositoryName,
        id: &RepositoryId,
        cutoff: Timestamp,
    ) -> Result<()> {
        Self::lock_repository_name(tx, name).await?;
        if has_manifests(tx, id).await? {
            return Self::list_repository(tx, id).await.map(drop);
        }
        let delete = sqlx::query(
            "DELETE FROM repositories WHERE name = $1 AND is_listed = 0 AND created_at < $2
             AND NOT EXISTS (SELECT 1 FROM repository_blobs WHERE repository_id = repositories.id)
             AND NOT EXISTS (SELECT 1 FROM manifests WHERE repository_id = repositories.id)",
        );
        if delete.bind(name).bind(cutoff).execute(tx.db()).await?.rows_affected() > 0 {
            totals::remove(tx, id, name).await?;
            tx.invalidate(Topic::REPOSITORY_LIST);
        }
        Ok(())
    }
}
