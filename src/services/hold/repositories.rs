//! Repositories as things that are owned and seen. Their content is the registry's.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use sqlx::AnyExecutor;
use utoipa::ToSchema;

use super::facts::{NamespaceRow, Place, enter_namespace};
use super::quotas::refund_repository;
use super::{Hold, Keeping, Retention};
use crate::error::{Code, Error, Result};
use crate::platform::audit::{Action, Entry};
use crate::platform::jobs::JobKind;
use crate::platform::store::{Topic, Tx};
use crate::policy::{
    Ability, Actor, Permit, Repository, RepositoryFacts, Standing, Visibility, authorize, can,
};
use crate::types::{Did, RepositoryId, RepositoryName, TagPatterns, Timestamp, Username, given};

#[derive(Serialize, ToSchema, sqlx::FromRow)]
pub struct RepositoryRecord {
    #[sqlx(rename = "id")]
    pub repository_id: RepositoryId,
    pub name: RepositoryName,
    pub visibility: Visibility,
    /// `null` for a shared repository, and for one whose owner was deleted.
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
    /// `hold` if left out.
    pub visibility: Option<Visibility>,
}

#[derive(Default, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct RepositoryChange {
    pub visibility: Option<Visibility>,
    /// Globs, in place of any before. `[]` or `null` for none.
    #[serde(deserialize_with = "given")]
    #[schema(value_type = Option<Vec<String>>)]
    pub immutable_tags: Option<Option<TagPatterns>>,
    /// In place of any before. `null` keeps everything.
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
        let query = sqlx::query_as(select_repositories!("WHERE r.id = $1")).bind(id);
        query.fetch_optional(db).await?.ok_or_else(Error::unknown_repository)
    }

    pub(super) fn facts(&self, standing: Arc<Standing>) -> RepositoryFacts {
        let repository = Repository { id: self.repository_id.clone(), visibility: self.visibility };
        let namespace = self.namespace.of(self.name.namespace());
        Place { namespace, repository: Some(repository) }.facts(self.name.clone(), standing)
    }
}

impl Hold {
    /// Whoever may not see the repository gets the same answer as if there were none.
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

    /// The ID of the permit's repository, if there is one at its name.
    pub fn existing(facts: &RepositoryFacts) -> Result<&RepositoryId> {
        facts.repository.as_ref().map(|it| &it.id).ok_or_else(Error::unknown_repository)
    }

    /// Makes an empty repository, so that it can be private before anything is in it.
    pub async fn create_repository(
        &self,
        actor: &Actor,
        new: NewRepository,
    ) -> Result<RepositoryRecord> {
        let permit = self.authorize::<can::ManageRepository>(actor, new.name).await?;
        let visibility = new.visibility.unwrap_or(Visibility::Hold);
        self.check_visibility(&permit, visibility)?;
        let mut tx = self.context.store.begin().await?;
        if self.settle(&mut tx, &permit).await?.is_some() {
            return Err(Error::new(Code::RepositoryExists, "that repository already exists"));
        }
        let id = self.insert_repository(&mut tx, &permit, visibility).await?;
        let record = RepositoryRecord::load(tx.db(), &id).await?;
        tx.commit().await?;
        Ok(record)
    }

    /// Locks the repository for a push, creating it if this is the first. What is cached of it stays.
    pub async fn open_for_push(
        &self,
        tx: &mut Tx,
        permit: &Permit<can::Push>,
    ) -> Result<RepositoryId> {
        match self.settle(tx, permit).await? {
            Some(id) => Ok(id),
            None => self.insert_repository(tx, permit, Visibility::Hold).await,
        }
    }

    /// Orders the changes to one repository, and drops what is cached of it when they commit.
    pub async fn lock_repository(tx: &mut Tx, name: &RepositoryName) -> Result<()> {
        tx.invalidate(Topic::repository(name));
        Self::wait_for_repository(tx, name).await
    }

    async fn wait_for_repository(tx: &mut Tx, name: &RepositoryName) -> Result<()> {
        tx.lock(&format!("repository {name}")).await
    }

    /// Locks the name, and gives the repository that is there now. An upload can take long, so if
    /// the name has changed hands or visibility since the permit, the policy is asked again.
    async fn settle<A: Ability<Facts = RepositoryFacts>>(
        &self,
        tx: &mut Tx,
        permit: &Permit<A>,
    ) -> Result<Option<RepositoryId>> {
        Self::wait_for_repository(tx, &permit.name).await?;
        let mut place = Place::load(tx.db(), &permit.name).await?;
        if place.repository.is_none() {
            enter_namespace(tx, permit.name.namespace(), permit.actor(), &permit.standing).await?;
            place = Place::load(tx.db(), &permit.name).await?;
        }
        let id = place.repository.as_ref().map(|repository| repository.id.clone());
        if place.namespace != permit.namespace || place.repository != permit.repository {
            let facts = place.facts(permit.name.clone(), permit.standing.clone());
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
        let id = RepositoryId::generate();
        sqlx::query(
            "INSERT INTO repositories (id, name, namespace, visibility, created_at)
             VALUES ($1, $2, $3, $4, $5)",
        )
        .bind(&id)
        .bind(&permit.name)
        .bind(permit.name.namespace())
        .bind(visibility)
        .bind(self.context.now())
        .execute(tx.db())
        .await?;
        tx.invalidate(Topic::PLACES);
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
        let mut changes = Vec::new();
        if let Some(visibility) = change.visibility {
            self.check_visibility(permit, visibility)?;
            record.visibility = visibility;
            tx.invalidate(Topic::PLACES);
            self.review_records(&mut tx, id).await?;
        }
        if let Some(patterns) = change.immutable_tags.map(Option::unwrap_or_default) {
            changes.push(format!("; immutable tags [{patterns}]"));
            record.keeping.immutable_tags = patterns;
        }
        if let Some(retention) = change.retention {
            if let Some(rules) = &retention {
                // A rule deletes images, so it takes the right to.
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

    /// After its tags or manifests have changed, has its owner's PDS brought up to date.
    pub async fn republish(&self, tx: &mut Tx, id: &RepositoryId) -> Result<()> {
        let owner = sqlx::query_scalar(
            "SELECT did FROM repositories r JOIN namespaces n ON n.name = r.namespace
             JOIN accounts a ON a.id = n.account_id JOIN oauth_sessions USING (did)
             WHERE r.id = $1 AND r.visibility <> 'private'",
        );
        match owner.bind(id).fetch_optional(tx.db()).await? {
            Some::<Did>(did) => self.jobs.request(tx, JobKind::PublishRecords, &did).await,
            None => Ok(()),
        }
    }

    /// After a change to who may pull one repository, or with `""` any, has every PDS follow.
    pub(super) async fn review_records(&self, tx: &mut Tx, repository_id: &str) -> Result<()> {
        match self.context.settings.atproto {
            Some(_) => self.jobs.request(tx, JobKind::ReviewRecords, repository_id).await,
            // A server that starts with it on reviews them all.
            None => Ok(()),
        }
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

    /// Its tags, manifests and blob links go with it, and so do the grants on its exact name.
    pub async fn delete_repository(&self, permit: &Permit<can::DeleteRepository>) -> Result<()> {
        let mut tx = self.context.store.begin().await?;
        Self::lock_repository(&mut tx, &permit.name).await?;
        refund_repository(&mut tx, permit).await?;
        self.review_records(&mut tx, Self::existing(permit)?).await?;
        sqlx::query("DELETE FROM repositories WHERE id = $1 RETURNING id")
            .bind(Self::existing(permit)?)
            .fetch_optional(tx.db())
            .await?
            .ok_or_else(Error::unknown_repository)?;
        sqlx::query("DELETE FROM repository_grants WHERE namespace = $1 AND repository = $2")
            .bind(permit.name.namespace())
            .bind(&permit.name)
            .execute(tx.db())
            .await?;
        tx.invalidate(Topic::ACCESS);
        let entry = Entry::allowed(permit, Action::RepositoryDelete).detail(&*permit.name);
        self.context.commit(tx, entry).await
    }
}
