//! Queues escalation reminders and alerts, by email and webhook.
//!
//! Each message is queued in the same transaction as the change that it reports. A message contains
//! names, times and a link, but never an incident's label, notes or location.

use std::time::Duration;

use serde_json::json;

use super::{Escalation, Trigger};
use crate::error::Result;
use crate::platform::jobs::ALERT_LIFETIME;
use crate::platform::mail::{AlertCause, Email};
use crate::platform::store::Tx;
use crate::services::evidence::Incident;
use crate::services::identity::Profile;
use crate::services::sharing::{Readiness, Sharing};
use crate::types::{AccountId, Playback, Timestamp};

/// An undelivered reminder is dropped this long after the escalation fires, because a later
/// reminder would only confuse the owner.
const REMINDER_EXPIRY_MARGIN: Duration = Duration::from_mins(1);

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
        let owner = Profile::of(tx.db(), owner_id).await?;
        let mailed =
            self.readiness_of(tx.db(), owner_id, &escalation.incident_id).await?.emailed().count();
        let email = Email::Reminder { fires_at: owner.local(fires_at), mailed, url: &url };
        self.mail_until(tx, owner_id, email, expires_at).await?;
        let data = json!({"incident_id": escalation.incident_id, "owner": owner.username, "recipients": [owner.username], "fires_at": fires_at, "url": url});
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
        let readiness = self.readiness_of(tx.db(), owner_id, &escalation.incident_id).await?;
        let incident = Incident::load(tx.db(), &escalation.incident_id).await?;
        self.alert(tx, owner_id, &incident, escalation, &readiness).await?;
        let (contacts, mailed) = (readiness.recipients.len(), readiness.emailed().count());
        if !escalation.quiet.0 {
            let url = self.portal_url(&format!("incidents/{}/sharing", incident.id));
            let able_to_play =
                readiness.recipients.iter().filter(|it| it.playback == Playback::Ready);
            let able_to_play = readiness.has_recording.then(|| able_to_play.count());
            let email = Email::Alerted {
                is_practice: incident.practice.0,
                contacts,
                mailed,
                able_to_play,
                url: &url,
            };
            self.mail_to(tx, owner_id, email).await?;
        }
        Ok(format!("contacts: {contacts}, mailed: {mailed}"))
    }

    /// Alerts the contacts who were given a grant after the incident escalated.
    pub(in crate::services::sharing) async fn alert_late(
        &self,
        tx: &mut Tx,
        owner_id: &AccountId,
        escalation: &Escalation,
        contacts: &[AccountId],
    ) -> Result<()> {
        let mut readiness = self.readiness_of(tx.db(), owner_id, &escalation.incident_id).await?;
        readiness.recipients.retain(|it| contacts.contains(&it.key.account_id));
        // The owner's client wraps the key only after it has created the grant.
        for recipient in readiness.recipients.iter_mut().filter(|it| it.playback == Playback::NoKey)
        {
            recipient.playback = Playback::Unlisted;
        }
        let incident = Incident::load(tx.db(), &escalation.incident_id).await?;
        self.alert(tx, owner_id, &incident, escalation, &readiness).await
    }

    /// Queues an alert email for each recipient, and one webhook call.
    async fn alert(
        &self,
        tx: &mut Tx,
        owner_id: &AccountId,
        incident: &Incident,
        escalation: &Escalation,
        readiness: &Readiness,
    ) -> Result<()> {
        if escalation.quiet.0 || readiness.recipients.is_empty() {
            return Ok(());
        }
        let (owner, url) = (
            Profile::of(tx.db(), owner_id).await?,
            self.portal_url(&format!("shared/{}", incident.id)),
        );
        for recipient in readiness.emailed() {
            let email = Email::Alert {
                owner: owner.name(),
                cause: cause_of(incident, escalation, &recipient.key.profile),
                playback: readiness.has_recording.then_some(recipient.playback),
                has_sealed_key: recipient.key.has_sealed_key.0,
                url: &url,
            };
            self.mail_to(tx, &recipient.key.account_id, email).await?;
        }
        let recipients: Vec<_> =
            readiness.recipients.iter().map(|it| &it.key.profile.username).collect();
        let data = json!({"incident_id": incident.id, "owner": owner.username, "recipients": recipients, "trigger": escalation.plan.trigger, "url": url});
        // A separate type, so that a receiver which knows only real alerts cannot take a practice for one.
        let kind = if incident.practice.0 { "escalation.practice" } else { "escalation.fired" };
        self.webhook.queue(tx, kind, data, self.context.now() + ALERT_LIFETIME).await
    }
}

fn cause_of<'a>(
    incident: &Incident,
    escalation: &Escalation,
    reader: &'a Profile,
) -> AlertCause<'a> {
    match escalation.plan.trigger {
        _ if incident.practice.0 => AlertCause::Practice,
        Trigger::MissedCheckin => {
            AlertCause::MissedCheckin { due_at: reader.local(escalation.last_due_at()) }
        }
        Trigger::OnStart => AlertCause::Request {
            started_at: reader
                .local(escalation.requested_at(incident.started_at, incident.created_at)),
            arrived_at: incident
                .late_arrival()
                .filter(|at| escalation.was_set_at(*at))
                .map(|at| reader.local(at)),
        },
    }
}
