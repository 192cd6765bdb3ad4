//! Lets an owner opt an incident in to break-glass access, or out again.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::veto::veto_all;
use super::{Release, select_releases};
use crate::error::{Code, Error, Result};
use crate::platform::audit::{Action, Entry};
use crate::policy::{Hidden, Permit, can};
use crate::services::identity::AlertAddress;
use crate::services::sharing::Sharing;
use crate::types::{Label, Opaque, RecipientKey, Timestamp};

const MAX_LISTED_REQUESTS: i64 = 100;

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewEscrow {
    /// The public key that the media key was wrapped for. Must equal the server's
    /// `escrow_public_key`.
    escrow_public_key: RecipientKey,
    media_key_id: Label,
    wrapped_key_ciphertext: Opaque,
}

/// An incident's break-glass status. The wrapped key is never included, so that someone who takes
/// over the owner's account cannot obtain it.
#[derive(Serialize, ToSchema)]
pub struct Escrow {
    /// `null` unless the owner has opted in.
    pub opted_in_at: Option<Timestamp>,
    /// The escrow key. Both this and its fingerprint are `null` until the operator configures a
    /// key.
    pub escrow_public_key: Option<RecipientKey>,
    pub escrow_key_fingerprint: Option<String>,
    pub waiting_period_seconds: u64,
    /// The latest 100 release requests, newest first.
    pub requests: Vec<Release>,
}

impl Sharing {
    pub async fn escrow(&self, permit: &Permit<can::ShareIncident>) -> Result<Escrow> {
        let (settings, db, id) =
            (self.break_glass()?, self.context.store.reader(), &permit.incident_id);
        let opted_in =
            sqlx::query_scalar("SELECT created_at FROM escrowed_keys WHERE incident_id = $1");
        let requests = sqlx::query_as(select_releases!(
            "WHERE incident_id = $2 ORDER BY created_at DESC, id DESC LIMIT $3"
        ));
        Ok(Escrow {
            opted_in_at: opted_in.bind(id).fetch_optional(db).await?,
            escrow_public_key: settings.escrow_key.clone(),
            escrow_key_fingerprint: settings.escrow_key.as_ref().map(RecipientKey::fingerprint),
            waiting_period_seconds: settings.waiting_period.as_secs(),
            requests: requests
                .bind(self.context.now())
                .bind(id)
                .bind(MAX_LISTED_REQUESTS)
                .fetch_all(db)
                .await?,
        })
    }

    /// Lists the open release requests across all of the account's incidents.
    pub async fn pending_releases(
        &self,
        permit: &Permit<can::ManageContacts>,
    ) -> Result<Vec<Release>> {
        let query = sqlx::query_as(select_releases!(
            "WHERE r.state = 'open' AND expires_at > $1 AND incident_id IN
                 (SELECT id FROM incidents WHERE owner_id = $2 AND deletion_state IS NULL)
             ORDER BY created_at, id LIMIT $3"
        ));
        let query =
            query.bind(self.context.now()).bind(&permit.account_id).bind(MAX_LISTED_REQUESTS);
        Ok(query.fetch_all(self.context.store.reader()).await?)
    }

    pub async fn opt_in(
        &self,
        permit: &Permit<can::ShareIncident>,
        new: NewEscrow,
    ) -> Result<Escrow> {
        if self.break_glass()?.escrow_key.as_ref() != Some(&new.escrow_public_key) {
            let message = "that is not this server's escrow key, or its operator has set none";
            return Err(Error::new(Code::EscrowUnavailable, message));
        }
        self.mail.settings()?;
        let (mut tx, _) = self.evidence.begin_change(permit).await?;
        let owner_id = permit.owner_id.as_ref().ok_or(Hidden::Incident)?;
        let address = AlertAddress::of(tx.db(), owner_id).await?.email.ok_or_else(|| {
            let message = "you could not be told of a request; first set an address for alerts, under Contacts";
            Error::new(Code::NoAlertAddress, message)
        })?;
        sqlx::query(
            "INSERT INTO escrowed_keys (incident_id, owner_id, address, fingerprint, media_key_id, ciphertext, created_at)
             VALUES ($1, $2, $3, $4, $5, $6, $7) ON CONFLICT (incident_id)
             DO UPDATE SET address = $3, fingerprint = $4, media_key_id = $5, ciphertext = $6",
        )
        .bind(&permit.incident_id)
        .bind(owner_id)
        .bind(address)
        .bind(new.escrow_public_key.fingerprint())
        .bind(new.media_key_id)
        .bind(new.wrapped_key_ciphertext)
        .bind(self.context.now())
        .execute(tx.db())
        .await?;
        self.context.commit(tx, Entry::allowed(permit, Action::EscrowAdd)).await?;
        self.escrow(permit).await
    }

    /// Deletes the incident's escrowed key and vetoes any open release request.
    pub async fn opt_out(&self, permit: &Permit<can::ShareIncident>) -> Result<()> {
        let (mut tx, _) = self.evidence.begin_change(permit).await?;
        let erase = sqlx::query("DELETE FROM escrowed_keys WHERE incident_id = $1");
        erase.bind(&permit.incident_id).execute(tx.db()).await?;
        veto_all(&mut tx, &permit.incident_id).await?;
        self.context.commit(tx, Entry::allowed(permit, Action::EscrowRemove)).await
    }
}
