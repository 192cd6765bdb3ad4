//! Multipart uploads of deposits. Numbered parts can arrive in any order and concurrently. Each
//! part is staged separately, and the parts are concatenated when the upload completes.

use futures_util::{StreamExt, TryStreamExt};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::{Deposited, depositor, lock_depositor};
use crate::error::{Code, Error, Result};
use crate::platform::audit::{Action, Entry};
use crate::platform::blobs::{Incoming, Staged, ingest};
use crate::platform::concurrency::Priority;
use crate::platform::store::Tx;
use crate::policy::{Permit, can};
use crate::services::registry::blobs::check_digest;
use crate::services::registry::{Registry, unknown_upload};
use crate::types::{Algorithm, Digest, Hasher, UploadId};

const MAX_PARTS: u16 = 10_000;
const MAX_OPEN_UPLOADS: i64 = 1000;

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Initiation {
    /// The blob's digest. If omitted here, it must be given to `completeUpload`.
    digest: Option<Digest>,
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct UploadName {
    upload_id: UploadId,
}

#[derive(Deserialize, IntoParams)]
#[serde(rename_all = "camelCase")]
#[into_params(parameter_in = Query)]
pub struct PartPlace {
    upload_id: UploadId,
    /// The part's number, from 1 to 10,000.
    part_number: u16,
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Part {
    #[serde(alias = "part_number")]
    part_number: u16,
    /// The digest of this part's bytes.
    etag: Option<String>,
}

#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Completion {
    upload_id: UploadId,
    digest: Option<Digest>,
    /// The parts to concatenate. Defaults to all uploaded parts, in order of part number.
    parts: Option<Vec<Part>>,
}

#[derive(sqlx_macros::FromRow)]
struct StagedPart {
    number: i64,
    /// The ID under which the part's bytes are staged.
    place: UploadId,
    size: i64,
    etag: String,
}

impl Registry {
    pub async fn initiate_deposit(
        &self,
        permit: &Permit<can::Deposit>,
        Initiation { digest }: Initiation,
    ) -> Result<UploadName> {
        let (upload_id, now) = (UploadId::generate(), self.context.now());
        let mut tx = self.context.store.begin_bulk().await?;
        lock_depositor(&mut tx, permit).await?;
        tx.check_row_limit("deposit_uploads", "depositor", depositor(permit), MAX_OPEN_UPLOADS)
            .await?;
        sqlx::query("INSERT INTO deposit_uploads (id, depositor, digest, expires_at) VALUES ($1, $2, $3, $4)")
            .bind(&upload_id)
            .bind(depositor(permit))
            .bind(digest)
            .bind(now + self.context.settings.upload_lifetime)
            .execute(tx.db())
            .await?;
        self.context.commit(tx, Entry::allowed(permit, Action::UploadStart)).await?;
        Ok(UploadName { upload_id })
    }

    /// Uploads one part, replacing any earlier part with the same number.
    pub async fn upload_part(
        &self,
        permit: &Permit<can::Deposit>,
        at: PartPlace,
        body: Incoming,
    ) -> Result<Part> {
        if !(1..=MAX_PARTS).contains(&at.part_number) {
            return Err(Error::invalid("partNumber: must be from 1 to 10000"));
        }
        self.check_upload_open(self.context.store.reader(), permit, &at.upload_id).await?;
        let max_size = self.max_part_size(self.context.store.reader(), permit, &at).await?;
        let staging_id = UploadId::generate();
        self.context.storage.stage(&staging_id, self.context.now()).await?;
        let (mut staged, mut hasher) =
            (self.staging.acquire(&staging_id).await?, Hasher::new(Algorithm::Sha256));
        let stored = async {
            ingest(&mut *staged, &mut hasher, body, max_size).await??;
            staged.sync(self.context.now()).await?;
            let etag = hasher.finish();
            Ok((self.record_part(permit, &at, &staging_id, staged.length(), &etag).await?, etag))
        };
        match stored.await {
            Ok((replaced, etag)) => {
                self.discard_parts(replaced).await;
                self.context.audit.record_batched(Entry::allowed(permit, Action::UploadAppend));
                Ok(Part { part_number: at.part_number, etag: Some(etag.to_string()) })
            }
            Err(error) => {
                staged.discard().await.ok();
                Err(error)
            }
        }
    }

    /// Concatenates the parts into a deposit. A failure leaves the upload unchanged, so the client
    /// can resend a bad part and try again.
    pub async fn complete_deposit(
        &self,
        permit: &Permit<can::Deposit>,
        completion: Completion,
    ) -> Result<Deposited> {
        let (db, id) = (self.context.store.reader(), &completion.upload_id);
        let digest = match (self.check_upload_open(db, permit, id).await?, completion.digest) {
            (Some(first), Some(last)) if first != last => {
                return Err(Error::new(
                    Code::DigestInvalid,
                    format!("the upload was begun for {first}"),
                ));
            }
            (first, last) => first
                .or(last)
                .ok_or_else(|| Error::invalid("digest: give it now or to initiateUpload"))?,
        };
        let parts = "SELECT number, place, size, etag FROM deposit_parts WHERE upload_id = $1 ORDER BY number";
        let parts: Vec<StagedPart> = sqlx::query_as(parts).bind(id).fetch_all(db).await?;
        let parts = select_parts(&parts, completion.parts)?;
        let size = parts.iter().map(|part| part.size.unsigned_abs()).sum();
        self.check_quota(db, permit, &digest, size).await?;

        let (mut whole, mut hasher) =
            (self.context.storage.scratch(Priority::Bulk).await?, Hasher::new(digest.algorithm()));
        for part in parts {
            let staged = self.staging.acquire(&part.place).await?;
            let pieces = staged.read(0).map_err(Error::from).boxed();
            ingest(&mut *whole, &mut hasher, pieces, size).await??;
        }
        check_digest(hasher, &digest)?;
        match self.commit_deposit(permit, id, &mut *whole, &digest, size).await {
            Ok(staging_ids) => self.discard_parts(staging_ids).await,
            Err(error) => {
                self.record_unlinked_blob(&digest, size).await;
                return Err(error);
            }
        }
        Ok(Deposited { digest, size })
    }

    pub async fn abort_deposit(
        &self,
        permit: &Permit<can::Deposit>,
        UploadName { upload_id }: UploadName,
    ) -> Result<()> {
        let mut tx = self.context.store.begin_bulk().await?;
        lock_depositor(&mut tx, permit).await?;
        self.check_upload_open(tx.db(), permit, &upload_id).await?;
        let staging_ids = delete_upload(&mut tx, &upload_id).await?;
        self.context.commit(tx, Entry::allowed(permit, Action::UploadCancel)).await?;
        self.discard_parts(staging_ids).await;
        Ok(())
    }

    /// Deletes the rows of expired multipart uploads. The sweep of abandoned uploads deletes their
    /// staged parts.
    pub(in crate::services::registry) async fn delete_expired_deposit_uploads(&self) -> Result<()> {
        let (store, now) = (&self.context.store, self.context.now());
        let of_expired = "upload_id IN (SELECT id FROM deposit_uploads WHERE expires_at <= $1)";
        store.delete_in_batches("deposit_parts", of_expired, now).await?;
        store.delete_in_batches("deposit_uploads", "expires_at <= $1", now).await.map(drop)
    }

    /// Checks that the upload is open and belongs to the caller, and returns the digest given when
    /// it was started, if any. Another user's upload is reported as unknown.
    async fn check_upload_open(
        &self,
        db: impl sqlx::AnyExecutor<'_>,
        permit: &Permit<can::Deposit>,
        id: &UploadId,
    ) -> Result<Option<Digest>> {
        let upload = sqlx::query_scalar(
            "SELECT digest FROM deposit_uploads WHERE id = $1 AND depositor IN ($2, $3) AND expires_at > $4",
        );
        let upload = upload.bind(id).bind(depositor(permit)).bind(permit.actor().did());
        upload.bind(self.context.now()).fetch_optional(db).await?.ok_or_else(unknown_upload)
    }

    /// Returns the largest allowed size for a part. The upload's parts together must fit the
    /// maximum blob size, and the depositor's unfinished uploads together must fit the quota.
    async fn max_part_size(
        &self,
        db: impl sqlx::AnyExecutor<'_>,
        permit: &Permit<can::Deposit>,
        at: &PartPlace,
    ) -> Result<u64> {
        let (of_upload, of_depositor): (i64, i64) = sqlx::query_as(
            "SELECT CAST(coalesce(sum(CASE WHEN id = $1 THEN size END), 0) AS BIGINT),
                 CAST(coalesce(sum(size), 0) AS BIGINT)
             FROM deposit_uploads JOIN deposit_parts ON upload_id = id
             WHERE depositor IN ($3, $4) AND NOT (id = $1 AND number = $2)",
        )
        .bind(&at.upload_id)
        .bind(i64::from(at.part_number))
        .bind(depositor(permit))
        .bind(permit.actor().did())
        .fetch_one(db)
        .await?;
        let (settings, left) =
            (&self.context.settings, |of: u64, used: i64| of.saturating_sub(used.unsigned_abs()));
        let quota = settings.namespace_quota.unwrap_or(u64::MAX);
        Ok(left(settings.max_blob_size, of_upload).min(left(quota, of_depositor)))
    }

    /// Records a staged part, and returns the staging ID of the part that it replaces, if any.
    async fn record_part(
        &self,
        permit: &Permit<can::Deposit>,
        at: &PartPlace,
        staging_id: &UploadId,
        size: u64,
        etag: &Digest,
    ) -> Result<Vec<UploadId>> {
        let mut tx = self.context.store.begin_bulk().await?;
        lock_depositor(&mut tx, permit).await?;
        self.check_upload_open(tx.db(), permit, &at.upload_id).await?;
        if size > self.max_part_size(tx.db(), permit, at).await? {
            return Err(Error::new(
                Code::BodyTooLarge,
                "the parts are larger than a blob may be, or your unfinished uploads than your quota",
            ));
        }
        let number = i64::from(at.part_number);
        let replace = sqlx::query_scalar(
            "DELETE FROM deposit_parts WHERE upload_id = $1 AND number = $2 RETURNING place",
        );
        let replaced = replace.bind(&at.upload_id).bind(number).fetch_all(tx.db()).await?;
        sqlx::query("INSERT INTO deposit_parts (upload_id, number, place, size, etag) VALUES ($1, $2, $3, $4, $5)")
            .bind(&at.upload_id)
            .bind(number)
            .bind(staging_id)
            .bind(size.cast_signed())
            .bind(etag)
            .execute(tx.db())
            .await?;
        tx.commit().await.map(|()| replaced)
    }

    /// Commits the deposit and deletes the upload's rows. Returns the staging IDs of its parts.
    async fn commit_deposit(
        &self,
        permit: &Permit<can::Deposit>,
        id: &UploadId,
        whole: &mut dyn Staged,
        digest: &Digest,
        size: u64,
    ) -> Result<Vec<UploadId>> {
        let mut tx = self.deposit(permit, whole, digest, size).await?;
        let staging_ids = delete_upload(&mut tx, id).await?;
        self.context
            .commit(
                tx,
                Entry::allowed(permit, Action::BlobPush).detail(format!("deposit {digest}")),
            )
            .await?;
        Ok(staging_ids)
    }

    /// Deletes staged parts. Errors are ignored, because the sweep of abandoned uploads deletes any
    /// part that remains.
    async fn discard_parts(&self, staging_ids: Vec<UploadId>) {
        for staging_id in staging_ids {
            if let Ok(staged) = self.context.storage.open_staged(&staging_id).await {
                staged.discard().await.ok();
            }
        }
    }
}

async fn delete_upload(tx: &mut Tx, id: &UploadId) -> Result<Vec<UploadId>> {
    let staging_ids = sqlx::query_scalar("SELECT place FROM deposit_parts WHERE upload_id = $1");
    let staging_ids = staging_ids.bind(id).fetch_all(tx.db()).await?;
    sqlx::query("DELETE FROM deposit_uploads WHERE id = $1").bind(id).execute(tx.db()).await?;
    Ok(staging_ids)
}

fn select_parts(staged: &[StagedPart], listed: Option<Vec<Part>>) -> Result<Vec<&StagedPart>> {
    let Some(mut listed) = listed else { return Ok(staged.iter().collect()) };
    listed.sort_by_key(|part| part.part_number);
    if listed.array_windows().any(|[one, next]| one.part_number == next.part_number) {
        return Err(Error::invalid("parts: each can be listed only once"));
    }
    let find = |Part { part_number, etag }: Part| {
        let found = staged.iter().find(|it| it.number == i64::from(part_number));
        found.filter(|it| etag.is_none_or(|etag| etag == it.etag)).ok_or_else(|| {
            Error::invalid(format!(
                "parts: part {part_number} was not uploaded, or has another etag"
            ))
        })
    };
    listed.into_iter().map(find).collect()
}
