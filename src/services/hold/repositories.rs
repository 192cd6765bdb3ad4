//! Creates and updates repositories, and manages their visibility and settings. The
//! `registry` service manages their blobs, manifests and tags.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use sqlx::AnyExecutor;
use utoipa::ToSchema;

use super::facts::{NamespaceRow, RepositoryLookup, lock_and_claim_namespace};

use super::{Hold, Keeping, Retention};
use crate::error::{Code, Error, Result};
use crate::platform::audit::{Action, Entry};
use crate::platform::store::{Topic, Tx};
use crate::policy::{
    Ability, Actor, Permit, Repository, RepositoryFacts, Standing, Visibility, authorize, can,
};
use crate::services::hold::PullAccessChanged;
use crate::types::{RepositoryId, RepositoryName, TagPatterns, Timestamp, Username, given};

const MAX_REPOSITORIES_PER_NAMESPACE: i64 = 100_000;

#[derive(Serialize, ToSchema, sqlx_macros::FromRow)]
pub struct RepositoryRecord {
    #[sqlx(rename = "id")]
    pub repository_id: RepositoryId,
    pub name: RepositoryName,
    pub visibility: Visibility,
    /// The owner's username. `null` if the repository is shared or its owner was deleted.
    pub owner: Option<Username>,
    pub created_at: Timestamp,
    #[serde(flatten)]
    #[sqlx(flatten)]
    pub keeping: Keeping,
    #[serde(skip)]
    #[sqlx(flatten)]
    namespace: NamespaceRow,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewRepository {
    pub name: RepositoryName,
    /// Defaults to `hold`.
    pub visibility: Option<Visibility>,
}

#[derive(Default, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct RepositoryChange {
    pub visibility: Option<Visibility>,
    /// Glob patterns that replace the current ones. `[]` or `null` removes them all.
    #[serde(deserialize_with = "given")]
    #[schema(value_type = Option<Vec<String>>)]
    pub immutable_tags: Option<Option<TagPatterns>>,
    /// Rules that replace the current ones. `null` turns retention off, which keeps everything.
    #[serde(deserialize_with = "given")]
    #[schema(value_type = Option<Retention>)]
    pub retention: Option<Option<Retention>>,
}

macro_rules! select_repositories {
    ($rest:literal) => {
        concat!(
            "SELECT r.id, r.name, r.visibility, r.created_at, r.immutable_tags, r.retention,
                 n.personal, n.account_id AS owner_id, a.username AS owner
             FROM repositories r JOIN namespaces n ON n.name = r.namespace
             LEFT JOIN accounts a ON a.id = n.account_id ",
            $rest
        )
    };
}

pub(super) use select_repositories;

impl RepositoryRecord {
    async fn load(db: impl AnyExecutor<'_>, id: &RepositoryId) -> Result<Self> {
        let query =
            sqlx::query_as(select_repositories!("WHERE r.id = $1 AND r.deleted_at IS NULL"))
                .bind(id);
        query.fetch_optional(db).await?.ok_or_else(Error::unknown_repository)
    }

    pub(super) fn facts(&self, standing: Arc<Standing>) -> RepositoryFacts {
        let repository = Repository { id: self.repository_id.clone(), visibility: self.visibility };
        let namespace = self.namespace.of(self.name.namespace());
        RepositoryLookup { namespace, repository: Some(repository) }
            .facts(self.name.clone(), standing)
    }
}

impl Hold {
    /// Authorizes `A` on the repository with this ID. An actor who may not view the repository gets
    /// the same error as if it did not exist.
    pub async fn authorize_by_id<A: Ability<Facts = RepositoryFacts>>(
        &self,
        actor: &Actor,
        id: &RepositoryId,
    ) -> Result<Permit<A>> {
        let record = RepositoryRecord::load(self.context.store.reader(), id).await?;
        let (facts, now) = (record.facts(self.standing(actor).await?), self.context.now());
        authorize::<can::ViewRepository>(actor, facts.clone(), now)?;
        Ok(authorize(actor, facts, now)?)
    }

    pub async fn repository(
        &self,
        permit: &Permit<can::ViewRepository>,
    ) -> Result<RepositoryRecord> {
        RepositoryRecord::load(self.context.store.reader(), Self::existing(permit)?).await
    }

    /// Returns the repository's ID, or an unknown-repository error if no repository has this name.
    pub fn existing(facts: &RepositoryFacts) -> Result<&RepositoryId> {
        facts.repository.as_ref().map(|it| &it.id).ok_or_else(Error::unknown_repository)
    }

    /// Creates an empty repository, so that it can be made private before the first push.
    pub async fn create_repository(
        &self,
        actor: &Actor,
        new: NewRepository,
    ) -> Result<RepositoryRecord> {
        let permit = self.authorize::<can::ManageRepository>(actor, new.name).await?;
        let visibility = new.visibility.unwrap_or(Visibility::Hold);
        self.check_visibility(&permit, visibility)?;
        let mut tx = self.context.store.begin().await?;
        let id = self.open_or_create(&mut tx, &permit, visibility).await?;
        // An unlisted repository with no manifest is what a failed first push left, so it counts as new.
        if !Self::list_repository(&mut tx, &id).await? || has_manifests(&mut tx, &id).await? {
            return Err(Error::new(Code::RepositoryExists, "that repository already exists"));
        }
        let update = sqlx::query("UPDATE repositories SET visibility = $1 WHERE id = $2");
        update.bind(visibility).bind(&id).execute(tx.db()).await?;
        if permit.repository.is_some() {
            let detail = format!("{} is {visibility}", permit.name);
            let entry = Entry::allowed(&permit, Action::RepositoryUpdate).detail(detail);
            self.context.audit.record(&mut tx, entry).await?;
        }
        let record = RepositoryRecord::load(tx.db(), &id).await?;
        tx.commit().await?;
        Ok(record)
    }

    /// Locks the repository for a push, and creates it on the first push. Unlike
    /// [`Self::lock_repository`], this does not invalidate the repository's cached content.
    pub async fn open_for_push(
        &self,
        tx: &mut Tx,
        permit: &Permit<can::Push>,
    ) -> Result<RepositoryId> {
        self.open_or_create(tx, permit, Visibility::Hold).await
    }

    async fn open_or_create<A: Ability<Facts = RepositoryFacts>>(
        &self,
        tx: &mut Tx,
        permit: &Permit<A>,
        visibility: Visibility,
    ) -> Result<RepositoryId> {
        match self.lock_and_reauthorize(tx, permit).await? {
            Some(id) => Ok(id),
            None => self.insert_repository(tx, permit, visibility).await,
        }
    }

    /// Makes a repository appear in lists, and returns whether it was unlisted. A repository starts
    /// unlisted, so that a push that fails after its first blob leaves no empty repository behind.
    pub async fn list_repository(tx: &mut Tx, id: &RepositoryId) -> Result<bool> {
        let list = sqlx::query(
            "UPDATE repositories SET is_listed = 1 WHERE id = $1 AND is_listed = 0 AND deleted_at IS NULL",
        );
        let was_unlisted = list.bind(id).execute(tx.db()).await?.rows_affected() > 0;
        if was_unlisted {
            tx.invalidate(Topic::REPOSITORY_LIST);
        }
        Ok(was_unlisted)
    }

    /// Locks the repository against concurrent changes, and invalidates its cached content when the
    /// transaction commits.
    pub async fn lock_repository(tx: &mut Tx, name: &RepositoryName) -> Result<()> {
        tx.invalidate(Topic::repository(name));
        Self::lock_repository_name(tx, name).await
    }

    pub async fn lock_repository_name(tx: &mut Tx, name: &RepositoryName) -> Result<()> {
        tx.lock(&format!("repository {name}")).await
    }

    /// Locks the repository name, and returns the ID of the repository that now has it, if any.
    ///
    /// An upload can take a long time, so the policy is checked again if the namespace's owner, the
    /// repository or its visibility has changed since the permit was issued.
    async fn lock_and_reauthorize<A: Ability<Facts = RepositoryFacts>>(
        &self,
        tx: &mut Tx,
        permit: &Permit<A>,
    ) -> Result<Option<RepositoryId>> {
        Self::lock_repository_name(tx, &permit.name).await?;
        let mut lookup = RepositoryLookup::load(tx.db(), &permit.name).await?;
        if lookup.repository.is_none() {
            lock_and_claim_namespace(tx, permit.name.namespace(), permit.actor(), &permit.standing)
                .await?;
            lookup = RepositoryLookup::load(tx.db(), &permit.name).await?;
        }
        let id = lookup.repository.as_ref().map(|repository| repository.id.clone());
        if lookup.namespace != permit.namespace || lookup.repository != permit.repository {
            let facts = lookup.facts(permit.name.clone(), permit.standing.clone());
            authorize::<A>(permit.actor(), facts, self.context.now())?;
        }
        Ok(id)
    }

    async fn insert_repository<A: Ability<Facts = RepositoryFacts>>(
        &self,
        tx: &mut Tx,
        permit: &Permit<A>,
        visibility: Visibility,
    ) -> Result<RepositoryId> {
        let (id, namespace) = (RepositoryId::generate(), permit.name.namespace());
        tx.check_row_limit("repositories", "namespace", namespace, MAX_REPOSITORIES_PER_NAMESPACE)
            .await?;
        sqlx::query(
            "INSERT INTO repositories (id, name, namespace, visibility, created_at, is_listed)
             VALUES ($1, $2, $3, $4, $5, 0)",
        )
        .bind(&id)
        .bind(&permit.name)
        .bind(namespace)
        .bind(visibility)
        .bind(self.context.now())
        .execute(tx.db())
        .await?;
        tx.invalidate(Topic::REPOSITORY_LIST);
        let detail = format!("{} is {visibility}", permit.name);
        let entry = Entry::allowed(permit, Action::RepositoryCreate).on(&id).detail(detail);
        self.context.audit.record(tx, entry).await?;
        Ok(id)
    }

    pub async fn change_repository(
        &self,
        permit: &Permit<can::ManageRepository>,
        change: RepositoryChange,
    ) -> Result<RepositoryRecord> {
        let id = Self::existing(permit)?;
        let mut tx = self.context.store.begin().await?;
        Self::lock_repository(&mut tx, &permit.name).await?;
        let mut record = RepositoryRecord::load(tx.db(), id).await?;
        Self::list_repository(&mut tx, id).await?;
        let mut changes = Vec::new();
        if let Some(visibility) = change.visibility {
            self.check_visibility(permit, visibility)?;
            record.visibility = visibility;
            tx.invalidate(Topic::REPOSITORY_LIST);
            self.emit_pull_access_changed(&mut tx, Some(id)).await?;
        }
        if let Some(patterns) = change.immutable_tags.map(Option::unwrap_or_default) {
            changes.push(format!("; immutable tags [{patterns}]"));
            record.keeping.immutable_tags = patterns;
        }
        if let Some(retention) = change.retention {
            if let Some(rules) = &retention {
                // Retention rules delete images, so setting them requires permission to delete.
                permit.also::<can::DeleteRepository>(self.context.now())?;
                rules.check()?;
            }
            changes.push(format!(
                "; retention {}",
                retention.as_ref().map_or("off".into(), Retention::to_string)
            ));
            record.keeping.retention = retention;
        }
        sqlx::query("UPDATE repositories SET visibility = $1, immutable_tags = $2, retention = $3 WHERE id = $4")
            .bind(record.visibility)
            .bind(&record.keeping.immutable_tags)
            .bind(&record.keeping.retention)
            .bind(id)
            .execute(tx.db())
            .await?;
        let detail = format!("{} is {}{}", record.name, record.visibility, changes.concat());
        self.context
            .commit(tx, Entry::allowed(permit, Action::RepositoryUpdate).detail(detail))
            .await?;
        Ok(record)
    }

    pub(super) async fn emit_pull_access_changed(
        &self,
        tx: &mut Tx,
        id: Option<&RepositoryId>,
    ) -> Result<()> {
        self.context.events.emit(tx, PullAccessChanged { repository_id: id.cloned() }).await
    }

    fn check_visibility(
        &self,
        permit: &Permit<can::ManageRepository>,
        visibility: Visibility,
    ) -> Result<()> {
        if visibility == Visibility::Public {
            let facts = RepositoryFacts::clone(permit);
            authorize::<can::MakePublic>(permit.actor(), facts, self.context.now())?;
        }
        Ok(())
    }
}

pub(super) async fn has_manifests(tx: &mut Tx, id: &RepositoryId) -> Result<bool> {
    let any = sqlx::query(
        "SELECT 1 FROM manifests WHERE repository_id = $1 AND length(content) > 0 LIMIT 1",
    );
    Ok(any.bind(id).fetch_optional(tx.db()).await?.is_some())
}
