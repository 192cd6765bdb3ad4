//! Loads what the policy needs to know. This runs on every registry request, so it is cached.

use std::sync::Arc;

use sqlx::AnyExecutor;

use super::Hold;
use crate::error::Result;
use crate::policy::{
    Ability, Actor, Namespace, Permit, Repository, RepositoryFacts, Standing, Visibility, authorize,
};
use crate::store::{Topic, Tx};
use crate::types::{AccountId, Flag, RepositoryId, RepositoryName};

/// What is at a name, whoever asks.
#[derive(Clone, PartialEq, Eq)]
pub(super) struct Place {
    pub namespace: Namespace,
    pub repository: Option<Repository>,
}

/// The columns of `namespaces`, all `NULL` for a name that nothing has used.
#[derive(Default, sqlx::FromRow)]
pub(super) struct NamespaceRow {
    personal: Option<Flag>,
    owner_id: Option<AccountId>,
}

impl NamespaceRow {
    pub fn of(&self, name: &str) -> Namespace {
        match &self.owner_id {
            Some(owner) => Namespace::Owned(owner.clone()),
            None if self.personal == Some(Flag(true)) || name.contains('.') => Namespace::Reserved,
            None => Namespace::Shared,
        }
    }
}

impl Place {
    pub async fn load(db: impl AnyExecutor<'_>, name: &RepositoryName) -> Result<Self> {
        #[derive(Default, sqlx::FromRow)]
        struct Row {
            #[sqlx(flatten)]
            namespace: NamespaceRow,
            id: Option<RepositoryId>,
            visibility: Option<Visibility>,
        }
        let row: Option<Row> = sqlx::query_as(
            "SELECT n.personal, n.account_id AS owner_id, r.id, r.visibility
             FROM namespaces n LEFT JOIN repositories r ON r.name = $1 WHERE n.name = $2",
        )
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
        sqlx::query_as("SELECT personal, account_id AS owner_id FROM namespaces WHERE name = $1")
            .bind(name)
            .fetch_optional(db)
            .await?;
    Ok(row.unwrap_or_default().of(name))
}

/// Keeps the namespace from being claimed by a new account while this transaction uses it.
pub(super) async fn occupy_namespace(tx: &mut Tx, name: &str) -> Result<()> {
    tx.lock(&format!("namespace {name}")).await?;
    sqlx::query("INSERT INTO namespaces (name, personal) VALUES ($1, 0) ON CONFLICT DO NOTHING")
        .bind(name)
        .execute(tx.db())
        .await?;
    Ok(())
}

impl Hold {
    /// Look-up and authorization as one call.
    pub async fn authorize<A: Ability<Facts = RepositoryFacts>>(
        &self,
        actor: &Actor,
        name: RepositoryName,
    ) -> Result<Permit<A>> {
        Ok(authorize(actor, self.repository_facts(actor, name).await?, self.base.now())?)
    }

    pub async fn repository_facts(
        &self,
        actor: &Actor,
        name: RepositoryName,
    ) -> Result<RepositoryFacts> {
        let topics = [Topic::ACCESS, Topic::PLACES];
        let load = || Place::load(self.base.store.reader(), &name);
        let place = self.places.get(name.clone(), &topics, load).await?;
        Ok(place.facts(name, self.standing(actor).await?))
    }

    pub async fn standing(&self, actor: &Actor) -> Result<Arc<Standing>> {
        let account_id = actor.account_id();
        let load = || async { self.load_standing(account_id).await.map(Arc::new) };
        self.standings.get(account_id.cloned(), &[Topic::ACCESS], load).await
    }

    async fn load_standing(&self, account_id: Option<&AccountId>) -> Result<Standing> {
        let db = self.base.store.reader();
        let (Flag(hold_is_public), captain): (Flag, Option<AccountId>) =
            sqlx::query_as("SELECT coalesce(configured_public, public), captain_id FROM hold")
                .fetch_one(db)
                .await?;
        let Some(id) = account_id else {
            return Ok(Standing { hold_is_public, ..Standing::default() });
        };
        // An account's own record sorts before `*`, so it is the one that a decision names.
        let bars =
            "SELECT id, expires_at FROM barred WHERE subject IN ($1, '*') ORDER BY subject DESC";
        let crew = "SELECT id, role, permissions, expires_at FROM crew
                    WHERE subject IN ($1, '*') ORDER BY subject DESC";
        let grants = "SELECT id, repository, actions, expires_at FROM repository_grants
                      WHERE account_id = $1 ORDER BY created_at";
        Ok(Standing {
            hold_is_public,
            is_captain: captain.as_ref() == Some(id),
            bars: sqlx::query_as(bars).bind(id).fetch_all(db).await?,
            memberships: sqlx::query_as(crew).bind(id).fetch_all(db).await?,
            grants: sqlx::query_as(grants).bind(id).fetch_all(db).await?,
        })
    }
}
