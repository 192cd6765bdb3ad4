//! The barred list, which outranks every crew record and grant.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::subject::{Named, subject_columns};
use super::{Hold, Subject};
use crate::audit::{Action, Entry};
use crate::error::{Error, Result};
use crate::policy::{Permit, can};
use crate::store::Topic;
use crate::types::{
    BarredId, Cursor, Did, Expiry, HandlePattern, Label, Page, PageRequest, Timestamp, Username,
};

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewBar {
    pub account: Option<Username>,
    pub did: Option<Did>,
    pub pattern: Option<HandlePattern>,
    pub reason: Option<Label>,
    pub expires_at: Option<Timestamp>,
}

#[derive(Debug, Serialize, ToSchema, sqlx::FromRow)]
pub struct BarredRecord {
    #[sqlx(rename = "id")]
    pub barred_id: BarredId,
    #[serde(flatten)]
    #[sqlx(flatten)]
    pub member: Named,
    pub reason: Option<Label>,
    pub created_at: Timestamp,
    #[serde(flatten)]
    #[sqlx(rename = "expires_at", try_from = "Option<Timestamp>")]
    pub expiry: Expiry,
}

/// A statement with the columns of a [`BarredRecord`] in the middle.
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
    /// Replaces the subject's record if it has one.
    pub async fn bar(&self, permit: &Permit<can::ManageHold>, new: NewBar) -> Result<BarredRecord> {
        let now = self.base.now();
        now.check_expiry(new.expires_at)?;
        let who = self.resolve(&Subject::one_of(new.account, new.did, new.pattern)?).await?;

        let mut tx = self.base.store.begin().await?;
        let record: BarredRecord = sqlx::query_as(with_record!(
            "INSERT INTO barred (id, subject, account_id, reason, created_at, expires_at)
             VALUES ($1, $2, $3, $4, $5, $6)
             ON CONFLICT (subject) DO UPDATE SET reason = $4, expires_at = $6 RETURNING",
            ""
        ))
        .bind(BarredId::generate())
        .bind(who.subject)
        .bind(who.account_id)
        .bind(new.reason)
        .bind(now)
        .bind(new.expires_at)
        .fetch_one(tx.db())
        .await?;
        tx.invalidate(Topic::ACCESS);
        self.base.commit(tx, record.entry(permit, Action::BarredAdd)).await?;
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
        self.base.store.page(query, request, position).await
    }

    pub async fn barred_record(
        &self,
        _: &Permit<can::ViewCrew>,
        subject: &Subject,
    ) -> Result<Option<BarredRecord>> {
        let query = sqlx::query_as(with_record!("SELECT", "FROM barred WHERE subject = $1"));
        let query = query.bind(self.resolve(subject).await?.subject);
        Ok(query.fetch_optional(self.base.store.reader()).await?)
    }

    pub async fn unbar(&self, permit: &Permit<can::ManageHold>, id: &BarredId) -> Result<()> {
        let mut tx = self.base.store.begin().await?;
        let record: BarredRecord =
            sqlx::query_as(with_record!("DELETE FROM barred WHERE id = $1 RETURNING", ""))
                .bind(id)
                .fetch_optional(tx.db())
                .await?
                .ok_or_else(|| Error::not_found("barred record"))?;
        tx.invalidate(Topic::ACCESS);
        self.base.commit(tx, record.entry(permit, Action::BarredRemove)).await
    }
}
