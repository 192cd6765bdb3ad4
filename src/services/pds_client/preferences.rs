//! Manages what a user chooses to publish to their PDS (stars and the default hold), and reports
//! the status of publishing.

use super::{PUBLISH_RECORDS, PdsClient};
use crate::error::{Error, Result};
use crate::platform::audit::{Action, Entry};
use crate::platform::store::Tx;
use crate::policy::{Ability, Actor, Listener, Permit, can};
use crate::services::hold::Hold;
use crate::services::identity::Identity;
use crate::types::{Cursor, Did, Flag, Page, PageRequest, RepositoryId, RepositoryName, Timestamp};

const MAX_STARS: i64 = 1000;

#[derive(sqlx_macros::FromRow)]
pub struct Presence {
    pub has_session: Flag,
    pub is_default_hold: Flag,
    pub records: i64,
    /// The error from the last publishing attempt, if that attempt failed.
    pub problem: Option<String>,
    /// Whether the PDS still has records that should be deleted.
    #[sqlx(skip)]
    pub has_surplus: bool,
}

#[derive(sqlx_macros::FromRow)]
pub struct Star {
    pub repository_id: RepositoryId,
    pub name: RepositoryName,
    pub created_at: Timestamp,
}

impl PdsClient {
    /// Returns the account's publishing status, or `None` if the account has no DID.
    pub async fn presence(
        &self,
        permit: &Permit<can::ManageCredentials>,
    ) -> Result<Option<Presence>> {
        let Some(did) = permit.actor().did() else { return Ok(None) };
        let mut presence: Presence = sqlx::query_as(
            "SELECT is_default_hold, (SELECT count(*) FROM oauth_sessions WHERE did = $1) AS has_session,
                 (SELECT count(*) FROM pds_records WHERE did = $1 AND version <> '') AS records,
                 (SELECT last_error FROM jobs WHERE kind = $2 AND subject = $1) AS problem
             FROM accounts WHERE id = $3",
        )
        .bind(did)
        .bind(PUBLISH_RECORDS.name)
        .bind(&permit.account_id)
        .fetch_one(self.context.store.reader())
        .await?;
        // Drop the underlying cause after the colon, which only the operator should see.
        presence.problem =
            presence.problem.and_then(|text| text.split(": ").next().map(str::to_owned));
        presence.has_surplus = self.has_records_to_remove(did).await?;
        Ok(Some(presence))
    }

    pub async fn set_default_hold(
        &self,
        permit: &Permit<can::ManageCredentials>,
        is_default: bool,
    ) -> Result<()> {
        let mut tx = self.context.store.begin().await?;
        Identity::set_default_hold(&mut tx, &permit.account_id, is_default).await?;
        let detail = if is_default { "default hold" } else { "not the default hold" };
        self.commit_and_publish(
            tx,
            permit,
            Entry::allowed(permit, Action::ProfileUpdate).detail(detail),
        )
        .await
    }

    /// Stars a repository. Stars are public, so the repository must allow anonymous pulls.
    pub async fn star(
        &self,
        permit: &Permit<can::ManageCredentials>,
        id: &RepositoryId,
    ) -> Result<()> {
        let hidden = |error: Error| match error.denial() {
            Some(_) => error.disguised_as(Error::unknown_repository()),
            None => error,
        };
        let anonymous_pull = self
            .hold
            .authorize_by_id::<can::Pull>(&Actor::Anonymous, Listener::Public, id)
            .await
            .map_err(hidden)?;
        let mut tx = self.context.store.begin().await?;
        tx.lock(&permit.account_id).await?;
        tx.check_row_limit("stars", "account_id", &permit.account_id, MAX_STARS).await?;
        sqlx::query("INSERT INTO stars (account_id, repository_id, created_at) VALUES ($1, $2, $3) ON CONFLICT DO NOTHING")
            .bind(&permit.account_id)
            .bind(Hold::existing(&anonymous_pull)?)
            .bind(self.context.now())
            .execute(tx.db())
            .await?;
        self.commit_and_publish(
            tx,
            permit,
            Entry::allowed(permit, Action::StarAdd).on(id).detail(&*anonymous_pull.name),
        )
        .await
    }

    pub async fn unstar(
        &self,
        permit: &Permit<can::ManageCredentials>,
        id: &RepositoryId,
    ) -> Result<()> {
        let mut tx = self.context.store.begin().await?;
        sqlx::query(
            "DELETE FROM stars WHERE account_id = $1 AND repository_id = $2 RETURNING created_at",
        )
        .bind(&permit.account_id)
        .bind(id)
        .fetch_optional(tx.db())
        .await?
        .ok_or_else(|| Error::not_found("star"))?;
        self.commit_and_publish(tx, permit, Entry::allowed(permit, Action::StarRemove).on(id)).await
    }

    /// Returns whether the actor has starred the repository. Returns `None` if starring is not
    /// possible: ATProto is off, the actor has no DID, or the repository is neither public nor
    /// already starred.
    pub async fn is_starred(&self, permit: &Permit<can::ViewRepository>) -> Result<Option<bool>> {
        let (actor, id) = (permit.actor(), Hold::existing(permit)?);
        if self.oauth.get().is_none() || actor.did().is_none() {
            return Ok(None);
        }
        let star = sqlx::query("SELECT 1 FROM stars WHERE account_id = $1 AND repository_id = $2");
        let is_starred = star
            .bind(actor.account_id())
            .bind(id)
            .fetch_optional(self.context.store.reader())
            .await?
            .is_some();
        let is_public =
            self.hold.authorize::<can::Pull>(&Actor::Anonymous, permit.name.clone()).await.is_ok();
        Ok((is_starred || is_public).then_some(is_starred))
    }

    /// Lists the account's stars, without the repositories that the account may no longer see. Those
    /// stars are kept, and reappear if the repository becomes visible again.
    pub async fn stars(
        &self,
        permit: &Permit<can::ManageCredentials>,
        request: &PageRequest,
    ) -> Result<Page<Star>> {
        // Paging is done in memory, after the policy has filtered the rows. `MAX_STARS` bounds them.
        let mut stars = sqlx::query_as::<_, Star>(
            "SELECT repository_id, name, s.created_at FROM stars s JOIN repositories r ON r.id = repository_id
             WHERE account_id = $1 AND deleted_at IS NULL AND (s.created_at, repository_id) > ($2, $3)
             ORDER BY s.created_at, repository_id",
        )
        .bind(&permit.account_id)
        .bind(request.cursor.number)
        .bind(&request.cursor.text)
        .fetch_all(self.context.store.reader())
        .await?
        .into_iter();
        let mut visible = Vec::new();
        while visible.len() <= request.limit
            && let Some(star) = stars.next()
        {
            let facts = self.hold.repository_facts(permit.actor(), star.name.clone()).await?;
            if can::ViewRepository::decide(permit.actor(), &facts, self.context.now()).allowed() {
                visible.push(star);
            }
        }
        Ok(request.page(visible, |star| Cursor::created(star.created_at, &star.repository_id)))
    }

    async fn commit_and_publish(
        &self,
        mut tx: Tx,
        permit: &Permit<can::ManageCredentials>,
        entry: Entry,
    ) -> Result<()> {
        let did: &Did = permit.actor().did().ok_or_else(|| Error::not_found("linked identity"))?;
        self.jobs.request(&mut tx, PUBLISH_RECORDS, did).await?;
        self.context.commit(tx, entry).await
    }
}
