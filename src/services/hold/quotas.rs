//! Tracks each namespace's storage usage and enforces its quota. Usage is the size of the
//! namespace's manifests plus its blobs, with each distinct blob counted once.

use std::fmt;
use std::str::FromStr;

use bytesize::ByteSize;
use serde::{Deserialize, Serialize};
use sqlx::AnyExecutor;
use utoipa::ToSchema;

use super::Hold;

use crate::error::{Code, Error, Result};
use crate::platform::audit::{Action, Entry};
use crate::platform::config::size;
use crate::platform::store::{Topic, Tx};
use crate::policy::{Ability, Actor, Denial, Permit, RepositoryFacts, Rule, can};
use crate::services::identity::Identity;
use crate::types::{Cursor, Digest, Invalid, NamespaceName, Page, PageRequest, sql_as};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(try_from = "serde_json::Value")]
pub enum Quota {
    /// Use the default quota from the server's settings.
    #[default]
    Default,
    Unlimited,
    Bytes(u64),
}

#[derive(Serialize, ToSchema)]
pub struct NamespaceUsage {
    pub name: String,
    pub used_bytes: i64,
    /// The quota in bytes, or `null` for no limit.
    pub quota_bytes: Option<i64>,
    /// Whether the quota is the default from the server's settings.
    pub quota_is_default: bool,
}

impl NamespaceUsage {
    pub fn is_over_quota(&self) -> bool {
        self.quota_bytes.is_some_and(|quota| self.used_bytes > quota)
    }
}

type Row = (String, i64, Option<Quota>);

impl Hold {
    /// Lists the namespaces that use any storage or have their own quota, largest usage first.
    pub async fn namespaces(
        &self,
        _: &Permit<can::ViewCrew>,
        request: &PageRequest,
    ) -> Result<Page<NamespaceUsage>> {
        let is_first = request.cursor == Cursor::default();
        let rows = sqlx::query_as(
            "SELECT name, used, quota FROM namespaces
             WHERE (used > 0 OR quota IS NOT NULL) AND (used, name) < ($1, $2)
             ORDER BY used DESC, name DESC LIMIT $3",
        )
        .bind(if is_first { i64::MAX } else { request.cursor.number })
        .bind(&request.cursor.text)
        .bind(request.rows())
        .fetch_all(self.context.store.reader())
        .await?;
        let position = |(name, used, _): &Row| Cursor { number: *used, text: name.clone() };
        Ok(request.page(rows, position).map(|row| self.usage_from_row(row)))
    }

    /// Returns the ten largest of the namespaces that use more than their quota.
    pub async fn namespaces_over_quota(
        &self,
        _: &Permit<can::ViewCrew>,
    ) -> Result<Vec<NamespaceUsage>> {
        let rows = sqlx::query_as(
            "SELECT name, used, quota FROM namespaces WHERE quota > 0 AND used > quota
             UNION ALL
             SELECT name, used, quota FROM namespaces
             WHERE (used > 0 OR quota IS NOT NULL) AND used > $1 AND quota IS NULL
             ORDER BY used DESC, name DESC LIMIT 10",
        );
        let default = self.context.settings.namespace_quota.filter(|it| *it > 0);
        let rows = rows.bind(default.map_or(i64::MAX, u64::cast_signed));
        let rows = rows.fetch_all(self.context.store.bulk_reader()).await?;
        Ok(rows.into_iter().map(|row| self.usage_from_row(row)).collect())
    }

    /// Returns the usage of the repository's namespace, or `None` if the actor may neither push to
    /// nor manage the repository.
    pub async fn usage_around(
        &self,
        actor: &Actor,
        facts: &RepositoryFacts,
    ) -> Result<Option<NamespaceUsage>> {
        let now = self.context.now();
        let decisions = [can::Push::decide, can::ManageRepository::decide];
        if !decisions.iter().any(|decide| decide(actor, facts, now).allowed()) {
            return Ok(None);
        }
        self.usage(self.context.store.reader(), facts.name.namespace()).await.map(Some)
    }

    /// Sets a namespace's quota. If the namespace already exceeds the new quota, nothing is
    /// deleted.
    pub(super) async fn write_quota(
        &self,
        tx: &mut Tx,
        permit: &Permit<can::ManageHold>,
        name: &NamespaceName,
        quota: Quota,
    ) -> Result<()> {
        let update = sqlx::query("UPDATE namespaces SET quota = $1 WHERE name = $2");
        update
            .bind(Some(quota).filter(|it| *it != Quota::Default))
            .bind(name)
            .execute(tx.db())
            .await?;
        tx.invalidate(Topic::ACCESS);
        let entry = Entry::allowed(permit, Action::QuotaSet).detail(format!("{name}: {quota}"));
        self.context.audit.record(tx, entry).await
    }

    /// Returns the quota that applies to a push, or `None` for no limit. An import run as a host
    /// command counts toward usage but is never limited.
    pub async fn quota(&self, permit: &Permit<can::Push>) -> Result<Option<u64>> {
        let name = permit.name.namespace();
        let load =
            || async { Ok(self.usage(self.context.store.reader(), name).await?.quota_bytes) };
        let quota = self.quotas.get(name.to_owned(), &[Topic::ACCESS], load).await?;
        Ok(quota.filter(|_| is_limited(permit)).map(i64::unsigned_abs))
    }

    /// Rejects a blob that would exceed the quota, before its bytes are moved into blob storage.
    /// [`Self::charge`] makes the final check.
    pub async fn check_quota(
        &self,
        permit: &Permit<can::Push>,
        blob: &Digest,
        size: u64,
    ) -> Result<()> {
        let Some(quota) = self.quota(permit).await? else { return Ok(()) };
        let used: Option<i64> = sqlx::query_scalar(
            "SELECT used FROM namespaces WHERE name = $1
                 AND NOT EXISTS (SELECT 1 FROM repository_blobs WHERE digest = $2 AND namespace = $1)",
        )
        .bind(permit.name.namespace())
        .bind(blob)
        .fetch_optional(self.context.store.reader())
        .await?;
        match used {
            Some(used) if used.unsigned_abs() + size > quota => Err(over_quota(permit, quota)),
            _ => Ok(()),
        }
    }

    /// Adds `size` to the namespace's usage, and fails if the result exceeds the quota. Pass `None`
    /// as `blob` for a manifest. For a blob, call this before linking it to the repository.
    pub async fn charge(
        &self,
        tx: &mut Tx,
        permit: &Permit<can::Push>,
        blob: Option<&Digest>,
        size: u64,
    ) -> Result<()> {
        let updated = adjust_usage(tx, permit.name.namespace(), blob, size.cast_signed()).await?;
        match updated.map(|row| self.usage_from_row(row)) {
            Some(NamespaceUsage { used_bytes, quota_bytes: Some(quota), .. })
                if used_bytes > quota && is_limited(permit) =>
            {
                Err(over_quota(permit, quota.unsigned_abs()))
            }
            _ => Ok(()),
        }
    }

    /// Subtracts `size` from the namespace's usage. Pass `None` as `blob` for a manifest. For a
    /// blob, call this after unlinking it from the repository.
    pub async fn refund(
        tx: &mut Tx,
        namespace: &str,
        blob: Option<&Digest>,
        size: i64,
    ) -> Result<()> {
        adjust_usage(tx, namespace, blob, -size).await.map(drop)
    }

    pub async fn usage(&self, db: impl AnyExecutor<'_>, name: &str) -> Result<NamespaceUsage> {
        let row = sqlx::query_as("SELECT name, used, quota FROM namespaces WHERE name = $1");
        let row = row.bind(name).fetch_optional(db).await?;
        Ok(self.usage_from_row(row.unwrap_or_else(|| (name.to_owned(), 0, None))))
    }

    fn usage_from_row(&self, (name, used_bytes, quota): Row) -> NamespaceUsage {
        let limit = match quota.unwrap_or_default() {
            Quota::Default => self.context.settings.namespace_quota,
            Quota::Unlimited => None,
            Quota::Bytes(bytes) => Some(bytes),
        };
        let quota_bytes = limit.map(u64::cast_signed);
        NamespaceUsage { name, used_bytes, quota_bytes, quota_is_default: quota.is_none() }
    }
}

/// Adds `change` to the namespace's usage and returns the updated row. Does nothing if any
/// repository in the namespace links `blob`, so that each blob counts once.
async fn adjust_usage(
    tx: &mut Tx,
    name: &str,
    blob: Option<&Digest>,
    change: i64,
) -> Result<Option<Row>> {
    Identity::lock_namespace(tx, name).await?;
    let update = sqlx::query_as(
        "UPDATE namespaces SET used = used + $1 WHERE name = $2
             AND NOT EXISTS (SELECT 1 FROM repository_blobs WHERE digest = $3 AND namespace = $2)
         RETURNING name, used, quota",
    );
    Ok(update.bind(change).bind(name).bind(blob).fetch_optional(tx.db()).await?)
}

fn is_limited(permit: &Permit<can::Push>) -> bool {
    !matches!(permit.actor(), Actor::Host(_))
}

pub fn over_quota(repository: &RepositoryFacts, quota: u64) -> Error {
    let (name, quota) = (&repository.name, ByteSize(quota).display().si());
    let namespace = name.namespace();
    let message = format!(
        "this push to {name} would take {namespace} over its quota of {quota}; ask the captain for more, \
         or delete older images, whose layers count until they are collected"
    );
    let denial =
        Denial { resource_name: Some(name.to_string()), ..Denial::of(Rule::OverQuota, repository) };
    Error::refused(Code::OverQuota, message, denial)
}

impl FromStr for Quota {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        match text.trim().to_ascii_lowercase().as_str() {
            "default" => Ok(Self::Default),
            "unlimited" => Ok(Self::Unlimited),
            _ => size(text.trim()).map(Self::Bytes).map_err(|_| {
                Invalid::new("must be a size such as 10GB or 1.5 GiB, unlimited, or default")
            }),
        }
    }
}

impl TryFrom<serde_json::Value> for Quota {
    type Error = Invalid;

    fn try_from(value: serde_json::Value) -> Result<Self, Invalid> {
        value.as_str().map_or_else(|| value.to_string().parse(), str::parse)
    }
}

impl fmt::Display for Quota {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Default => f.write_str("default"),
            Self::Unlimited => f.write_str("unlimited"),
            Self::Bytes(bytes) => write!(f, "{bytes} bytes"),
        }
    }
}

sql_as!(
    [] Quota,
    i64,
    |quota: &Quota| if let Quota::Bytes(bytes) = *quota { bytes.cast_signed() } else { 0 },
    |bytes: i64| Ok(if bytes > 0 { Quota::Bytes(bytes.unsigned_abs()) } else { Quota::Unlimited })
);
