//! Manages the barred list: the hold's deny list, which overrides every crew record and grant.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::subject::{Named, SubjectColumns, subject_columns};
use super::{Hold, Subject};
use crate::error::{Error, Result};
use crate::platform::audit::{Action, Entry};
use crate::platform::store::{Topic, Tx};
use crate::policy::{Permit, can};
use crate::services::hold_repo::HoldRepo;
use crate::types::{
    BarredId, Cursor, Did, Expiry, Handle, HandlePattern, Label, Page, PageRequest, Timestamp,
    Username,
};

#[derive(Default, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewBar {
    pub account: Option<Username>,
    pub did: Option<Did>,
    /// Resolved to its current DID, which the record stores instead of the handle.
    pub handle: Option<Handle>,
    pub pattern: Option<HandlePattern>,
    pub reason: Option<Label>,
    pub expires_at: Option<Timestamp>,
}

#[derive(Debug, Serialize, ToSchema, sqlx_macros::FromRow)]
pub struct BarredRecord {
    #[sqlx(rename = "id")]
    pub barred_id: BarredId,
    #[serde(flatten)]
    #[sqlx(flatten)]
    pub member: Named,
    pub reason: Option<Label>,
    pub created_at: Timestamp,
    #[serde(flatten)]
    #[sqlx(rename = "expires_at")]
    pub expiry: Expiry,
}

/// Builds an SQL statement with the columns of a [`BarredRecord`] between `$before` and `$after`.
macro_rules! with_record {
    ($before:literal, $after:literal) => {
        concat!($before, " reason, ", subject_columns!(), $after)
    };
}

impl BarredRecord {
    fn entry(&self, permit: &Permit<can::ManageHold>, action: Action) -> Entry {
        let detail = format!("{}, expires {}", self.member, self.expiry);
        Entry::allowed(permit, action).on(&self.barred_id).detail(detail)
    }
}

impl Hold {
    /// Adds the subject to the barred list, replacing any existing entry for that subject.
    pub async fn bar(&self, permit: &Permit<can::ManageHold>, new: NewBar) -> Result<BarredRecord> {
        let who = Subject::one_of(
            new.account.clone(),
            new.did.clone(),
            new.handle.clone(),
            new.pattern.clone(),
        )?;
        self.context.now().check_expiry(new.expires_at)?;
        let who = self.resolve(&who).await?;
        let mut tx = self.context.store.begin().await?;
        HoldRepo::lock(&mut tx).await?;
        let record = self.write_bar(&mut tx, permit, who, new, None).await?;
        self.hold_repo.publish(&mut tx, &[record.member.subject()]).await?;
        tx.commit().await.map(|()| record)
    }

    /// Writes the barred row and its audit entry. The caller must then call [`HoldRepo::publish`].
    pub async fn write_bar(
        &self,
        tx: &mut Tx,
        permit: &Permit<can::ManageHold>,
        who: SubjectColumns,
        new: NewBar,
        record_key: Option<&str>,
    ) -> Result<BarredRecord> {
        self.check_recipient(permit.actor(), &permit.standing, &who.subject)?;
        sqlx::query("DELETE FROM barred WHERE subject = $1")
            .bind(who.alias)
            .execute(tx.db())
            .await?;
        let record: BarredRecord = sqlx::query_as(with_record!(
            "INSERT INTO barred (id, subject, account_id, reason, created_at, expires_at, record_key)
             VALUES ($1, $2, $3, $4, $5, $6, $7) ON CONFLICT (subject) DO UPDATE
             SET reason = $4, expires_at = $6, record_key = coalesce($7, barred.record_key) RETURNING",
            ""
        ))
        .bind(BarredId::generate())
        .bind(who.subject)
        .bind(who.account_id)
        .bind(new.reason)
        .bind(self.context.now())
        .bind(new.expires_at)
        .bind(record_key)
        .fetch_one(tx.db())
        .await?;
        tx.invalidate(Topic::ACCESS);
        self.context.audit.record(tx, record.entry(permit, Action::BarredAdd)).await?;
        Ok(record)
    }

    pub async fn barred(
        &self,
        _: &Permit<can::ViewCrew>,
        request: &PageRequest,
    ) -> Result<Page<BarredRecord>> {
        let query = sqlx::query_as(with_record!(
            "SELECT",
            "FROM barred WHERE (created_at, id) > ($1, $2) ORDER BY created_at, id LIMIT $3"
        ));
        let position = |it: &BarredRecord| Cursor::created(it.created_at, &it.barred_id);
        self.context.store.page(query, request, position).await
    }

    pub async fn barred_record(
        &self,
        _: &Permit<can::ViewCrew>,
        subject: &Subject,
    ) -> Result<Option<BarredRecord>> {
        let query = sqlx::query_as(with_record!("SELECT", "FROM barred WHERE subject IN ($1, $2)"));
        let who = self.resolve(subject).await?;
        Ok(query
            .bind(who.subject)
            .bind(who.alias)
            .fetch_optional(self.context.store.reader())
            .await?)
    }

    pub async fn unbar(
        &self,
        permit: &Permit<can::ManageHold>,
        id: &BarredId,
    ) -> Result<BarredRecord> {
        let mut tx = self.context.store.begin().await?;
        HoldRepo::lock(&mut tx).await?;
        let record = self.delete_bar_row(&mut tx, permit, id).await?;
        self.hold_repo.publish(&mut tx, &[record.member.subject()]).await?;
        tx.commit().await.map(|()| record)
    }

    /// Deletes the barred row and audits the removal. The caller must then call
    /// [`HoldRepo::publish`].
    pub async fn delete_bar_row(
        &self,
        tx: &mut Tx,
        permit: &Permit<can::ManageHold>,
        id: &BarredId,
    ) -> Result<BarredRecord> {
        let record: BarredRecord =
            sqlx::query_as(with_record!("DELETE FROM barred WHERE id = $1 RETURNING", ""))
                .bind(id)
                .fetch_optional(tx.db())
                .await?
                .ok_or_else(|| Error::not_found("barred record"))?;
        self.check_recipient(permit.actor(), &permit.standing, record.member.subject())?;
        tx.invalidate(Topic::ACCESS);
        self.context.audit.record(tx, record.entry(permit, Action::BarredRemove)).await?;
        Ok(record)
    }
}
