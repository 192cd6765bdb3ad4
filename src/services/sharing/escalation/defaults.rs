//! Escalation defaults: the contacts and plan that an owner presets for each incident mode.
//!
//! Setting a default requires a signed-in session. A capture device cannot configure an escalation,
//! but it can start a preset one by opening an incident in that mode. A mode without a default is
//! only a label.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{NewPlan, Plan, Trigger};
use crate::error::{Code, Error, Result};
use crate::platform::audit::{Action, Entry};
use crate::platform::store::Tx;
use crate::policy::{Permit, can};
use crate::services::evidence::{Incident, NewIncident};
use crate::services::sharing::{NewSharingGrant, PublicKey, Sharing, contacts_lock};
use crate::types::{ContactId, IncidentId, IncidentMode, Set};

const MAX_CONTACTS: usize = 100;
/// After a device opens this many escalating incidents in an hour, further ones send no alerts,
/// because whoever has the device is only flooding mailboxes. The count is per device, so that a
/// stolen device cannot silence another.
const MAX_ALERTING_INCIDENTS_PER_HOUR: i64 = 30;

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewDefault {
    #[schema(value_type = Vec<ContactId>)]
    pub contact_ids: Set<ContactId>,
    pub trigger: Trigger,
    pub interval_seconds: Option<i64>,
    pub grace_seconds: Option<i64>,
}

#[derive(Serialize, ToSchema, sqlx_macros::FromRow)]
pub struct EscalationDefault {
    pub incident_mode: IncidentMode,
    #[schema(value_type = Vec<ContactId>)]
    pub contact_ids: Set<ContactId>,
    #[serde(flatten)]
    #[sqlx(flatten)]
    pub plan: Plan,
}

const SELECT_DEFAULTS: &str =
    "SELECT incident_mode, contact_ids, trigger_kind, interval_seconds, grace_seconds
    FROM escalation_defaults WHERE owner_id = $1 ORDER BY incident_mode";

impl Sharing {
    pub async fn escalation_defaults(
        &self,
        permit: &Permit<can::ManageContacts>,
    ) -> Result<Vec<EscalationDefault>> {
        Ok(sqlx::query_as(SELECT_DEFAULTS)
            .bind(&permit.account_id)
            .fetch_all(self.context.store.reader())
            .await?)
    }

    pub async fn set_default(
        &self,
        permit: &Permit<can::ManageContacts>,
        incident_mode: IncidentMode,
        new: NewDefault,
    ) -> Result<EscalationDefault> {
        let NewDefault { contact_ids, trigger, interval_seconds, grace_seconds } = new;
        let plan = Plan::try_from(NewPlan { trigger, interval_seconds, grace_seconds })?;
        if !(1..=MAX_CONTACTS).contains(&contact_ids.len()) {
            return Err(Error::invalid("contact_ids: choose from 1 to 100 contacts"));
        }
        let mut tx = self.context.store.begin().await?;
        for id in contact_ids.iter() {
            PublicKey::active_of_contact(&mut tx, Some(&permit.account_id), id, None).await?;
        }
        sqlx::query(
            "INSERT INTO escalation_defaults
                 (owner_id, incident_mode, contact_ids, trigger_kind, interval_seconds, grace_seconds)
             VALUES ($1, $2, $3, $4, $5, $6) ON CONFLICT (owner_id, incident_mode)
             DO UPDATE SET contact_ids = $3, trigger_kind = $4, interval_seconds = $5, grace_seconds = $6",
        )
        .bind(&permit.account_id)
        .bind(incident_mode)
        .bind(&contact_ids)
        .bind(plan.trigger)
        .bind(plan.interval_seconds)
        .bind(plan.grace_seconds)
        .execute(tx.db())
        .await?;
        self.context
            .commit(tx, Entry::allowed(permit, Action::DefaultSet).detail(incident_mode.name()))
            .await?;
        Ok(EscalationDefault { incident_mode, contact_ids, plan })
    }

    pub async fn remove_default(
        &self,
        permit: &Permit<can::ManageContacts>,
        mode: IncidentMode,
    ) -> Result<()> {
        let mut tx = self.context.store.begin().await?;
        let remove = sqlx::query(
            "DELETE FROM escalation_defaults WHERE owner_id = $1 AND incident_mode = $2",
        );
        remove.bind(&permit.account_id).bind(mode).execute(tx.db()).await?;
        self.context
            .commit(tx, Entry::allowed(permit, Action::DefaultRemove).detail(mode.name()))
            .await
    }

    /// Opens an incident and applies the escalation default for its mode, if any. Both happen in
    /// one transaction, so the incident never exists without its grants and timer.
    pub async fn open_incident(
        &self,
        permit: &Permit<can::OpenIncident>,
        new: NewIncident,
    ) -> Result<Incident> {
        let mut tx = self.context.store.begin().await?;
        let (incident, is_new) = self.evidence.open_incident(&mut tx, permit, new).await?;
        if let Some(mode) = incident.incident_mode.filter(|_| is_new) {
            let defaults: Vec<EscalationDefault> =
                sqlx::query_as(SELECT_DEFAULTS).bind(&permit.account_id).fetch_all(tx.db()).await?;
            if let Some(default) = defaults.iter().find(|it| it.incident_mode == mode) {
                self.apply_default(&mut tx, permit, &incident.id, default).await?;
            }
        }
        tx.commit().await?;
        Ok(incident)
    }

    async fn apply_default(
        &self,
        tx: &mut Tx,
        permit: &Permit<can::OpenIncident>,
        id: &IncidentId,
        default: &EscalationDefault,
    ) -> Result<()> {
        let (owner_id, entry) =
            (&permit.account_id, |action| Entry::allowed(permit, action).on(id));
        tx.lock(&contacts_lock(owner_id)).await?;
        let accepted: Vec<ContactId> = sqlx::query_scalar(
            "SELECT DISTINCT contact_id FROM public_keys k
             JOIN relationships r ON r.owner_id = k.owner_id AND r.recipient_id = k.recipient_id
             WHERE k.owner_id = $1 AND r.state = 'active'",
        )
        .bind(owner_id)
        .fetch_all(tx.db())
        .await?;
        // Skip contacts who have left or have no active key, so that the recording still starts.
        for contact_id in accepted.into_iter().filter(|it| default.contact_ids.contains(it)) {
            match self
                .insert_grant(tx, Some(owner_id), id, NewSharingGrant::dormant(contact_id))
                .await
            {
                Err(error) if error.code() == Code::KeyNotActive => {}
                grant_id => {
                    self.context
                        .audit
                        .record(tx, entry(Action::ShareAdd).detail(&*grant_id?))
                        .await?
                }
            }
        }
        let recent: i64 = sqlx::query_scalar(
            "SELECT count(*) FROM (SELECT 1 FROM incidents JOIN escalations ON incident_id = id
                 WHERE owner_id = $1 AND device_id = $4 AND created_at > $2 LIMIT $3) recent",
        )
        .bind(owner_id)
        .bind(self.context.now() - Duration::from_hours(1))
        .bind(MAX_ALERTING_INCIDENTS_PER_HOUR)
        .bind(permit.actor().token_id())
        .fetch_one(tx.db())
        .await?;
        self.context
            .audit
            .record(tx, entry(Action::EscalationSet).detail(default.plan.trigger.name()))
            .await?;
        self.arm(tx, id, default.plan, recent >= MAX_ALERTING_INCIDENTS_PER_HOUR).await
    }
}
