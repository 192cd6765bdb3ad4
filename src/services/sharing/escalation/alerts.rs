//! Queues escalation reminders and alerts, by email and webhook.
//!
//! Each message is queued in the same transaction as the change that it reports. A message contains
//! names, times and a link, but never an incident's label, notes or location.

use std::time::Duration;

use serde_json::json;

use super::{Escalation, Trigger};
use crate::error::Result;
use crate::platform::jobs::ALERT_LIFETIME;
use crate::platform::mail::Email;
use crate::platform::store::Tx;
use crate::services::identity::AlertAddress;
use crate::services::sharing::Sharing;
use crate::types::{AccountId, IncidentId, Timestamp, Username};

/// An undelivered reminder is dropped this long after the escalation fires, because a later
/// reminder would only confuse the owner.
const REMINDER_EXPIRY_MARGIN: Duration = Duration::from_mins(1);

type Contact = (AccountId, Username);

impl Sharing {
    pub(super) async fn remind(
        &self,
        tx: &mut Tx,
        owner_id: &AccountId,
        escalation: &Escalation,
        fires_at: Timestamp,
    ) -> Result<()> {
        if escalation.quiet.0 {
            return Ok(());
        }
        let (url, expires_at) = (self.portal_url("safety"), fires_at + REMINDER_EXPIRY_MARGIN);
        self.mail_to(tx, owner_id, Email::Reminder { fires_at, url: &url }, expires_at).await?;
        let owner = username(tx, owner_id).await?;
        let data = json!({"incident_id": escalation.incident_id, "owner": owner, "recipients": [owner], "fires_at": fires_at, "url": url});
        self.webhook.queue(tx, "escalation.reminder", data, expires_at).await
    }

    /// Alerts every contact with access to the incident, and notifies the owner. Returns an audit
    /// log detail with the number of contacts and the number emailed.
    pub(super) async fn alert_everyone(
        &self,
        tx: &mut Tx,
        owner_id: &AccountId,
        escalation: &Escalation,
    ) -> Result<String> {
        let contacts = self.contacts_with_access(tx, &escalation.incident_id).await?;
        let mailed = self.alert(tx, owner_id, escalation, &contacts).await?;
        if !escalation.quiet.0 {
            let url = self.portal_url(&format!("incidents/{}/sharing", escalation.incident_id));
            let email = Email::Alerted { contacts: contacts.len(), mailed, url: &url };
            self.mail_to(tx, owner_id, email, self.context.now() + ALERT_LIFETIME).await?;
        }
        Ok(format!("contacts: {}, mailed: {mailed}", contacts.len()))
    }

    /// Queues an alert email for each contact, and one webhook call. Returns the number of emails
    /// queued.
    pub(in crate::services::sharing) async fn alert(
        &self,
        tx: &mut Tx,
        owner_id: &AccountId,
        escalation: &Escalation,
        contacts: &[Contact],
    ) -> Result<usize> {
        if escalation.quiet.0 || contacts.is_empty() {
            return Ok(0);
        }
        let Escalation { incident_id, plan, started_at, .. } = escalation;
        let (owner, url) =
            (username(tx, owner_id).await?, self.portal_url(&format!("shared/{incident_id}")));
        let (at, is_missed) =
            (*started_at + plan.interval(), plan.trigger == Trigger::MissedCheckin);
        let (expires_at, mut mailed) = (self.context.now() + ALERT_LIFETIME, 0);
        for (id, contact) in contacts {
            let email = Email::Alert { owner: &owner, contact, at, is_missed, url: &url };
            mailed += usize::from(self.mail_to(tx, id, email, expires_at).await?);
        }
        let recipients: Vec<_> = contacts.iter().map(|(_, name)| name).collect();
        let data = json!({"incident_id": incident_id, "owner": owner, "recipients": recipients, "trigger": plan.trigger, "url": url});
        self.webhook.queue(tx, "escalation.fired", data, expires_at).await?;
        Ok(mailed)
    }

    /// Returns the contacts who currently have access to the incident through an active grant.
    pub(in crate::services::sharing) async fn contacts_with_access(
        &self,
        tx: &mut Tx,
        id: &IncidentId,
    ) -> Result<Vec<Contact>> {
        let query = sqlx::query_as(
            "SELECT DISTINCT a.id, a.username FROM sharing_grants g JOIN public_keys k ON k.id = public_key_id
             JOIN accounts a ON a.id = k.recipient_id
             JOIN relationships r ON r.owner_id = k.owner_id AND r.recipient_id = a.id
             WHERE incident_id = $1 AND g.state = 'active' AND (expires_at IS NULL OR expires_at > $2)
                 AND k.state = 'active' AND r.state = 'active'
             ORDER BY a.username",
        );
        Ok(query.bind(id).bind(self.context.now()).fetch_all(tx.db()).await?)
    }

    /// Queues an email to an account's alert address. Returns `false` instead of an error if there
    /// is no address or mail is not configured, because grants must activate even without email.
    pub(in crate::services::sharing) async fn mail_to(
        &self,
        tx: &mut Tx,
        id: &AccountId,
        email: Email<'_>,
        expires_at: Timestamp,
    ) -> Result<bool> {
        match AlertAddress::of(tx.db(), id).await?.email.filter(|_| self.mail.settings().is_ok()) {
            Some(address) => self.mail.queue(tx, &address, email, expires_at).await.map(|()| true),
            None => Ok(false),
        }
    }

    pub(in crate::services::sharing) fn portal_url(&self, path: &str) -> String {
        format!("{}/account/{path}", self.context.settings.public_origin())
    }
}

async fn username(tx: &mut Tx, id: &AccountId) -> Result<Username> {
    Ok(sqlx::query_scalar("SELECT username FROM accounts WHERE id = $1")
        .bind(id)
        .fetch_one(tx.db())
        .await?)
}
