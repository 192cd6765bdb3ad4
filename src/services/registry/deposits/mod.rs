//! Deposits: image layers that another registry front end stores here, outside any repository.
//!
//! A deposit and a repository blob with the same digest share one file, but access is separate. A
//! deposit cannot be read through a repository, nor a repository's blob as a deposit.

mod parts;

use bytesize::ByteSize;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

pub use self::parts::{Completion, Initiation, Part, PartPlace, UploadName};
use super::{Blob, Registry};
use crate::error::{Code, Error, Result};
use crate::platform::audit::{Action, Entry};
use crate::platform::blobs::Staged;
use crate::platform::store::Tx;
use crate::policy::{Permit, can};
use crate::types::Digest;

#[derive(Serialize, ToSchema)]
pub struct Deposited {
    digest: Digest,
    size: u64,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Discard {
    digest: Digest,
    /// Remove every depositor's deposit of this blob, instead of only the caller's.
    #[serde(default)]
    everyone: bool,
}

impl Registry {
    pub async fn deposited_blob(
        &self,
        permit: &Permit<can::FetchDeposit>,
        digest: &Digest,
    ) -> Result<Blob> {
        let blob = sqlx::query_as(
            "SELECT digest, size, deposits.created_at AS linked_at, damaged_at
             FROM deposits JOIN blobs USING (digest) WHERE digest = $1 LIMIT 1",
        );
        let blob = blob
            .bind(digest)
            .fetch_optional(self.context.store.reader())
            .await?
            .ok_or_else(unknown_deposit)?;
        self.context.audit.record_batched(Entry::allowed(permit, Action::BlobPull));
        Ok(blob)
    }

    /// Removes a deposit. Garbage collection deletes the file once nothing else uses the blob.
    pub async fn discard_deposit(
        &self,
        permit: &Permit<can::Deposit>,
        Discard { digest, everyone }: Discard,
    ) -> Result<()> {
        let delete = match everyone {
            true => {
                permit.also::<can::DiscardDeposit>(self.context.now())?;
                sqlx::query("DELETE FROM deposits WHERE digest = $1").bind(&digest)
            }
            false => {
                sqlx::query("DELETE FROM deposits WHERE digest = $1 AND depositor IN ($2, $3)")
                    .bind(&digest)
                    .bind(depositor(permit))
                    .bind(permit.actor().did())
            }
        };
        let mut tx = self.context.store.begin_bulk().await?;
        if delete.execute(tx.db()).await?.rows_affected() == 0 {
            return Err(unknown_deposit());
        }
        self.context
            .commit(
                tx,
                Entry::allowed(permit, Action::BlobDelete).detail(format!("deposit {digest}")),
            )
            .await
    }

    /// Stores staged bytes as a deposit and checks the quota. Returns the uncommitted transaction.
    async fn deposit(
        &self,
        permit: &Permit<can::Deposit>,
        staged: &mut dyn Staged,
        digest: &Digest,
        size: u64,
    ) -> Result<Tx> {
        let mut tx = self.publish(staged, digest, size).await?;
        lock_depositor(&mut tx, permit).await?;
        sqlx::query("INSERT INTO deposits (digest, depositor, created_at) VALUES ($1, $2, $3) ON CONFLICT DO NOTHING")
            .bind(digest)
            .bind(depositor(permit))
            .bind(self.context.now())
            .execute(tx.db())
            .await?;
        self.check_quota(tx.db(), permit, digest, size).await.map(|()| tx)
    }

    async fn check_quota(
        &self,
        db: impl sqlx::AnyExecutor<'_>,
        permit: &Permit<can::Deposit>,
        digest: &Digest,
        size: u64,
    ) -> Result<()> {
        let Some(quota) = self.context.settings.namespace_quota else { return Ok(()) };
        let others = "SELECT CAST(coalesce(sum(size), 0) AS BIGINT) FROM blobs WHERE digest <> $1
                          AND digest IN (SELECT digest FROM deposits WHERE depositor IN ($2, $3))";
        let others = sqlx::query_scalar(others).bind(digest).bind(depositor(permit));
        let others: i64 = others.bind(permit.actor().did()).fetch_one(db).await?;
        if others.unsigned_abs() + size > quota {
            let quota = ByteSize(quota).display().si();
            let message =
                format!("this would take your deposits over {quota}; remove some with deleteBlob");
            return Err(Error::new(Code::OverQuota, message));
        }
        Ok(())
    }
}

/// Returns the ID that owns the caller's deposits: their account ID, whether they use a session or
/// a service token, or their DID if they have no account. Queries also match the DID, so a user
/// keeps the deposits that they made before they had an account.
fn depositor(permit: &Permit<can::Deposit>) -> &str {
    let actor = permit.actor();
    actor.named_account_id().map(|id| &**id).or(actor.did().map(|did| &**did)).unwrap_or_default()
}

async fn lock_depositor(tx: &mut Tx, permit: &Permit<can::Deposit>) -> Result<()> {
    tx.lock(&format!("depositor {}", depositor(permit))).await
}

fn unknown_deposit() -> Error {
    Error::new(Code::BlobUnknown, "no such blob was deposited here")
}
