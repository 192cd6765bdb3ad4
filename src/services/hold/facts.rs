//! Looks up the repository with a given name, and the owner of its namespace. Every registry
//! request needs this lookup, so it is cached.

use sqlx::AnyExecutor;

use super::Hold;
use crate::error::Result;
use crate::platform::store::{Topic, Tx};
use crate::policy::{
    Ability, Actor, Denial, HoldFacts, Listener, Namespace, NamespaceFacts, Permit, Repository,
    RepositoryFacts, Standing, Visibility, authorize, can,
};
use crate::services::identity::Identity;
use crate::types::{AccountId, Flag, NamespaceName, RepositoryId, RepositoryName, TeamName};

/// The namespace and repository (if any) for a repository name. The result is the same for every
/// actor.
#[derive(Clone, PartialEq, Eq)]
pub(super) struct RepositoryLookup {
    pub namespace: Namespace,
    pub repository: Option<Repository>,
    pub default_visibility: Visibility,
    pub namespace_is_empty: bool,
}

/// A row of the `namespaces` table. Every column is `NULL` if the namespace has never been used.
#[derive(Default, sqlx_macros::FromRow)]
pub struct NamespaceRow {
    personal: Option<Flag>,
    owner_id: Option<AccountId>,
    owner_team: Option<TeamName>,
    namespace_visibility: Option<Visibility>,
    /// Whether the namespace has no repositories and no grants. Computed only for a namespace with
    /// a dot in its name and no owner, and false otherwise.
    #[sqlx(default)]
    is_vacant: Option<Flag>,
}

/// The columns of [`NamespaceRow`] that a list needs, from `namespaces` aliased as `n`.
macro_rules! namespace_columns {
    () => {
        " n.personal, n.account_id AS owner_id, n.visibility AS namespace_visibility,
          (SELECT t.name FROM teams t WHERE t.name = n.name) AS owner_team "
    };
}

pub(crate) use namespace_columns;

/// Builds a `SELECT` of the [`NamespaceRow`] columns. `$rest` must alias `namespaces` as `n`.
macro_rules! with_namespace {
    ($rest:literal) => {
        concat!(
            "SELECT",
            namespace_columns!(),
            ", CASE WHEN n.account_id IS NOT NULL OR n.name NOT LIKE '%.%' THEN 0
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
            None if let Some(team) = &self.owner_team => Namespace::Team(team.clone()),
            None if is_vacant && let Ok(handle) = name.parse() => Namespace::Unclaimed(handle),
            None if self.personal == Some(Flag(true)) || name.contains('.') => Namespace::Reserved,
            None => Namespace::Shared,
        }
    }

    pub fn default_visibility(&self) -> Visibility {
        Visibility::inherited(self.namespace_visibility, self.owner_team.is_some())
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
            other_id: Option<RepositoryId>,
        }
        let row: Option<Row> = sqlx::query_as(with_namespace!(
            ", r.id, r.visibility,
             (SELECT id FROM repositories WHERE namespace = n.name AND deleted_at IS NULL LIMIT 1) AS other_id
             FROM namespaces n LEFT JOIN repositories r ON r.name = $1 WHERE n.name = $2"
        ))
        .bind(name)
        .bind(name.namespace())
        .fetch_optional(db)
        .await?;
        let Row { namespace, id, visibility, other_id } = row.unwrap_or_default();
        Ok(Self {
            namespace: namespace.of(name.namespace()),
            repository: id.zip(visibility).map(|(id, visibility)| Repository { id, visibility }),
            default_visibility: namespace.default_visibility(),
            namespace_is_empty: other_id.is_none(),
        })
    }

    pub fn facts(
        self,
        name: RepositoryName,
        HoldFacts { standing, listener }: HoldFacts,
    ) -> RepositoryFacts {
        let Self { namespace, repository, default_visibility, namespace_is_empty } = self;
        RepositoryFacts {
            name,
            namespace,
            repository,
            default_visibility,
            namespace_is_empty,
            standing,
            listener,
        }
    }
}

pub(super) async fn load_namespace(db: impl AnyExecutor<'_>, name: &str) -> Result<NamespaceRow> {
    let row: Option<NamespaceRow> =
        sqlx::query_as(with_namespace!(" FROM namespaces n WHERE n.name = $1"))
            .bind(name)
            .fetch_optional(db)
            .await?;
    Ok(row.unwrap_or_default())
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
        && load_namespace(tx.db(), name).await?.of(name) == Namespace::Unclaimed(handle.clone())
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
        let facts = self.repository_facts(actor, name).await?;
        let is_new_namespace = facts.namespace_is_empty && facts.namespace == Namespace::Shared;
        let standing = is_new_namespace.then(|| facts.standing.clone());
        match (authorize(actor, facts, self.context.now()), standing) {
            (Err(denial @ Denial { hidden: None, .. }), Some(standing)) => {
                Err(Box::pin(self.suggesting_a_team(denial, &standing)).await?)
            }
            (decided, _) => Ok(decided?),
        }
    }

    /// Authorizes `A` on a repository as the transaction sees it.
    pub async fn authorize_in<A: Ability<Facts = RepositoryFacts>>(
        &self,
        tx: &mut Tx,
        browse: &Permit<can::BrowseAccess>,
        name: RepositoryName,
    ) -> Result<Permit<A>> {
        let facts =
            RepositoryLookup::load(tx.db(), &name).await?.facts(name, HoldFacts::clone(browse));
        Ok(authorize(browse.actor(), facts, self.context.now())?)
    }

    pub async fn authorize_on_namespace<A: Ability<Facts = NamespaceFacts>>(
        &self,
        db: impl AnyExecutor<'_>,
        browse: &Permit<can::BrowseAccess>,
        name: NamespaceName,
    ) -> Result<Permit<A>> {
        let namespace = load_namespace(db, &name).await?.of(&name);
        let HoldFacts { standing, listener } = HoldFacts::clone(browse);
        Ok(authorize(
            browse.actor(),
            NamespaceFacts { name, namespace, standing, listener },
            self.context.now(),
        )?)
    }

    /// Resolves the actor's handle if `namespace` could be the handle's. Resolving makes network
    /// requests, so call this before starting a transaction.
    pub(super) async fn with_handle_for(
        &self,
        browse: &Permit<can::BrowseAccess>,
        namespace: &str,
    ) -> Result<Permit<can::BrowseAccess>> {
        let standing = self.standing_with(browse.actor(), namespace.contains('.')).await?;
        let facts = HoldFacts { standing, listener: browse.listener };
        Ok(authorize(browse.actor(), facts, self.context.now())?)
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
        let standing = self.standing_with(actor, is_unclaimed).await?;
        Ok(lookup.facts(name, HoldFacts { standing, listener: Listener::Public }))
    }
}
