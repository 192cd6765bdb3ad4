//! A repository's signing keys, and whether it requires a signature. The `registry` service verifies the
//! signatures.

use std::sync::Arc;

use serde::Serialize;
use utoipa::ToSchema;

use super::facts::create_and_lock_namespace;
use super::{Hold, NamespaceChange, RepositoryChange, RepositoryRecord};
use crate::error::{Error, Result};
use crate::platform::store::{Topic, Tx};
use crate::policy::{Permit, can};
use crate::types::{Flag, KeyName, NamespaceName, RepositoryId, SigningKey, SigningKeys};

#[derive(Clone, Default, Serialize, ToSchema, sqlx_macros::FromRow)]
pub struct Signing {
    #[schema(value_type = Vec<SigningKey>)]
    pub signing_keys: SigningKeys,
    /// Whether a caller who may not push is refused an image that none of the keys has signed.
    pub require_signature: Flag,
}

/// The columns of [`Signing`] that are in force for `repositories r` in `namespaces n`.
macro_rules! signing_columns {
    () => {
        " coalesce(r.signing_keys, n.signing_keys, '') AS signing_keys,
          coalesce(r.require_signature, n.require_signature, 0) AS require_signature "
    };
}
pub(super) use signing_columns;

/// Whose signing settings to change: a repository's, by its ID, or a namespace's, by its name.
#[derive(Clone, Copy)]
pub(super) enum Owner<'a> {
    Repository(&'a RepositoryId),
    Namespace(&'a str),
}

/// A change to one key. It is applied under a lock, so that it cannot undo a concurrent removal.
pub enum KeyEdit {
    Add(SigningKey),
    Remove(KeyName),
}

impl KeyEdit {
    fn applied_to(self, keys: &[SigningKey]) -> Result<Option<Option<SigningKeys>>> {
        let keys: Vec<_> = match self {
            Self::Add(key) => keys.iter().cloned().chain([key]).collect(),
            Self::Remove(name) if keys.iter().all(|it| it.name != name) => {
                return Err(Error::not_found("signing key"));
            }
            Self::Remove(name) => keys.iter().filter(|it| it.name != name).cloned().collect(),
        };
        Ok(Some(Some(keys.try_into()?)))
    }
}

impl Hold {
    pub async fn signing(&self, id: &RepositoryId) -> Result<Arc<Signing>> {
        let load = || async {
            let select = sqlx::query_as(concat!(
                "SELECT",
                signing_columns!(),
                "FROM repositories r JOIN namespaces n ON n.name = r.namespace WHERE r.id = $1"
            ));
            let found = select.bind(id).fetch_optional(self.context.store.reader()).await?;
            found.map(Arc::new).ok_or_else(Error::unknown_repository)
        };
        self.signings.get(id.clone(), &[Topic::SIGNING], load).await
    }

    /// Edits the repository's own keys, which then replace its namespace's.
    pub async fn edit_repository_keys(
        &self,
        permit: &Permit<can::ManageRepository>,
        edit: KeyEdit,
    ) -> Result<()> {
        let mut tx = self.context.store.begin().await?;
        Self::lock_repository(&mut tx, &permit.name).await?;
        let RepositoryRecord { signing, inherits, .. } =
            RepositoryRecord::load(tx.db(), Self::existing(permit)?).await?;
        let signing_keys =
            edit.applied_to(if inherits.signing_keys.0 { &[] } else { &signing.signing_keys })?;
        self.write_repository_settings(
            &mut tx,
            permit,
            RepositoryChange { signing_keys, ..RepositoryChange::default() },
        )
        .await?;
        tx.commit().await
    }

    pub async fn edit_namespace_keys(
        &self,
        browse: &Permit<can::BrowseAccess>,
        name: NamespaceName,
        edit: KeyEdit,
    ) -> Result<()> {
        let mut tx = self.context.store.begin().await?;
        create_and_lock_namespace(&mut tx, &name).await?;
        let permit = self
            .authorize_on_namespace::<can::ManageNamespace>(tx.db(), browse, name.clone())
            .await?;
        let signing_keys = edit
            .applied_to(&self.load_settings(tx.db(), &permit.name).await?.signing.signing_keys)?;
        self.write_namespace(
            &mut tx,
            browse,
            name,
            NamespaceChange { signing_keys, ..NamespaceChange::default() },
        )
        .await?;
        tx.commit().await
    }
}

/// Sets or removes each setting that is `Some`, and describes the changes for the audit log.
pub(super) async fn write(
    tx: &mut Tx,
    owner: Owner<'_>,
    keys: Option<Option<SigningKeys>>,
    is_required: Option<Option<bool>>,
) -> Result<Vec<String>> {
    let (set_keys, set_requirement, row): (_, _, &str) = match owner {
        Owner::Repository(id) => (
            "UPDATE repositories SET signing_keys = $1 WHERE id = $2",
            "UPDATE repositories SET require_signature = $1 WHERE id = $2",
            id,
        ),
        Owner::Namespace(name) => (
            "UPDATE namespaces SET signing_keys = nullif($1, '') WHERE name = $2",
            "UPDATE namespaces SET require_signature = $1 WHERE name = $2",
            name,
        ),
    };
    let mut changes = Vec::new();
    if let Some(keys) = keys {
        sqlx::query(set_keys).bind(&keys).bind(row).execute(tx.db()).await?;
        let described = keys.map_or("unset".to_owned(), |it| format!("[{}]", it.fingerprints()));
        changes.push(format!("signing keys {described}"));
    }
    if let Some(is_required) = is_required {
        sqlx::query(set_requirement).bind(is_required.map(Flag)).bind(row).execute(tx.db()).await?;
        let described = is_required.map_or("unset".to_owned(), |it| it.to_string());
        changes.push(format!("require signature {described}"));
    }
    if !changes.is_empty() {
        tx.invalidate(Topic::SIGNING);
    }
    Ok(changes)
}
