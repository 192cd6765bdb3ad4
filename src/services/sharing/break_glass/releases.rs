//! The admins' steps in a break-glass release: one admin requests it and a second approves it.
//! After the waiting period, either of the two can download the release once.

use std::time::Duration;

use serde::Deserialize;
use serde_json::json;
use sqlx::AnyExecutor;
use utoipa::ToSchema;

use super::{Release, select_releases};
use crate::error::{Code, Error, Result};
use crate::platform::audit::{Action, Entry};
use crate::platform::jobs::ALERT_LIFETIME;
use crate::platform::mail::Email;
use crate::platform::store::Tx;
use crate::policy::{Ability, Actor, EscrowFacts, Permit, ReleaseFacts, authorize, can};
use crate::services::evidence::Download;
use crate::services::evidence::Evidence;
use crate::services::identity::Profile;
use crate::services::sharing::ANNOUNCE_RELEASE;
use crate::services::sharing::Sharing;
use crate::types::{
    AccountId, Cursor, EmailAddress, IncidentId, Label, Opaque, Page, PageRequest, ReasonCode,
    ReleaseId, Timestamp, WRAPPING_ALGORITHM,
};

/// How long a release request stays valid after its waiting period ends. The limit stops admins
/// from saving an approval for later use.
pub(super) const REQUEST_LIFETIME: Duration = Duration::from_hours(7 * 24);

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewRelease {
    incident_id: IncidentId,
    reason_code: ReasonCode,
}

#[derive(sqlx_macros::FromRow)]
struct EscrowedKey {
    owner_id: AccountId,
    address: EmailAddress,
    fingerprint: String,
    media_key_id: Label,
    ciphertext: Opaque,
    started_at: Timestamp,
}

impl EscrowedKey {
    async fn find(db: impl AnyExecutor<'_>, id: &IncidentId) -> Result<Option<Self>> {
        let query = sqlx::query_as(
            "SELECT e.owner_id, address, fingerprint, media_key_id, ciphertext,
                 coalesce(i.device_started_at, i.created_at) AS started_at
             FROM escrowed_keys e JOIN incidents i ON i.id = incident_id WHERE i.id = $1 AND deletion_state IS NULL",
        );
        Ok(query.bind(id).fetch_optional(db).await?)
    }
}

impl Sharing {
    /// Lists all release requests, newest first.
    pub async fn releases(
        &self,
        _: &Permit<can::OperateEvidence>,
        request: &PageRequest,
    ) -> Result<Page<Release>> {
        let releases = sqlx::query_as(select_releases!(
            "WHERE (created_at, id) < ($2, $3) ORDER BY created_at DESC, id DESC LIMIT $4"
        ))
        .bind(self.context.now())
        .bind(request.cursor.or_latest())
        .bind(&request.cursor.text)
        .bind(request.rows())
        .fetch_all(self.context.store.reader())
        .await?;
        Ok(request.page(releases, |it: &Release| Cursor::created(it.created_at, &it.request_id)))
    }

    pub async fn request_release(
        &self,
        operator: &Permit<can::OperateEvidence>,
        NewRelease { incident_id, reason_code }: NewRelease,
    ) -> Result<Release> {
        let (mut tx, now, id) =
            (self.context.store.begin().await?, self.context.now(), ReleaseId::generate());
        Evidence::lock_incident(&mut tx, &incident_id).await?;
        let is_escrowed = EscrowedKey::find(tx.db(), &incident_id).await?.is_some();
        let permit = authorize::<can::RequestRelease>(
            operator.actor(),
            EscrowFacts { incident_id, is_escrowed },
            now,
        )?;
        let open = sqlx::query(
            "SELECT id FROM release_requests WHERE incident_id = $1 AND state = 'open' AND expires_at > $2",
        );
        if open.bind(&permit.incident_id).bind(now).fetch_optional(tx.db()).await?.is_some() {
            return Err(Error::new(
                Code::InvalidState,
                "a request for this incident is already open",
            ));
        }
        sqlx::query(
            "INSERT INTO release_requests (id, incident_id, reason_code, requested_by, state, expires_at, created_at)
             VALUES ($1, $2, $3, $4, 'open', $5, $6)",
        )
        .bind(&id)
        .bind(&permit.incident_id)
        .bind(&reason_code)
        .bind(permit.actor().account_id())
        .bind(now + ALERT_LIFETIME)
        .bind(now)
        .execute(tx.db())
        .await?;
        self.jobs.enqueue(&mut tx, ANNOUNCE_RELEASE, &id, now).await?;
        self.commit_release(
            tx,
            &id,
            Entry::allowed(&permit, Action::ReleaseRequest).detail(format!("{id}: {reason_code}")),
        )
        .await
    }

    pub async fn approve_release(
        &self,
        operator: &Permit<can::OperateEvidence>,
        id: &ReleaseId,
    ) -> Result<Release> {
        let (mut tx, permit) =
            self.lock_and_authorize_release::<can::ApproveRelease>(operator.actor(), id).await?;
        let approve = sqlx::query("UPDATE release_requests SET approved_by = $1 WHERE id = $2");
        approve.bind(permit.actor().account_id()).bind(id).execute(tx.db()).await?;
        self.commit_release(tx, id, Entry::allowed(&permit, Action::ReleaseApprove)).await
    }

    /// Returns the release's bundle and marks the request as used. The request is marked only after
    /// every file is confirmed to exist, but before the first byte is sent.
    pub async fn take_release(
        &self,
        operator: &Permit<can::OperateEvidence>,
        id: &ReleaseId,
    ) -> Result<Download> {
        let (mut tx, permit) =
            self.lock_and_authorize_release::<can::TakeRelease>(operator.actor(), id).await?;
        let key = EscrowedKey::find(tx.db(), &permit.incident_id)
            .await?
            .ok_or_else(|| Error::not_found("request"))?;
        drop(tx);
        let document = json!({
            "incident_id": permit.incident_id,
            "request_id": id,
            "escrow_key_fingerprint": key.fingerprint,
            "media_key_id": key.media_key_id,
            "wrapping_algorithm": WRAPPING_ALGORITHM,
            "wrapped_key_ciphertext": key.ciphertext,
        });
        let download =
            self.evidence.release_bundle(&permit, format!("{document:#}\n").into()).await?;

        let (mut tx, permit) =
            self.lock_and_authorize_release::<can::TakeRelease>(operator.actor(), id).await?;
        sqlx::query("UPDATE release_requests SET state = 'released' WHERE id = $1")
            .bind(id)
            .execute(tx.db())
            .await?;
        let url = self.portal_url(&format!("incidents/{}/sharing", permit.incident_id));
        let owner = Profile::of(tx.db(), &key.owner_id).await?;
        let email = || Email::Released { started_at: owner.local(key.started_at), url: &url };
        self.mail
            .queue(&mut tx, &key.address, email(), self.context.now() + ALERT_LIFETIME)
            .await?;
        self.mail_current_address(&mut tx, &key.owner_id, &key.address, email()).await?;
        self.context.commit(tx, Entry::allowed(&permit, Action::ReleaseTake)).await?;
        Ok(download)
    }

    /// Begins a transaction, locks the release request's row and authorizes the action `A`. The
    /// lock prevents a veto from racing with an approval or a download.
    async fn lock_and_authorize_release<A: Ability<Facts = ReleaseFacts>>(
        &self,
        actor: &Actor,
        id: &ReleaseId,
    ) -> Result<(Tx, Permit<A>)> {
        let (mut tx, now) = (self.context.store.begin().await?, self.context.now());
        sqlx::query("UPDATE release_requests SET state = state WHERE id = $1")
            .bind(id)
            .execute(tx.db())
            .await?;
        let facts = sqlx::query_as(
            "SELECT id AS request_id, incident_id, requested_by, approved_by, opens_at,
                 CASE WHEN state = 'open' AND expires_at <= $1 THEN 'expired' ELSE state END AS state,
                 (SELECT count(*) FROM escrowed_keys e JOIN incidents i ON i.id = e.incident_id
                  WHERE i.id = r.incident_id AND deletion_state IS NULL) AS is_escrowed,
                 (SELECT count(*) FROM accounts a WHERE a.id IN (r.requested_by, r.approved_by)
                  AND a.role = 'admin' AND a.state = 'active') AS active_admins
             FROM release_requests r WHERE id = $2",
        );
        let facts = facts.bind(now).bind(id).fetch_optional(tx.db()).await?;
        Ok((tx, authorize(actor, facts.ok_or_else(|| Error::not_found("request"))?, now)?))
    }

    async fn commit_release(&self, mut tx: Tx, id: &ReleaseId, entry: Entry) -> Result<Release> {
        let release = sqlx::query_as(select_releases!("WHERE id = $2"))
            .bind(self.context.now())
            .bind(id)
            .fetch_one(tx.db())
            .await?;
        self.context.commit(tx, entry).await?;
        Ok(release)
    }
}
