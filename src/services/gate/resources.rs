//! Resources of a guarded application, and the roles that a resource's owner grants on it.
//!
//! Purser cannot know who created a resource in the application, so the first account to claim a
//! name owns it. A false claim gains no privileges, because an owner can grant only roles that they
//! already hold globally.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::Gate;
use crate::error::{Code, Error, Result};
use crate::platform::audit::{Action, Entry};
use crate::platform::store::Topic;
use crate::policy::{
    Ability, Actor, AuthRules, Demand, LocalRole, Permit, ResourceFacts, authorize, can,
};
use crate::services::hold::Subject;
use crate::types::{
    Cursor, Did, Expiry, Handle, Page, PageRequest, ResourceId, RoleGrantId, RoleName, Term,
    Timestamp, Username,
};

const MAX_RESOURCES: i64 = 10_000;
const MAX_GRANTS: i64 = 10_000;

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewResource {
    /// The application's name for the resource, such as `corpus/42`.
    resource: Term,
    /// The kind of resource. The caller needs the `create` permission on this object.
    object: Term,
}

#[derive(Serialize, ToSchema, sqlx_macros::FromRow)]
pub struct Resource {
    pub resource_id: ResourceId,
    pub resource: Term,
    pub owner: Username,
    pub created_at: Timestamp,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewRoleGrant {
    account: Option<Username>,
    did: Option<Did>,
    handle: Option<Handle>,
    role: RoleName,
    expires_at: Option<Timestamp>,
}

#[derive(Serialize, ToSchema, sqlx_macros::FromRow)]
pub struct RoleGrant {
    pub role_grant_id: RoleGrantId,
    pub resource_id: ResourceId,
    pub resource: Term,
    pub account: Option<Username>,
    pub did: Option<Did>,
    pub role: RoleName,
    pub created_at: Timestamp,
    #[serde(flatten)]
    #[sqlx(rename = "expires_at")]
    pub expiry: Expiry,
}

macro_rules! with_resource {
    ($before:literal, $after:literal) => {
        concat!(
            $before,
            " id AS resource_id, name AS resource, created_at,
              (SELECT username FROM accounts a WHERE a.id = owner_id) AS owner ",
            $after
        )
    };
}

macro_rules! with_grant {
    ($before:literal, $after:literal) => {
        concat!(
            $before,
            " id AS role_grant_id, resource_id, role, created_at, expires_at,
              (SELECT name FROM gate_resources r WHERE r.id = resource_id) AS resource,
              (SELECT username FROM accounts a WHERE a.id = account_id) AS account,
              CASE WHEN account_id IS NULL THEN subject END AS did ",
            $after
        )
    };
}

impl RoleGrant {
    pub fn holder(&self) -> &str {
        self.account.as_deref().or(self.did.as_deref()).unwrap_or_default()
    }

    fn entry(&self, permit: &Permit<can::ManageResource>, action: Action) -> Entry {
        let detail = format!("{} as {} on {}", self.holder(), self.role, self.resource);
        Entry::allowed(permit, action).on(&self.role_grant_id).detail(detail)
    }

    fn position(&self) -> Cursor {
        Cursor::created(self.created_at, &self.role_grant_id)
    }
}

impl Resource {
    fn position(&self) -> Cursor {
        Cursor::created(self.created_at, &self.resource_id)
    }
}

impl Gate {
    pub async fn resource_facts(&self, resource_id: ResourceId) -> Result<ResourceFacts> {
        let owner = sqlx::query_scalar("SELECT owner_id FROM gate_resources WHERE id = $1")
            .bind(&resource_id);
        Ok(ResourceFacts {
            owner_id: owner.fetch_optional(self.context.store.reader()).await?,
            resource_id,
        })
    }

    pub async fn claim(
        &self,
        permit: &Permit<can::OwnResources>,
        new: NewResource,
    ) -> Result<Resource> {
        let rule = AuthRules::Permits(new.object.to_string(), "create".into());
        self.require(permit.actor(), rule, "none of your roles may create that object").await?;
        let mut tx = self.context.store.begin().await?;
        tx.lock(&permit.account_id).await?;
        tx.check_row_limit("gate_resources", "owner_id", &permit.account_id, MAX_RESOURCES).await?;
        let resource: Resource = sqlx::query_as(with_resource!(
            "INSERT INTO gate_resources (id, name, owner_id, created_at) VALUES ($1, $2, $3, $4)
             ON CONFLICT (name) DO NOTHING RETURNING",
            ""
        ))
        .bind(ResourceId::generate())
        .bind(new.resource)
        .bind(&permit.account_id)
        .bind(self.context.now())
        .fetch_optional(tx.db())
        .await?
        .ok_or_else(|| Error::new(Code::ResourceTaken, "that resource has an owner already"))?;
        let entry = Entry::allowed(permit, Action::ResourceClaim).on(&resource.resource_id);
        self.context.commit(tx, entry.detail(&*resource.resource)).await.map(|()| resource)
    }

    pub async fn own_resources(
        &self,
        permit: &Permit<can::OwnResources>,
        request: &PageRequest,
    ) -> Result<Page<Resource>> {
        let query = sqlx::query_as(with_resource!(
            "SELECT",
            "FROM gate_resources WHERE owner_id = $1 AND (created_at, id) > ($2, $3) ORDER BY created_at, id LIMIT $4"
        ));
        self.context.store.page(query.bind(&permit.account_id), request, Resource::position).await
    }

    /// Lists the resources of all owners, ordered by name.
    pub async fn all_resources(
        &self,
        _: &Permit<can::ManageGate>,
        request: &PageRequest,
    ) -> Result<Page<Resource>> {
        let query =
            with_resource!("SELECT", "FROM gate_resources WHERE name > $1 ORDER BY name LIMIT $2");
        let query = sqlx::query_as(query).bind(&request.cursor.text).bind(request.rows());
        Ok(request.page(query.fetch_all(self.context.store.reader()).await?, |it: &Resource| {
            Cursor::named(&it.resource)
        }))
    }

    pub async fn any_resource(
        &self,
        _: &Permit<can::ManageGate>,
        id: &ResourceId,
    ) -> Result<Option<Resource>> {
        let query = sqlx::query_as(with_resource!("SELECT", "FROM gate_resources WHERE id = $1"));
        Ok(query.bind(id).fetch_optional(self.context.store.reader()).await?)
    }

    pub async fn release_resource(&self, permit: &Permit<can::ManageResource>) -> Result<()> {
        self.release(permit, &permit.resource_id).await
    }

    pub async fn release_resource_as_admin(
        &self,
        permit: &Permit<can::ManageGate>,
        id: &ResourceId,
    ) -> Result<()> {
        self.release(permit, id).await
    }

    /// Grants a role on the resource. Granting the same role to the same subject again replaces the
    /// grant's expiry.
    pub async fn grant_role(
        &self,
        permit: &Permit<can::ManageResource>,
        new: NewRoleGrant,
    ) -> Result<RoleGrant> {
        let NewRoleGrant { account, did, handle, role, expires_at } = new;
        self.context.now().check_expiry(expires_at)?;
        self.context
            .settings
            .gate
            .roles
            .find(&role)
            .map_err(|why| Error::invalid(format!("role: {why}")))?;
        let rule = AuthRules::Role(role.to_string());
        self.require(permit.actor(), rule, "you can give only a role that you hold yourself")
            .await?;
        let who = Subject::one_of(account, did, handle, None)
            .map_err(|_| Error::invalid("give exactly one of account, did and handle"))?;
        let (subject, account_id) = match self.hold.pin(who).await? {
            Subject::Account(name) => {
                self.identity.find(&name).await.map(|it| (it.id.to_string(), Some(it.id)))?
            }
            did => (did.to_string(), None),
        };

        let mut tx = self.context.store.begin().await?;
        tx.lock(&permit.resource_id).await?;
        tx.check_row_limit("role_grants", "resource_id", &permit.resource_id, MAX_GRANTS).await?;
        let grant: RoleGrant = sqlx::query_as(with_grant!(
            "INSERT INTO role_grants (id, resource_id, subject, account_id, role, created_at, expires_at)
             SELECT $1, id, $2, $3, $4, $5, $6 FROM gate_resources WHERE id = $7
             ON CONFLICT (resource_id, subject, role) DO UPDATE SET expires_at = $6 RETURNING",
            ""
        ))
        .bind(RoleGrantId::generate())
        .bind(subject)
        .bind(account_id)
        .bind(role)
        .bind(self.context.now())
        .bind(expires_at)
        .bind(&permit.resource_id)
        .fetch_optional(tx.db())
        .await?
        .ok_or_else(|| Error::not_found("resource"))?;
        tx.invalidate(Topic::ACCESS);
        self.context.commit(tx, grant.entry(permit, Action::RoleGrantAdd)).await.map(|()| grant)
    }

    pub async fn revoke_role(
        &self,
        permit: &Permit<can::ManageResource>,
        id: &RoleGrantId,
    ) -> Result<()> {
        let mut tx = self.context.store.begin().await?;
        let take = sqlx::query_as(with_grant!(
            "DELETE FROM role_grants WHERE id = $1 AND resource_id = $2 RETURNING",
            ""
        ));
        let taken: Option<RoleGrant> =
            take.bind(id).bind(&permit.resource_id).fetch_optional(tx.db()).await?;
        let entry = taken
            .ok_or_else(|| Error::not_found("role grant"))?
            .entry(permit, Action::RoleGrantRemove);
        tx.invalidate(Topic::ACCESS);
        self.context.commit(tx, entry).await
    }

    pub async fn role_grants(
        &self,
        permit: &Permit<can::ManageResource>,
        request: &PageRequest,
    ) -> Result<Page<RoleGrant>> {
        self.grants_on(&permit.resource_id, request).await
    }

    pub async fn any_role_grants(
        &self,
        _: &Permit<can::ManageGate>,
        id: &ResourceId,
        request: &PageRequest,
    ) -> Result<Page<RoleGrant>> {
        self.grants_on(id, request).await
    }

    pub(super) async fn roles_on(
        &self,
        resource: &Term,
        actor: &Actor,
    ) -> Result<Arc<[LocalRole]>> {
        let (account_id, did) = (actor.named_account_id(), actor.did());
        let load = || async {
            let roles = sqlx::query_as(
                "SELECT g.role, g.expires_at, a.gate_roles AS owner_roles, a.did AS owner_did
                 FROM gate_resources r JOIN accounts a ON a.id = r.owner_id JOIN role_grants g ON g.resource_id = r.id
                 WHERE g.subject IN ($1, $2) AND r.name = $3 AND a.state = 'active'",
            );
            Ok(roles
                .bind(account_id)
                .bind(did)
                .bind(resource)
                .fetch_all(self.context.store.reader())
                .await?
                .into())
        };
        self.local_roles
            .get((resource.clone(), account_id.cloned(), did.cloned()), &[Topic::ACCESS], load)
            .await
    }

    async fn grants_on(&self, id: &ResourceId, request: &PageRequest) -> Result<Page<RoleGrant>> {
        let query = sqlx::query_as(with_grant!(
            "SELECT",
            "FROM role_grants WHERE resource_id = $1 AND (created_at, id) > ($2, $3) ORDER BY created_at, id LIMIT $4"
        ));
        self.context.store.page(query.bind(id), request, RoleGrant::position).await
    }

    /// Deletes a resource and all role grants on it.
    async fn release(&self, permit: &Permit<impl Ability>, id: &ResourceId) -> Result<()> {
        let mut tx = self.context.store.begin().await?;
        tx.lock(id).await?;
        let release =
            sqlx::query_scalar("DELETE FROM gate_resources WHERE id = $1 RETURNING name").bind(id);
        let name: String =
            release.fetch_optional(tx.db()).await?.ok_or_else(|| Error::not_found("resource"))?;
        tx.invalidate(Topic::ACCESS);
        self.context
            .commit(tx, Entry::allowed(permit, Action::ResourceRelease).on(id).detail(name))
            .await
    }

    async fn require(&self, actor: &Actor, rule: AuthRules, otherwise: &'static str) -> Result<()> {
        let facts = self.facts(actor, Ok(vec![Demand::of(rule.to_string(), rule)])).await?;
        let refusal =
            |denial| Error::from(denial).disguised_as(Error::new(Code::Forbidden, otherwise));
        authorize::<can::PassGate>(actor, facts, self.context.now()).map(drop).map_err(refusal)
    }
}
