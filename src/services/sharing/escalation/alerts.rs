//! Who is told what. Alerts are queued with the change that they are about, and hold names, times and
//! a link: never a label, a note or a location.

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

/// A reminder that comes later than this after the firing would only confuse.
const REMINDER_SLACK: Duration = Duration::from_mins(1);

type Person = (AccountId, Username);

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
        let (url, expires_at) = (self.page("safety"), fires_at + REMINDER_SLACK);
        self.mail_to(tx, owner_id, Email::Reminder { fires_at, url: &url }, expires_at).await?;
        let owner = username(tx, owner_id).await?;
        let data = json!({"incident_id": escalation.incident_id, "owner": owner, "recipients": [owner], "fires_at": fires_at, "url": url});
        self.webhook.queue(tx, "escalation.reminder", data, expires_at).await
    }

    /// Everyone whom it is shared with, and the owner. Gives their numbers, for the audit log.
    pub(super) async fn alert_everyone(
        &self,
        tx: &mut Tx,
        owner_id: &AccountId,
        escalation: &Escalation,
    ) -> Result<String> {
        let contacts = self.audience(tx, &escalation.incident_id).await?;
        let mailed = self.alert(tx, owner_id, escalation, &contacts).await?;
        if !escalation.quiet.0 {
            let url = self.page(&format!("incidents/{}/sharing", escalation.incident_id));
            let email = Email::Alerted { contacts: contacts.len(), mailed, url: &url };
            self.mail_to(tx, owner_id, email, self.context.now() + ALERT_LIFETIME).await?;
        }
        Ok(format!("contacts: {}, mailed: {mailed}", contacts.len()))
    }

    /// Gives how many of them could be mailed.
    pub(in crate::services::sharing) async fn alert(
        &self,
        tx: &mut Tx,
        owner_id: &AccountId,
        escalation: &Escalation,
        contacts: &[Person],
    ) -> Result<usize> {
        if escalation.quiet.0 || contacts.is_empty() {
            return Ok(0);
        }
        let Escalation { incident_id, plan, started_at, .. } = escalation;
        let (owner, url) =
            (username(tx, owner_id).await?, self.page(&format!("shared/{incident_id}")));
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

    /// The accounts that an active grant delivers something to.
    pub(in crate::services::sharing) async fn audience(
        &self,
        tx: &mut Tx,
        id: &IncidentId,
    ) -> Result<Vec<Person>> {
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

    /// Whether it could be queued. Access must open whether or not anyone can be mailed.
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

    pub(in crate::services::sharing) fn page(&self, path: &str) -> String {
        format!("{}/account/{path}", self.context.settings.public_origin())
    }
}

async fn username(tx: &mut Tx, id: &AccountId) -> Result<Username> {
    Ok(sqlx::query_scalar("SELECT username FROM accounts WHERE id = $1")
        .bind(id)
        .fetch_one(tx.db())
        .await?)
}
