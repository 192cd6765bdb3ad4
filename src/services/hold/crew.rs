//! Adds, lists and removes crew records, which make their subjects members of the hold.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::subject::{Named, SubjectColumns, subject_columns};
use super::{Hold, Subject};
use crate::error::{Code, Error, Result};
use crate::platform::audit::{Action, Entry};
use crate::platform::store::{Topic, Tx};
use crate::policy::{CrewRole, Permission, Permit, can};
use crate::services::hold_repo::HoldRepo;
use crate::types::{
    CrewId, Cursor, Did, Expiry, Handle, HandlePattern, Page, PageRequest, Set, Timestamp,
    Username, given,
};

#[derive(Default, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewCrew {
    pub account: Option<Username>,
    pub did: Option<Did>,
    /// Resolved to its current DID, which the record stores instead of the handle.
    pub handle: Option<Handle>,
    pub pattern: Option<HandlePattern>,
    /// Defaults to `member`.
    pub role: Option<CrewRole>,
    /// Defaults to the role's default permissions.
    #[schema(value_type = Option<Vec<Permission>>)]
    pub permissions: Option<Set<Permission>>,
    /// `null` means never. If omitted, the subject's unexpired record keeps its expiry, and a new record
    /// never expires.
    #[serde(default, deserialize_with = "given")]
    #[schema(value_type = Option<Timestamp>)]
    pub expires_at: Option<Option<Timestamp>>,
}

impl From<Subject> for NewCrew {
    fn from(subject: Subject) -> Self {
        match subject {
            Subject::Account(username) => Self { account: Some(username), ..Self::default() },
            Subject::Did(did) => Self { did: Some(did), ..Self::default() },
            Subject::Handle(handle) => Self { handle: Some(handle), ..Self::default() },
            Subject::Pattern(pattern) => Self { pattern: Some(pattern), ..Self::default() },
        }
    }
}

#[derive(Debug, Serialize, ToSchema, sqlx_macros::FromRow)]
pub struct CrewRecord {
    #[sqlx(rename = "id")]
    pub crew_id: CrewId,
    #[serde(flatten)]
    #[sqlx(flatten)]
    pub member: Named,
    pub role: CrewRole,
    #[schema(value_type = Vec<Permission>)]
    pub permissions: Set<Permission>,
    pub created_at: Timestamp,
    #[serde(flatten)]
    #[sqlx(rename = "expires_at")]
    pub expiry: Expiry,
}

/// Builds an SQL statement with the columns of a [`CrewRecord`] between `$before` and `$after`.
macro_rules! with_record {
    ($before:literal, $after:literal) => {
        concat!($before, " role, permissions, ", subject_columns!(), $after)
    };
}

impl CrewRecord {
    fn entry(&self, permit: &Permit<can::ManageHold>, action: Action) -> Entry {
        let Self { member, role, permissions, expiry, .. } = self;
        let detail = format!("{member} as {role} ({}), expires {expiry}", permissions.join(" "));
        Entry::allowed(permit, action).on(&self.crew_id).detail(detail)
    }
}

impl Hold {
    /// Adds a crew record. Any existing record for the subject is replaced, so a demoted member
    /// keeps none of their old permissions.
    pub async fn add_crew(
        &self,
        permit: &Permit<can::ManageHold>,
        new: NewCrew,
    ) -> Result<CrewRecord> {
        let who = Subject::one_of(
            new.account.clone(),
            new.did.clone(),
            new.handle.clone(),
            new.pattern.clone(),
        )?;
        self.context.now().check_expiry(new.expires_at.flatten())?;
        let who = self.resolve(&who).await?;
        let mut tx = self.context.store.begin().await?;
        HoldRepo::lock(&mut tx).await?;
        let record = self.write_crew(&mut tx, permit, who, new, None).await?;
        self.hold_repo.publish(&mut tx, &[record.member.subject()]).await?;
        tx.commit().await.map(|()| record)
    }

    /// Writes the crew row and its audit entry. The caller must then call [`HoldRepo::publish`].
    pub async fn write_crew(
        &self,
        tx: &mut Tx,
        permit: &Permit<can::ManageHold>,
        who: SubjectColumns,
        new: NewCrew,
        record_key: Option<&str>,
    ) -> Result<CrewRecord> {
        let (role, now) = (new.role.unwrap_or(CrewRole::Member), self.context.now());
        who.check_can_hold_access(None)?;
        self.check_recipient(permit.actor(), &permit.standing, &who.subject)?;
        let current_expiry = sqlx::query_scalar(
            "SELECT max(expires_at) FROM crew WHERE subject IN ($1, $2) AND expires_at > $3",
        );
        let expires_at = match new.expires_at {
            Some(given) => given,
            None => {
                current_expiry
                    .bind(&who.subject)
                    .bind(&who.alias)
                    .bind(now)
                    .fetch_one(tx.db())
                    .await?
            }
        };
        sqlx::query("DELETE FROM crew WHERE subject = $1").bind(who.alias).execute(tx.db()).await?;
        let record: CrewRecord = sqlx::query_as(with_record!(
            "INSERT INTO crew (id, subject, account_id, role, permissions, created_at, expires_at, record_key)
             VALUES ($1, $2, $3, $4, $5, $6, $7, $8)
             ON CONFLICT (subject) WHERE id <> 'allow-all' DO UPDATE
             SET role = $4, permissions = $5, expires_at = $7, record_key = coalesce($8, crew.record_key) RETURNING",
            ""
        ))
        .bind(CrewId::generate())
        .bind(who.subject)
        .bind(who.account_id)
        .bind(role)
        .bind(new.permissions.unwrap_or_else(|| role.default_permissions()))
        .bind(now)
        .bind(expires_at)
        .bind(record_key)
        .fetch_one(tx.db())
        .await?;
        tx.invalidate(Topic::ACCESS);
        self.context.audit.record(tx, record.entry(permit, Action::CrewAdd)).await?;
        Ok(record)
    }

    pub async fn crew(
        &self,
        _: &Permit<can::ViewCrew>,
        request: &PageRequest,
    ) -> Result<Page<CrewRecord>> {
        let query = sqlx::query_as(with_record!(
            "SELECT",
            "FROM crew WHERE (created_at, id) > ($1, $2) ORDER BY created_at, id LIMIT $3"
        ));
        let position = |it: &CrewRecord| Cursor::created(it.created_at, &it.crew_id);
        self.context.store.page(query, request, position).await
    }

    /// Returns the subject's crew record, whether it is stored under the account or its linked DID.
    /// A record's ID, which reads as a username, selects that record.
    pub async fn crew_record(
        &self,
        _: &Permit<can::ViewCrew>,
        subject: &Subject,
    ) -> Result<Option<CrewRecord>> {
        // The pattern `*` can have two records. The one created by `hold.allow_all_crew` cannot be
        // removed, so it sorts last and the removable record is returned.
        let query = sqlx::query_as(with_record!(
            "SELECT",
            "FROM crew WHERE subject IN ($1, $2) OR id = $1 ORDER BY id DESC"
        ));
        let (who, alias) = match subject.to_string().parse::<CrewId>() {
            Ok(id) => (id.to_string(), None),
            Err(_) => self.resolve(subject).await.map(|who| (who.subject, who.alias))?,
        };
        Ok(query.bind(who).bind(alias).fetch_optional(self.context.store.reader()).await?)
    }

    pub async fn remove_crew(
        &self,
        permit: &Permit<can::ManageHold>,
        id: &CrewId,
    ) -> Result<CrewRecord> {
        let mut tx = self.context.store.begin().await?;
        HoldRepo::lock(&mut tx).await?;
        let record = self.delete_crew_row(&mut tx, permit, id).await?;
        self.hold_repo.publish(&mut tx, &[record.member.subject()]).await?;
        tx.commit().await.map(|()| record)
    }

    /// Deletes the crew row and audits the removal. The caller must then call
    /// [`HoldRepo::publish`].
    pub async fn delete_crew_row(
        &self,
        tx: &mut Tx,
        permit: &Permit<can::ManageHold>,
        id: &CrewId,
    ) -> Result<CrewRecord> {
        let record = delete(tx, id).await?.ok_or_else(|| Error::not_found("crew record"))?;
        if *id == CrewId::allow_all() {
            let message = "hold.allow_all_crew keeps this record; turn that off and restart";
            return Err(Error::new(Code::SettingLocked, message));
        }
        tx.invalidate(Topic::ACCESS);
        self.context.audit.record(tx, record.entry(permit, Action::CrewRemove)).await?;
        Ok(record)
    }

    /// Creates or removes the `allow-all` crew record, to match the `hold.allow_all_crew` setting.
    pub(super) async fn apply_allow_all(&self, permit: &Permit<can::ManageHold>) -> Result<()> {
        let mut tx = self.context.store.begin().await?;
        HoldRepo::lock(&mut tx).await?;
        let (changed, action) = if self.context.settings.allow_all_crew {
            let insert = sqlx::query_as(with_record!(
                "INSERT INTO crew (id, subject, role, permissions, created_at)
                 VALUES ($1, $2, $3, $4, $5) ON CONFLICT (id) DO NOTHING RETURNING",
                ""
            ))
            .bind(CrewId::allow_all())
            .bind(HandlePattern::everyone())
            .bind(CrewRole::Member)
            .bind(CrewRole::Member.default_permissions())
            .bind(self.context.now());
            (insert.fetch_optional(tx.db()).await?, Action::CrewAdd)
        } else {
            (delete(&mut tx, &CrewId::allow_all()).await?, Action::CrewRemove)
        };
        let Some(record) = changed else { return Ok(()) };
        self.hold_repo.publish(&mut tx, &[record.member.subject()]).await?;
        tx.invalidate(Topic::ACCESS);
        self.context.commit(tx, record.entry(permit, action)).await
    }
}

async fn delete(tx: &mut Tx, id: &CrewId) -> Result<Option<CrewRecord>> {
    let delete = sqlx::query_as(with_record!("DELETE FROM crew WHERE id = $1 RETURNING", ""));
    Ok(delete.bind(id).fetch_optional(tx.db()).await?)
}
