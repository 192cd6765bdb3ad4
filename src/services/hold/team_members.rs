//! Adds, lists and removes a team's members.

use serde::{Deserialize, Serialize};
use sqlx::AnyExecutor;
use utoipa::ToSchema;

use super::teams::{existing, lock_team};
use super::{Hold, Subject, SubjectColumns};
use crate::error::{Error, Result};
use crate::platform::audit::{Action, Entry};
use crate::platform::store::{Topic, Tx};
use crate::policy::{Permit, TeamRole, can};
use crate::types::{
    AccountId, Cursor, Expiry, Flag, MemberId, Page, PageRequest, Prefix, TeamId, Timestamp,
    Username, given,
};

const MAX_MEMBERS: i64 = 20_000;

#[derive(Serialize, ToSchema, sqlx_macros::FromRow)]
#[schema(as = TeamMember)]
pub struct Member {
    #[sqlx(rename = "id")]
    pub member_id: MemberId,
    pub username: Username,
    pub account_id: AccountId,
    pub role: TeamRole,
    pub robot: Flag,
    pub created_at: Timestamp,
    #[serde(flatten)]
    #[sqlx(rename = "expires_at")]
    pub expiry: Expiry,
}

/// A field that is omitted stays as it is, unless the membership is new or has expired.
#[derive(Default, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct MemberChange {
    /// Defaults to `member`.
    pub role: Option<TeamRole>,
    /// Defaults to `null`, which means never.
    #[serde(deserialize_with = "given")]
    #[schema(value_type = Option<Timestamp>)]
    pub expires_at: Option<Option<Timestamp>>,
}

macro_rules! select_members {
    ($rest:literal) => {
        concat!(
            "SELECT id, username, account_id, role, created_at, expires_at,
                 (SELECT robot FROM accounts a WHERE a.id = account_id) AS robot
             FROM team_members WHERE team_id = $1 ",
            $rest
        )
    };
}

impl Member {
    pub(super) async fn find(
        db: impl AnyExecutor<'_>,
        team: &TeamId,
        username: &Username,
    ) -> Result<Option<Self>> {
        let query = sqlx::query_as(select_members!("AND username = $2"));
        Ok(query.bind(team).bind(username).fetch_optional(db).await?)
    }

    fn entry(&self, permit: &Permit<can::ManageTeam>, action: Action) -> Entry {
        let Self { username, role, expiry, .. } = self;
        let detail = format!("{username} in {} as {role}, expires {expiry}", permit.name);
        Entry::allowed(permit, action).on(&self.member_id).detail(detail)
    }
}

fn unknown_member() -> Error {
    Error::not_found("member of the team")
}

impl Hold {
    /// Lists the members in name order, including those whose membership has expired.
    pub async fn members(
        &self,
        permit: &Permit<can::ViewTeam>,
        prefix: &Prefix,
        request: &PageRequest,
    ) -> Result<Page<Member>> {
        let (from, until) = prefix.range(&request.cursor);
        let query = sqlx::query_as(select_members!(
            "AND username >= $2 AND username < $3 ORDER BY username LIMIT $4"
        ));
        let query = query.bind(existing(permit)?).bind(from).bind(until).bind(request.rows());
        let members = query.fetch_all(self.context.store.reader()).await?;
        Ok(request.page(members, |it: &Member| Cursor::named(&it.username)))
    }

    pub async fn set_member(
        &self,
        permit: &Permit<can::ManageTeam>,
        username: Username,
        change: MemberChange,
    ) -> Result<Member> {
        self.context.now().check_expiry(change.expires_at.flatten())?;
        let mut tx = self.context.store.begin().await?;
        let member = self.write_member(&mut tx, permit, username, change).await?;
        tx.commit().await.map(|()| member)
    }

    pub async fn write_member(
        &self,
        tx: &mut Tx,
        permit: &Permit<can::ManageTeam>,
        username: Username,
        change: MemberChange,
    ) -> Result<Member> {
        let (team, now) = (lock_team(tx, permit).await?, self.context.now());
        let who = SubjectColumns::load(tx.db(), &Subject::Account(username.clone())).await?;
        who.check_is_full_account()?;
        who.check_can_hold_access(Some(&permit.name))?;
        self.check_recipient(permit.actor(), &permit.standing, &who.subject)?;
        let current = Member::find(tx.db(), team, &username).await?;
        if current.is_none() {
            tx.check_row_limit("team_members", "team_id", team, MAX_MEMBERS).await?;
        }
        let current = current.filter(|it| now.is_before(it.expiry.expires_at));
        let role = change.role.or(current.as_ref().map(|it| it.role)).unwrap_or(TeamRole::Member);
        let expires_at = change.expires_at.unwrap_or(current.and_then(|it| it.expiry.expires_at));
        let upsert = sqlx::query(
            "INSERT INTO team_members (id, team_id, account_id, username, role, created_at, expires_at)
             VALUES ($1, $2, $3, $4, $5, $6, $7) ON CONFLICT (team_id, username) DO UPDATE SET role = $5, expires_at = $7",
        );
        let upsert =
            upsert.bind(MemberId::generate()).bind(team).bind(who.account_id).bind(&username);
        upsert.bind(role).bind(now).bind(expires_at).execute(tx.db()).await?;
        let member = Member::find(tx.db(), team, &username).await?.ok_or_else(unknown_member)?;
        tx.invalidate(Topic::ACCESS);
        self.context.audit.record(tx, member.entry(permit, Action::MemberSet)).await?;
        Ok(member)
    }

    pub async fn remove_member(
        &self,
        permit: &Permit<can::ManageTeam>,
        username: &Username,
    ) -> Result<()> {
        let mut tx = self.context.store.begin().await?;
        self.delete_member_row(&mut tx, permit, username).await?;
        tx.commit().await
    }

    pub async fn delete_member_row(
        &self,
        tx: &mut Tx,
        permit: &Permit<can::ManageTeam>,
        username: &Username,
    ) -> Result<()> {
        // A revocation takes no lock, so that it does not wait for an apply.
        let member =
            Member::find(tx.db(), existing(permit)?, username).await?.ok_or_else(unknown_member)?;
        sqlx::query("DELETE FROM team_members WHERE id = $1")
            .bind(&member.member_id)
            .execute(tx.db())
            .await?;
        tx.invalidate(Topic::ACCESS);
        self.context.audit.record(tx, member.entry(permit, Action::MemberRemove)).await
    }
}
