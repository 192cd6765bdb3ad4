//! Looks up the repository with a given name, and the owner of its namespace. Every registry
//! request needs this lookup, so it is cached.

use std::sync::Arc;

use sqlx::AnyExecutor;

use super::Hold;
use crate::error::Result;
use crate::platform::store::{Topic, Tx};
use crate::policy::{
    Ability, Actor, Namespace, Permit, Repository, RepositoryFacts, Standing, Visibility, authorize,
};
use crate::services::identity::Identity;
use crate::types::{AccountId, Flag, RepositoryId, RepositoryName};

/// The namespace and repository (if any) for a repository name. The result is the same for every
/// actor.
#[derive(Clone, PartialEq, Eq)]
pub(super) struct RepositoryLookup {
    pub namespace: Namespace,
    pub repository: Option<Repository>,
}

/// A row of the `namespaces` table. Every column is `NULL` if the namespace has never been used.
#[derive(Default, sqlx_macros::FromRow)]
pub(super) struct NamespaceRow {
    personal: Option<Flag>,
    owner_id: Option<AccountId>,
    /// Whether the namespace has no repositories and no grants. Computed only for a namespace with
    /// a dot in its name and no owner, and false otherwise.
    #[sqlx(default)]
    is_vacant: Option<Flag>,
}

/// Builds a `SELECT` of the [`NamespaceRow`] columns. `$rest` must alias `namespaces` as `n`.
macro_rules! with_namespace {
    ($rest:literal) => {
        concat!(
            "SELECT n.personal, n.account_id AS owner_id,
                 CASE WHEN n.account_id IS NOT NULL OR n.name NOT LIKE '%.%' THEN 0
                      WHEN EXISTS (SELECT 1 FROM repositories WHERE namespace = n.name) THEN 0
                      WHEN EXISTS (SELECT 1 FROM repository_grants WHERE namespace = n.name) THEN 0
                      ELSE 1 END AS is_vacant",
            $rest
        )
    };
}

impl NamespaceRow {
    pub fn of(&self, name: &str) -> Namespace {
        let is_vacant = self.personal.is_none() || self.is_vacant == Some(Flag(true));
        match &self.owner_id {
            Some(owner) => Namespace::Owned(owner.clone()),
            None if is_vacant && let Ok(handle) = name.parse() => Namespace::Unclaimed(handle),
            None if self.personal == Some(Flag(true)) || name.contains('.') => Namespace::Reserved,
            None => Namespace::Shared,
        }
    }
}

impl RepositoryLookup {
    pub async fn load(db: impl AnyExecutor<'_>, name: &RepositoryName) -> Result<Self> {
        #[derive(Default, sqlx_macros::FromRow)]
        struct Row {
            #[sqlx(flatten)]
            namespace: NamespaceRow,
            id: Option<RepositoryId>,
            visibility: Option<Visibility>,
        }
        let row: Option<Row> = sqlx::query_as(with_namespace!(
            ", r.id, r.visibility FROM namespaces n LEFT JOIN repositories r ON r.name = $1 WHERE n.name = $2"
        ))
        .bind(name)
        .bind(name.namespace())
        .fetch_optional(db)
        .await?;
        let Row { namespace, id, visibility } = row.unwrap_or_default();
        Ok(Self {
            namespace: namespace.of(name.namespace()),
            repository: id.zip(visibility).map(|(id, visibility)| Repository { id, visibility }),
        })
    }

    pub fn facts(self, name: RepositoryName, standing: Arc<Standing>) -> RepositoryFacts {
        RepositoryFacts { name, namespace: self.namespace, repository: self.repository, standing }
    }
}

pub(super) async fn load_namespace(db: impl AnyExecutor<'_>, name: &str) -> Result<Namespace> {
    let row: Option<NamespaceRow> =
        sqlx::query_as(with_namespace!(" FROM namespaces n WHERE n.name = $1"))
            .bind(name)
            .fetch_optional(db)
            .await?;
    Ok(row.unwrap_or_default().of(name))
}

/// Locks the namespace and creates its row if needed, so a new account cannot claim the name while
/// this transaction uses it.
pub(super) async fn create_and_lock_namespace(tx: &mut Tx, name: &str) -> Result<()> {
    Identity::lock_namespace(tx, name).await?;
    sqlx::query("INSERT INTO namespaces (name, personal) VALUES ($1, 0) ON CONFLICT DO NOTHING")
        .bind(name)
        .execute(tx.db())
        .await?;
    Ok(())
}

/// Locks the namespace before a repository or grant is added to it. If the namespace is unclaimed
/// and equals the actor's verified handle, the actor's account becomes its permanent owner, even if
/// the handle later passes to someone else.
pub(super) async fn lock_and_claim_namespace(
    tx: &mut Tx,
    name: &str,
    actor: &Actor,
    standing: &Standing,
) -> Result<()> {
    create_and_lock_namespace(tx, name).await?;
    if let Some(handle) = standing.handle.verified().filter(|handle| ***handle == *name)
        && load_namespace(tx.db(), name).await? == Namespace::Unclaimed(handle.clone())
    {
        let claim =
            sqlx::query("UPDATE namespaces SET personal = 1, account_id = $1 WHERE name = $2");
        claim.bind(actor.account_id()).bind(name).execute(tx.db()).await?;
        tx.invalidate(Topic::ACCESS);
    }
    Ok(())
}

impl Hold {
    /// Looks up the repository by name, and authorizes `A` on it.
    pub async fn authorize<A: Ability<Facts = RepositoryFacts>>(
        &self,
        actor: &Actor,
        name: RepositoryName,
    ) -> Result<Permit<A>> {
        Ok(authorize(actor, self.repository_facts(actor, name).await?, self.context.now())?)
    }

    pub async fn repository_facts(
        &self,
        actor: &Actor,
        name: RepositoryName,
    ) -> Result<RepositoryFacts> {
        let topics = [Topic::ACCESS, Topic::REPOSITORY_LIST];
        let load = || RepositoryLookup::load(self.context.store.reader(), &name);
        let lookup = self.repository_lookups.get(name.clone(), &topics, load).await?;
        let is_unclaimed = matches!(lookup.namespace, Namespace::Unclaimed(_));
        Ok(lookup.facts(name, self.standing_with(actor, is_unclaimed).await?))
    }
}
