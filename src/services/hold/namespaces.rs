//! A namespace's settings: its quota, and those that its repositories inherit unless they have their own.

use serde::{Deserialize, Serialize};
use sqlx::AnyConnection;
use utoipa::ToSchema;

use super::facts::{create_and_lock_namespace, load_namespace};
use super::signing::{self, Owner};
use super::{Hold, NamespaceUsage, Quota, Retention, Signing};
use crate::error::{Error, Result};
use crate::platform::audit::{Action, Entry};
use crate::platform::store::{Topic, Tx};
use crate::policy::{Ability, Denial, Permit, RepositoryFacts, Visibility, authorize, can};
use crate::types::{
    AccountId, NamespaceName, SigningKey, SigningKeys, TagPatterns, Timestamp, given,
};

/// An omitted field stays as it is, and `null` removes the setting.
#[derive(Default, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(as = QuotaChange)]
pub struct NamespaceChange {
    /// A number of bytes, a size such as `10GB`, `unlimited`, or `default`.
    #[serde(default, deserialize_with = "given")]
    #[schema(value_type = Option<String>)]
    pub quota: Option<Quota>,
    #[serde(default, deserialize_with = "given")]
    #[schema(value_type = Option<Visibility>)]
    pub visibility: Option<Option<Visibility>>,
    #[serde(default, deserialize_with = "given")]
    #[schema(value_type = Option<Retention>)]
    pub retention: Option<Option<Retention>>,
    #[serde(default, deserialize_with = "given")]
    #[schema(value_type = Option<Vec<String>>)]
    pub immutable_tags: Option<Option<TagPatterns>>,
    /// Keys that replace the current ones.
    #[serde(default, deserialize_with = "given")]
    #[schema(value_type = Option<Vec<SigningKey>>)]
    pub signing_keys: Option<Option<SigningKeys>>,
    #[serde(default, deserialize_with = "given")]
    #[schema(value_type = Option<bool>)]
    pub require_signature: Option<Option<bool>>,
}

#[derive(Serialize, ToSchema)]
pub struct NamespaceSettings {
    #[serde(flatten)]
    pub usage: NamespaceUsage,
    /// The visibility that a repository inherits. The default is `private` for a team, and otherwise `hold`.
    pub visibility: Visibility,
    /// Whether a team adopted repositories that still have their earlier visibility. Setting the
    /// namespace's visibility changes them too.
    pub has_adopted_repositories: bool,
    pub retention: Option<Retention>,
    #[schema(value_type = Vec<String>)]
    pub immutable_tags: TagPatterns,
    #[serde(flatten)]
    pub signing: Signing,
}

/// Deletes an account's namespace, unless a repository or a grant uses it.
pub(super) async fn release_if_unused(tx: &mut Tx, owner: &AccountId) -> Result<()> {
    let delete = sqlx::query(
        "DELETE FROM namespaces WHERE account_id = $1
             AND NOT EXISTS (SELECT 1 FROM repositories WHERE namespace = namespaces.name)
             AND NOT EXISTS (SELECT 1 FROM repository_grants WHERE namespace = namespaces.name)",
    );
    Ok(delete.bind(owner).execute(tx.db()).await.map(drop)?)
}

/// Checks an ability on every repository of the namespace. A denial names the namespace.
fn authorize_on_all<A: Ability<Facts = RepositoryFacts>>(
    permit: &Permit<can::ManageNamespace>,
    now: Timestamp,
) -> Result<(), Denial> {
    let result = authorize::<A>(permit.actor(), permit.of_any_repository(), now);
    result.map(drop).map_err(|denial| Denial::of(denial.rule, &**permit))
}

impl Hold {
    pub async fn namespace(
        &self,
        browse: &Permit<can::BrowseAccess>,
        name: NamespaceName,
    ) -> Result<NamespaceSettings> {
        let mut db = self.context.store.reader().acquire().await?;
        let permit =
            self.authorize_on_namespace::<can::ManageNamespace>(&mut *db, browse, name).await?;
        self.load_settings(&mut db, &permit.name).await
    }

    pub async fn change_namespace(
        &self,
        browse: &Permit<can::BrowseAccess>,
        name: NamespaceName,
        change: NamespaceChange,
    ) -> Result<NamespaceSettings> {
        let mut tx = self.context.store.begin().await?;
        self.write_namespace(&mut tx, browse, name.clone(), change).await?;
        let settings = self.load_settings(tx.db(), &name).await?;
        tx.commit().await.map(|()| settings)
    }

    pub async fn write_namespace(
        &self,
        tx: &mut Tx,
        browse: &Permit<can::BrowseAccess>,
        name: NamespaceName,
        change: NamespaceChange,
    ) -> Result<()> {
        let NamespaceChange {
            quota,
            visibility,
            retention,
            immutable_tags,
            signing_keys,
            require_signature,
        } = change;
        let now = self.context.now();
        create_and_lock_namespace(tx, &name).await?;
        if let Some(quota) = quota {
            self.write_quota(tx, &browse.also(now)?, &name, quota).await?;
        }
        let permit =
            self.authorize_on_namespace::<can::ManageNamespace>(tx.db(), browse, name).await?;
        let (name, mut changes) = (&permit.name, Vec::new());
        if let Some(visibility) = visibility {
            if visibility == Some(Visibility::Public) {
                authorize_on_all::<can::MakePublic>(&permit, now)?;
            }
            changes
                .push(format!("visibility {}", self.write_visibility(tx, name, visibility).await?));
        }
        if let Some(retention) = retention {
            if let Some(rules) = &retention {
                authorize_on_all::<can::SetRetention>(&permit, now)?;
                rules.check()?;
            }
            let update = sqlx::query("UPDATE namespaces SET retention = $1 WHERE name = $2");
            update.bind(&retention).bind(name).execute(tx.db()).await?;
            changes
                .push(format!("retention {}", retention.map_or("off".into(), |it| it.to_string())));
        }
        if let Some(patterns) = immutable_tags.map(Option::unwrap_or_default) {
            let update = sqlx::query(
                "UPDATE namespaces SET immutable_tags = nullif($1, '') WHERE name = $2",
            );
            update.bind(&patterns).bind(name).execute(tx.db()).await?;
            changes.push(format!("immutable tags [{patterns}]"));
        }
        changes.extend(
            signing::write(tx, Owner::Namespace(name), signing_keys, require_signature).await?,
        );
        match (changes.join("; "), quota) {
            (none, None) if none.is_empty() => Err(Error::invalid(
                "give at least one of quota, visibility, retention, immutable_tags, signing_keys and require_signature",
            )),
            (none, Some(_)) if none.is_empty() => Ok(()),
            (changes, _) => {
                let entry = Entry::allowed(&permit, Action::NamespaceUpdate);
                self.context.audit.record(tx, entry.detail(format!("{name}: {changes}"))).await
            }
        }
    }

    /// Returns the visibility that repositories now inherit. All of them change in this one
    /// transaction, because making a namespace private is a revocation.
    async fn write_visibility(
        &self,
        tx: &mut Tx,
        name: &NamespaceName,
        setting: Option<Visibility>,
    ) -> Result<Visibility> {
        let update = sqlx::query("UPDATE namespaces SET visibility = $1 WHERE name = $2");
        update.bind(setting).bind(name).execute(tx.db()).await?;
        let inherited = load_namespace(tx.db(), name).await?.default_visibility();
        let update = sqlx::query(
            "UPDATE repositories SET visibility = $1
             WHERE namespace = $2 AND has_own_visibility = 0 AND visibility <> $1 AND deleted_at IS NULL",
        );
        if update.bind(inherited).bind(name).execute(tx.db()).await?.rows_affected() > 0 {
            self.emit_pull_access_changed(tx, None).await?;
        }
        tx.invalidate(Topic::REPOSITORY_LIST);
        Ok(inherited)
    }

    pub(super) async fn load_settings(
        &self,
        db: &mut AnyConnection,
        name: &str,
    ) -> Result<NamespaceSettings> {
        let rules = sqlx::query_as(
            "SELECT retention, coalesce(immutable_tags, ''), coalesce(signing_keys, ''), coalesce(require_signature, 0)
             FROM namespaces WHERE name = $1",
        );
        let (retention, immutable_tags, signing_keys, require_signature) =
            rules.bind(name).fetch_optional(&mut *db).await?.unwrap_or_default();
        let visibility = load_namespace(&mut *db, name).await?.default_visibility();
        let adopted = sqlx::query(
            "SELECT id FROM repositories
             WHERE namespace = $1 AND has_own_visibility = 0 AND visibility <> $2 AND deleted_at IS NULL LIMIT 1",
        );
        let adopted = adopted.bind(name).bind(visibility).fetch_optional(&mut *db).await?;
        Ok(NamespaceSettings {
            usage: self.usage(&mut *db, name).await?,
            visibility,
            has_adopted_repositories: adopted.is_some(),
            retention,
            immutable_tags,
            signing: Signing { signing_keys, require_signature },
        })
    }
}
