//! Adds, lists and removes grants. A grant gives one account or DID access to one repository, or to
//! every repository under a prefix.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::facts::{NamespaceRow, load_namespace, lock_and_claim_namespace};
use super::subject::{Named, subject_columns};
use super::{Hold, Subject};
use crate::error::{Error, Result};
use crate::platform::audit::{Action, Entry};
use crate::platform::store::Topic;
use crate::policy::{
    Ability, Actor, GrantFacts, Permit, RepositoryAction, Standing, authorize, can,
};
use crate::types::{
    Cursor, Did, Expiry, GrantId, Handle, NamePattern, Page, PageRequest, RepositoryName, Set,
    Timestamp, Username,
};

const MAX_GRANTS_PER_NAMESPACE: i64 = 100_000;

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewGrant {
    /// A repository name, or `prefix/*` for every repository under a prefix.
    pub repository: NamePattern,
    pub account: Option<Username>,
    pub did: Option<Did>,
    /// Resolved to its current DID, which the grant stores instead of the handle.
    pub handle: Option<Handle>,
    #[schema(value_type = Vec<RepositoryAction>)]
    pub actions: Set<RepositoryAction>,
    pub expires_at: Option<Timestamp>,
}

#[derive(Serialize, ToSchema, sqlx_macros::FromRow)]
pub struct GrantRecord {
    #[sqlx(rename = "id")]
    pub grant_id: GrantId,
    pub repository: NamePattern,
    #[serde(flatten)]
    #[sqlx(flatten)]
    pub holder: Named,
    #[schema(value_type = Vec<RepositoryAction>)]
    pub actions: Set<RepositoryAction>,
    pub created_at: Timestamp,
    #[serde(flatten)]
    #[sqlx(rename = "expires_at")]
    pub expiry: Expiry,
    #[serde(skip)]
    namespace: String,
    #[serde(skip)]
    #[sqlx(flatten)]
    ownership: NamespaceRow,
}

macro_rules! select_grants {
    ($rest:literal) => {
        concat!(
            "SELECT repository, actions, namespace, personal, owner_id, ",
            subject_columns!(),
            "FROM repository_grants JOIN
                 (SELECT name, personal, account_id AS owner_id FROM namespaces) n ON n.name = namespace ",
            $rest
        )
    };
}

impl GrantRecord {
    fn facts(&self, standing: Arc<Standing>) -> GrantFacts {
        let namespace = self.ownership.of(&self.namespace);
        GrantFacts { repository: self.repository.clone(), namespace, standing }
    }

    fn is_held_by(&self, actor: &Actor) -> bool {
        let names = [actor.account_id().map(|id| &**id), actor.did().map(|did| &**did)];
        names.contains(&Some(self.holder.subject()))
    }

    fn entry(&self, permit: &Permit<can::ManageGrants>, action: Action) -> Entry {
        let Self { holder, actions, repository, expiry, .. } = self;
        let detail = format!("{holder} may {} {repository}, expires {expiry}", actions.join(","));
        Entry::allowed(permit, action).on(&self.grant_id).detail(detail)
    }
}

impl Hold {
    pub async fn add_grant(&self, actor: &Actor, new: NewGrant) -> Result<GrantRecord> {
        let now = self.context.now();
        now.check_expiry(new.expires_at)?;
        let name = (new.repository.namespace())
            .ok_or_else(|| Error::invalid("repository: must be a name, or prefix/*"))?;
        let subject = Subject::one_of(new.account, new.did, new.handle, None)
            .map_err(|_| Error::invalid("give exactly one of account, did and handle"))?;
        if new.actions.is_empty() {
            return Err(Error::invalid("actions: give at least one of pull, push and delete"));
        }

        let subject = self.pin(subject).await?;

        // Authorize inside the transaction, so the namespace's owner cannot change between the
        // check and the insert.
        let standing = self.standing_with(actor, name.contains('.')).await?;
        let mut tx = self.context.store.begin().await?;
        lock_and_claim_namespace(&mut tx, name, actor, &standing).await?;
        let namespace = load_namespace(tx.db(), name).await?;
        let facts = GrantFacts { repository: new.repository.clone(), namespace, standing };
        let permit = authorize::<can::ManageGrants>(actor, facts, now)?;

        tx.check_row_limit("repository_grants", "namespace", name, MAX_GRANTS_PER_NAMESPACE)
            .await?;
        let (id, who) = (GrantId::generate(), self.resolve(&subject).await?);
        sqlx::query(
            "INSERT INTO repository_grants
                 (id, repository, namespace, subject, account_id, actions, created_at, expires_at)
             VALUES ($1, $2, $3, $4, $5, $6, $7, $8)",
        )
        .bind(&id)
        .bind(&permit.repository)
        .bind(name)
        .bind(who.subject)
        .bind(who.account_id)
        .bind(new.actions)
        .bind(now)
        .bind(new.expires_at)
        .execute(tx.db())
        .await?;
        let record: GrantRecord =
            sqlx::query_as(select_grants!("WHERE id = $1")).bind(id).fetch_one(tx.db()).await?;
        tx.invalidate(Topic::ACCESS);
        self.context.commit(tx, record.entry(&permit, Action::GrantAdd)).await?;
        Ok(record)
    }

    /// Lists the grants that the actor manages or has been given.
    pub async fn grants(
        &self,
        permit: &Permit<can::Browse>,
        only: Option<&RepositoryName>,
        request: &PageRequest,
    ) -> Result<Page<GrantRecord>> {
        let actor = permit.actor();
        let (standing, now) = (self.standing(actor).await?, self.context.now());
        let fetch = |batch: PageRequest| {
            sqlx::query_as(match only {
                Some(_) => select_grants!(
                    "WHERE (created_at, id) > ($1, $2) AND namespace = $3 ORDER BY created_at, id LIMIT $4"
                ),
                None => select_grants!("WHERE (created_at, id) > ($1, $2) ORDER BY created_at, id LIMIT $4"),
            })
            .bind(batch.cursor.number)
            .bind(batch.cursor.text.clone())
            .bind(only.map(RepositoryName::namespace))
            .bind(batch.rows())
            .fetch_all(self.context.store.reader())
        };
        let visible = |grant: &GrantRecord| {
            let manages = can::ManageGrants::decide(actor, &grant.facts(standing.clone()), now);
            only.is_none_or(|name| grant.repository.matches(name))
                && (grant.is_held_by(actor) || manages.allowed())
        };
        Ok(request
            .filtered(fetch, visible, |it| Cursor::created(it.created_at, &it.grant_id))
            .await?)
    }

    pub async fn remove_grant(&self, actor: &Actor, id: &GrantId) -> Result<()> {
        let record: GrantRecord = sqlx::query_as(select_grants!("WHERE id = $1"))
            .bind(id)
            .fetch_optional(self.context.store.reader())
            .await?
            .ok_or_else(|| Error::not_found("grant"))?;
        let facts = record.facts(self.standing(actor).await?);
        let permit = authorize(actor, facts, self.context.now()).map_err(|denial| {
            let error = Error::from(denial);
            if record.is_held_by(actor) {
                error
            } else {
                error.disguised_as(Error::not_found("grant"))
            }
        })?;

        let mut tx = self.context.store.begin().await?;
        sqlx::query("DELETE FROM repository_grants WHERE id = $1 RETURNING id")
            .bind(&record.grant_id)
            .fetch_optional(tx.db())
            .await?
            .ok_or_else(|| Error::not_found("grant"))?;
        tx.invalidate(Topic::ACCESS);
        self.context.commit(tx, record.entry(&permit, Action::GrantRemove)).await
    }
}
