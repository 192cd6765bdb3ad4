//! Changes a repository's own settings.

use serde::Deserialize;
use utoipa::ToSchema;

use super::facts::load_namespace;
use super::signing::{self, Owner};
use super::{Hold, PullAccessChanged, RepositoryRecord, Retention};
use crate::error::{Error, Result};
use crate::platform::audit::{Action, Entry};
use crate::platform::store::{Topic, Tx};
use crate::policy::{Permit, Visibility, can};
use crate::services::identity::Identity;
use crate::types::{
    Flag, Label, Markdown, RepositoryId, SigningKey, SigningKeys, TagPatterns, given,
};

#[derive(Default, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct RepositoryChange {
    pub visibility: Option<Visibility>,
    /// Drops the repository's own visibility, so that it follows its namespace's.
    pub inherit_visibility: bool,
    /// Glob patterns that replace the current ones. `[]` means none, and `null` means the namespace's.
    #[serde(deserialize_with = "given")]
    #[schema(value_type = Option<Vec<String>>)]
    pub immutable_tags: Option<Option<TagPatterns>>,
    /// Rules that replace the current ones. `null` means the namespace's rules. Without any rules,
    /// everything is kept.
    #[serde(deserialize_with = "given")]
    #[schema(value_type = Option<Retention>)]
    pub retention: Option<Option<Retention>>,
    /// Keys that replace the current ones. `[]` means none, and `null` means the namespace's.
    #[serde(deserialize_with = "given")]
    #[schema(value_type = Option<Vec<SigningKey>>)]
    pub signing_keys: Option<Option<SigningKeys>>,
    /// `null` means the namespace's setting.
    #[serde(deserialize_with = "given")]
    #[schema(value_type = Option<bool>)]
    pub require_signature: Option<Option<bool>>,
    /// One line, shown in lists. `null` removes it.
    #[serde(deserialize_with = "given")]
    #[schema(value_type = Option<Label>)]
    pub description: Option<Option<Label>>,
    /// Markdown of at most 100 kB. `null` removes it.
    #[serde(deserialize_with = "given")]
    #[schema(value_type = Option<Markdown>)]
    pub readme: Option<Option<Markdown>>,
}

impl Hold {
    pub async fn change_repository(
        &self,
        permit: &Permit<can::ManageRepository>,
        change: RepositoryChange,
    ) -> Result<RepositoryRecord> {
        let mut tx = self.context.store.begin().await?;
        let record = self.write_repository_settings(&mut tx, permit, change).await?;
        tx.commit().await.map(|()| record)
    }

    pub async fn write_repository_settings(
        &self,
        tx: &mut Tx,
        permit: &Permit<can::ManageRepository>,
        change: RepositoryChange,
    ) -> Result<RepositoryRecord> {
        let RepositoryChange {
            visibility,
            inherit_visibility,
            immutable_tags,
            retention,
            signing_keys,
            require_signature,
            description,
            readme,
        } = change;
        let id = Self::existing(permit)?;
        Self::lock_repository(tx, &permit.name).await?;
        Identity::lock_namespace(tx, permit.name.namespace()).await?;
        Self::list_repository(tx, id).await?;
        match (visibility, inherit_visibility) {
            (Some(_), true) => {
                return Err(Error::invalid("give visibility or inherit_visibility, not both"));
            }
            (None, false) => {}
            (own, _) => self.write_own_visibility(tx, permit, own).await?,
        }
        if let Some(own) = &immutable_tags {
            let update = sqlx::query(
                "UPDATE repositories SET immutable_tags = coalesce($1, ''), has_no_immutable_tags = $2 WHERE id = $3",
            );
            let is_none = Flag(own.as_ref().is_some_and(TagPatterns::is_empty));
            update.bind(own).bind(is_none).bind(id).execute(tx.db()).await?;
        }
        if let Some(own) = &retention {
            let update = sqlx::query("UPDATE repositories SET retention = $1 WHERE id = $2");
            update.bind(own).bind(id).execute(tx.db()).await?;
        }

        let mut others =
            signing::write(tx, Owner::Repository(id), signing_keys, require_signature).await?;
        if let Some(description) = description {
            let update =
                sqlx::query("UPDATE repositories SET description = nullif($1, '') WHERE id = $2");
            update.bind(description).bind(id).execute(tx.db()).await?;
            others.push("description".into());
        }
        if let Some(readme) = readme {
            write_readme(tx, id, readme).await?;
            others.push("README".into());
        }

        let record = RepositoryRecord::load(tx.db(), id).await?.with_readme(tx.db()).await?;
        let mut detail =
            [vec![format!("{} is {}", record.name, record.visibility)], others].concat().join("; ");
        if immutable_tags.is_some() {
            detail += &format!("; immutable tags [{}]", record.keeping.immutable_tags);
        }
        match (retention, &record.keeping.retention) {
            (None, _) => {}
            (Some(_), None) => detail += "; retention off",
            (Some(_), Some(rules)) => {
                permit.also::<can::SetRetention>(self.context.now())?;
                rules.check()?;
                detail += &format!("; retention {rules}");
            }
        }
        self.context
            .audit
            .record(tx, Entry::allowed(permit, Action::RepositoryUpdate).detail(detail))
            .await?;
        Ok(record)
    }

    async fn write_own_visibility(
        &self,
        tx: &mut Tx,
        permit: &Permit<can::ManageRepository>,
        own: Option<Visibility>,
    ) -> Result<()> {
        let inherited =
            load_namespace(tx.db(), permit.name.namespace()).await?.default_visibility();
        let (id, visibility) = (Self::existing(permit)?, own.unwrap_or(inherited));
        self.check_visibility(permit, visibility)?;
        let update = sqlx::query(
            "UPDATE repositories SET visibility = $1, has_own_visibility = $2 WHERE id = $3 AND deleted_at IS NULL",
        );
        update.bind(visibility).bind(Flag(own.is_some())).bind(id).execute(tx.db()).await?;
        tx.invalidate(Topic::REPOSITORY_LIST);
        self.emit_pull_access_changed(tx, Some(id)).await
    }

    pub(super) async fn emit_pull_access_changed(
        &self,
        tx: &mut Tx,
        id: Option<&RepositoryId>,
    ) -> Result<()> {
        self.context.events.emit(tx, PullAccessChanged { repository_id: id.cloned() }).await
    }

    pub(super) fn check_visibility(
        &self,
        permit: &Permit<can::ManageRepository>,
        visibility: Visibility,
    ) -> Result<()> {
        if visibility == Visibility::Public {
            permit.also::<can::MakePublic>(self.context.now())?;
        }
        Ok(())
    }
}

async fn write_readme(tx: &mut Tx, id: &RepositoryId, readme: Option<Markdown>) -> Result<()> {
    let write = match readme.filter(|it| !it.is_empty()) {
        Some(content) => sqlx::query(
            "INSERT INTO repository_readmes (repository_id, content) VALUES ($1, $2)
             ON CONFLICT (repository_id) DO UPDATE SET content = $2",
        )
        .bind(id)
        .bind(content),
        None => sqlx::query("DELETE FROM repository_readmes WHERE repository_id = $1").bind(id),
    };
    Ok(write.execute(tx.db()).await.map(drop)?)
}
