//! Reads and creates repositories. The `registry` service manages their blobs, manifests and tags.

use serde::{Deserialize, Serialize};
use sqlx::AnyExecutor;
use utoipa::ToSchema;

use super::facts::{NamespaceRow, RepositoryLookup, lock_and_claim_namespace};
use super::totals::Totals;
use super::{Hold, Keeping, Signing};
use crate::error::{Code, Error, Result};
use crate::platform::audit::{Action, Entry};
use crate::platform::store::{Topic, Tx};
use crate::policy::{
    Ability, Actor, HoldFacts, Listener, Permit, Repository, RepositoryFacts, Visibility,
    authorize, can,
};
use crate::types::{
    Flag, Label, Markdown, RepositoryId, RepositoryName, TeamName, Timestamp, Username,
};

const MAX_REPOSITORIES_PER_NAMESPACE: i64 = 100_000;

#[derive(Serialize, ToSchema, sqlx_macros::FromRow)]
pub struct RepositoryRecord {
    #[sqlx(rename = "id")]
    pub repository_id: RepositoryId,
    pub name: RepositoryName,
    pub visibility: Visibility,
    /// The owner's username. `null` if the repository is shared or a team's, or its owner was deleted.
    pub owner: Option<Username>,
    /// The team that owns the repository.
    #[sqlx(rename = "owner_team")]
    pub team: Option<TeamName>,
    pub created_at: Timestamp,
    pub description: Option<Label>,
    /// Markdown. Left out of lists, and if there is none.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[sqlx(skip)]
    pub readme: Option<Markdown>,
    #[serde(flatten)]
    #[sqlx(flatten)]
    pub totals: Totals,
    #[serde(flatten)]
    #[sqlx(flatten)]
    pub signing: Signing,
    #[serde(flatten)]
    #[sqlx(flatten)]
    pub keeping: Keeping,
    #[sqlx(flatten)]
    pub inherits: Inherits,
    #[serde(skip)]
    #[sqlx(flatten)]
    namespace: NamespaceRow,
}

/// Each flag is set if the repository has no value of its own for that setting, and follows its namespace.
#[derive(Serialize, ToSchema, sqlx_macros::FromRow)]
pub struct Inherits {
    #[sqlx(rename = "inherits_visibility")]
    pub visibility: Flag,
    #[sqlx(rename = "inherits_retention")]
    pub retention: Flag,
    #[sqlx(rename = "inherits_immutable_tags")]
    pub immutable_tags: Flag,
    #[sqlx(rename = "inherits_signing_keys")]
    pub signing_keys: Flag,
    #[sqlx(rename = "inherits_require_signature")]
    pub require_signature: Flag,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewRepository {
    pub name: RepositoryName,
    /// If omitted, the repository inherits its namespace's visibility.
    pub visibility: Option<Visibility>,
}

macro_rules! select_repositories {
    ($rest:literal) => {
        concat!(
            "SELECT r.id, r.name, r.visibility, r.created_at, r.description, a.username AS owner,
                 CASE WHEN r.signing_keys IS NULL THEN 1 ELSE 0 END AS inherits_signing_keys,
                 CASE WHEN r.require_signature IS NULL THEN 1 ELSE 0 END AS inherits_require_signature,
                 CASE WHEN r.visibility = coalesce(n.visibility, (SELECT 'private' FROM teams t WHERE t.name = n.name), 'hold')
                     THEN 1 - r.has_own_visibility ELSE 0 END AS inherits_visibility,
                 CASE WHEN r.retention IS NULL THEN 1 ELSE 0 END AS inherits_retention,
                 CASE WHEN r.immutable_tags = '' THEN 1 - r.has_no_immutable_tags ELSE 0 END AS inherits_immutable_tags,",
            $crate::services::hold::keeping_columns!(),
            ",",
            $crate::services::hold::signing::signing_columns!(),
            ",",
            $crate::services::hold::totals::totals_columns!(),
            ",",
            $crate::services::hold::namespace_columns!(),
            "FROM repositories r JOIN namespaces n ON n.name = r.namespace
             LEFT JOIN accounts a ON a.id = n.account_id
             LEFT JOIN repository_totals totals ON totals.repository_id = r.id ",
            $rest
        )
    };
}

pub(super) use select_repositories;

impl RepositoryRecord {
    pub(super) async fn load(db: impl AnyExecutor<'_>, id: &RepositoryId) -> Result<Self> {
        let query =
            sqlx::query_as(select_repositories!("WHERE r.id = $1 AND r.deleted_at IS NULL"))
                .bind(id);
        query.fetch_optional(db).await?.ok_or_else(Error::unknown_repository)
    }

    pub(super) async fn with_readme(self, db: impl AnyExecutor<'_>) -> Result<Self> {
        let readme =
            sqlx::query_scalar("SELECT content FROM repository_readmes WHERE repository_id = $1");
        Ok(Self { readme: readme.bind(&self.repository_id).fetch_optional(db).await?, ..self })
    }

    pub(super) fn facts(&self, hold: HoldFacts) -> RepositoryFacts {
        let lookup = RepositoryLookup {
            namespace: self.namespace.of(self.name.namespace()),
            repository: Some(Repository {
                id: self.repository_id.clone(),
                visibility: self.visibility,
            }),
            default_visibility: self.namespace.default_visibility(),
            namespace_is_empty: false,
        };
        lookup.facts(self.name.clone(), hold)
    }
}

impl Hold {
    /// Authorizes `A` on the repository with this ID. An actor who may not view the repository gets
    /// the same error as if it did not exist.
    pub async fn authorize_by_id<A: Ability<Facts = RepositoryFacts>>(
        &self,
        actor: &Actor,
        listener: Listener,
        id: &RepositoryId,
    ) -> Result<Permit<A>> {
        let record = RepositoryRecord::load(self.context.store.reader(), id).await?;
        self.authorize_on_record(actor, listener, record).await
    }

    /// Like [`Self::authorize_by_id`], for a repository that must exist under this name.
    pub async fn authorize_by_name<A: Ability<Facts = RepositoryFacts>>(
        &self,
        actor: &Actor,
        listener: Listener,
        name: &RepositoryName,
    ) -> Result<Permit<A>> {
        let query =
            sqlx::query_as(select_repositories!("WHERE r.name = $1 AND r.deleted_at IS NULL"));
        let record = query.bind(name).fetch_optional(self.context.store.reader()).await?;
        self.authorize_on_record(actor, listener, record.ok_or_else(Error::unknown_repository)?)
            .await
    }

    async fn authorize_on_record<A: Ability<Facts = RepositoryFacts>>(
        &self,
        actor: &Actor,
        listener: Listener,
        record: RepositoryRecord,
    ) -> Result<Permit<A>> {
        let facts = record.facts(HoldFacts { standing: self.standing(actor).await?, listener });
        let now = self.context.now();
        authorize::<can::ViewRepository>(actor, facts.clone(), now)?;
        Ok(authorize(actor, facts, now)?)
    }

    pub async fn repository(
        &self,
        permit: &Permit<can::ViewRepository>,
    ) -> Result<RepositoryRecord> {
        let db = self.context.store.reader();
        RepositoryRecord::load(db, Self::existing(permit)?).await?.with_readme(db).await
    }

    /// Returns the repository's ID, or an unknown-repository error if no repository has this name.
    pub fn existing(facts: &RepositoryFacts) -> Result<&RepositoryId> {
        facts.repository.as_ref().map(|it| &it.id).ok_or_else(Error::unknown_repository)
    }

    /// Creates an empty repository, so that it can be made private before the first push.
    pub async fn create_repository(
        &self,
        browse: &Permit<can::BrowseAccess>,
        new: NewRepository,
    ) -> Result<RepositoryRecord> {
        let browse = self.with_handle_for(browse, new.name.namespace()).await?;
        let mut tx = self.context.store.begin().await?;
        let record = self.write_repository(&mut tx, &browse, new).await?;
        tx.commit().await.map(|()| record)
    }

    pub async fn write_repository(
        &self,
        tx: &mut Tx,
        browse: &Permit<can::BrowseAccess>,
        NewRepository { name, visibility }: NewRepository,
    ) -> Result<RepositoryRecord> {
        let permit = self.authorize_in::<can::CreateRepository>(tx, browse, name).await?;
        let lookup = self.lock_and_reauthorize(tx, &permit).await?;
        let own_visibility = match (visibility, permit.also(self.context.now())) {
            (Some(chosen), Ok(manager)) => {
                self.check_visibility(&manager, chosen).map(|()| Some(chosen))?
            }
            // A team's member cannot choose, but may name the visibility that applies anyway.
            (Some(chosen), Err(denial)) if chosen != lookup.default_visibility => {
                return Err(denial.into());
            }
            _ => None,
        };
        let visibility = own_visibility.unwrap_or(lookup.default_visibility);
        let id = match &lookup.repository {
            Some(repository) => repository.id.clone(),
            None => self.insert_repository(tx, &permit, visibility).await?,
        };
        // An unlisted repository with no manifest is what a failed first push left, so it counts as new.
        if !Self::list_repository(tx, &id).await? || has_manifests(tx, &id).await? {
            return Err(Error::new(Code::RepositoryExists, "that repository already exists"));
        }
        let update = sqlx::query(
            "UPDATE repositories SET visibility = $1, has_own_visibility = $2 WHERE id = $3",
        );
        update
            .bind(visibility)
            .bind(Flag(own_visibility.is_some()))
            .bind(&id)
            .execute(tx.db())
            .await?;
        if lookup.repository.is_some() {
            let detail = format!("{} is {visibility}", permit.name);
            let entry = Entry::allowed(&permit, Action::RepositoryUpdate).detail(detail);
            self.context.audit.record(tx, entry).await?;
        }
        RepositoryRecord::load(tx.db(), &id).await
    }

    /// Locks the repository for a push, and creates it on the first push. Unlike
    /// [`Self::lock_repository`], this does not invalidate the repository's cached content.
    pub async fn open_for_push(
        &self,
        tx: &mut Tx,
        permit: &Permit<can::Push>,
    ) -> Result<RepositoryId> {
        let lookup = self.lock_and_reauthorize(tx, permit).await?;
        match lookup.repository {
            Some(repository) => Ok(repository.id),
            None => self.insert_repository(tx, permit, lookup.default_visibility).await,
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
        tx.lock_name(&format!("repository {name}")).await
    }

    /// Locks the repository name, and looks the name up again.
    ///
    /// An upload can take a long time, so the policy is checked again: the namespace's owner, the
    /// repository or its visibility may have changed since the permit was issued.
    async fn lock_and_reauthorize<A: Ability<Facts = RepositoryFacts>>(
        &self,
        tx: &mut Tx,
        permit: &Permit<A>,
    ) -> Result<RepositoryLookup> {
        Self::lock_repository_name(tx, &permit.name).await?;
        let mut lookup = RepositoryLookup::load(tx.db(), &permit.name).await?;
        if lookup.repository.is_none() {
            lock_and_claim_namespace(tx, permit.name.namespace(), permit.actor(), &permit.standing)
                .await?;
            lookup = RepositoryLookup::load(tx.db(), &permit.name).await?;
        }
        let hold = HoldFacts { standing: permit.standing.clone(), listener: permit.listener };
        authorize::<A>(
            permit.actor(),
            lookup.clone().facts(permit.name.clone(), hold),
            self.context.now(),
        )?;
        Ok(lookup)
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
        Self::start_totals(tx, &id, &permit.name).await?;
        tx.invalidate(Topic::REPOSITORY_LIST);
        let detail = format!("{} is {visibility}", permit.name);
        let entry = Entry::allowed(permit, Action::RepositoryCreate).on(&id).detail(detail);
        self.context.audit.record(tx, entry).await?;
        Ok(id)
    }
}

pub(super) async fn has_manifests(tx: &mut Tx, id: &RepositoryId) -> Result<bool> {
    let any = sqlx::query(
        "SELECT 1 FROM manifests WHERE repository_id = $1 AND length(content) > 0 LIMIT 1",
    );
    Ok(any.bind(id).fetch_optional(tx.db()).await?.is_some())
}
