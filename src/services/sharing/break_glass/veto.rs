//! Notifies an owner of a break-glass release request, and handles the owner's veto.

use aws_lc_rs::constant_time::verify_slices_are_equal;
use data_encoding::HEXLOWER;
use secrecy::{ExposeSecret, SecretString};

use super::releases::REQUEST_LIFETIME;
use crate::error::{Code, Error, Result};
use crate::platform::audit::{Action, Entry};
use crate::platform::jobs::ALERT_LIFETIME;
use crate::platform::mail::Email;
use crate::platform::store::Tx;
use crate::policy::{Actor, Permit, VetoFacts, authorize, can};
use crate::services::identity::AlertAddress;
use crate::services::identity::Profile;
use crate::services::sharing::Sharing;
use crate::types::{AccountId, EmailAddress, IncidentId, ReasonCode, ReleaseId, Timestamp};

/// An open release request that the owner has not yet been emailed about.
#[derive(sqlx_macros::FromRow)]
struct UnannouncedRequest {
    incident_id: IncidentId,
    reason_code: ReasonCode,
    owner_id: AccountId,
    address: EmailAddress,
    started_at: Timestamp,
}

impl Sharing {
    /// Runs the job that emails the owner about a release request. The waiting period starts only
    /// after a mail server has accepted the email.
    pub async fn announce_release(
        &self,
        _: &Permit<can::SendAlerts>,
        id: &ReleaseId,
    ) -> Result<()> {
        let request: Option<UnannouncedRequest> = sqlx::query_as(
            "SELECT r.incident_id, reason_code, e.owner_id, address,
                 coalesce(i.device_started_at, i.created_at) AS started_at
             FROM release_requests r JOIN escrowed_keys e ON e.incident_id = r.incident_id
             JOIN incidents i ON i.id = r.incident_id
             WHERE r.id = $1 AND state = 'open' AND opens_at IS NULL AND expires_at > $2",
        )
        .bind(id)
        .bind(self.context.now())
        .fetch_optional(self.context.store.reader())
        .await?;
        let Some((request, settings)) = request.zip(self.break_glass().ok()) else { return Ok(()) };

        let token = self.veto_token(id);
        let owner = Profile::of(self.context.store.reader(), &request.owner_id).await?;
        let email = Email::ReleaseRequested {
            started_at: owner.local(request.started_at),
            reason: &request.reason_code,
            opens_at: owner.local(self.context.now() + settings.waiting_period),
            token: &token,
        };
        // An intruder could have changed the owner's current address, so the waiting period depends
        // on delivery to the address recorded at opt-in.
        self.mail.send_now(&request.address, &email).await?;

        let (mut tx, opens_at) =
            (self.context.store.begin().await?, self.context.now() + settings.waiting_period);
        sqlx::query("UPDATE release_requests SET opens_at = $1, expires_at = $2 WHERE id = $3")
            .bind(opens_at)
            .bind(opens_at + REQUEST_LIFETIME)
            .bind(id)
            .execute(tx.db())
            .await?;
        self.mail_current_address(&mut tx, &request.owner_id, &request.address, email).await?;
        let entry = Entry::by_server(Action::ReleaseAnnounce, "job");
        self.context.commit(tx, entry.on(&request.incident_id).detail(&**id)).await
    }

    /// Queues `email` to the owner's current alert address, if that differs from the address
    /// recorded at opt-in.
    pub(super) async fn mail_current_address(
        &self,
        tx: &mut Tx,
        owner_id: &AccountId,
        opt_in_address: &EmailAddress,
        email: Email<'_>,
    ) -> Result<()> {
        match AlertAddress::of(tx.db(), owner_id).await?.email.filter(|it| it != opt_in_address) {
            Some(current) => {
                self.mail.queue(tx, &current, email, self.context.now() + ALERT_LIFETIME).await
            }
            None => Ok(()),
        }
    }

    /// Vetoes the incident's open release request. The incident stays opted in.
    pub async fn veto(&self, permit: &Permit<can::ShareIncident>) -> Result<()> {
        let (tx, _) = self.evidence.begin_change(permit).await?;
        self.commit_veto(tx, &permit.incident_id, Entry::allowed(permit, Action::ReleaseVeto)).await
    }

    pub async fn veto_by_link(&self, actor: &Actor, token: &SecretString) -> Result<()> {
        let token = token.expose_secret().trim();
        let id = token.split('.').next().and_then(|id| id.parse().ok()).filter(|id| {
            verify_slices_are_equal(
                self.veto_token(id).expose_secret().as_bytes(),
                token.as_bytes(),
            )
            .is_ok()
        });
        let mut tx = self.context.store.begin().await?;
        let incident = sqlx::query_scalar("SELECT incident_id FROM release_requests WHERE id = $1");
        let incident_id = incident.bind(&id).fetch_optional(tx.db()).await?;
        let permit =
            authorize::<can::VetoByLink>(actor, VetoFacts { incident_id }, self.context.now())?;
        let incident_id = permit.incident_id.as_ref().ok_or_else(|| Error::not_found("request"))?;
        self.commit_veto(tx, incident_id, Entry::allowed(&permit, Action::ReleaseVeto)).await
    }

    async fn commit_veto(&self, mut tx: Tx, id: &IncidentId, entry: Entry) -> Result<()> {
        if veto_all(&mut tx, id).await? == 0 {
            let message = "no request is open for this incident: none was made, or it has ended";
            return Err(Error::new(Code::InvalidState, message));
        }
        self.context.commit(tx, entry).await
    }

    fn veto_token(&self, id: &ReleaseId) -> SecretString {
        format!("{id}.{}", HEXLOWER.encode(&self.context.keys.mac("veto", &[id.as_bytes()]))).into()
    }
}

/// Vetoes all of an incident's open release requests, and returns how many there were.
pub(super) async fn veto_all(tx: &mut Tx, id: &IncidentId) -> Result<u64> {
    let veto =
        "UPDATE release_requests SET state = 'vetoed' WHERE incident_id = $1 AND state = 'open'";
    Ok(sqlx::query(veto).bind(id).execute(tx.db()).await?.rows_affected())
}
