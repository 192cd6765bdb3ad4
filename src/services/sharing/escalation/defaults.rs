//! Escalation defaults: the contacts and plan that an owner presets for each incident mode.
//!
//! Setting a default requires a signed-in session. A capture device cannot configure an escalation,
//! but it can start a preset one by opening an incident in that mode. A mode without a default is
//! only a label.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use sqlx::AnyExecutor;
use utoipa::ToSchema;

use super::{NewPlan, Plan, Trigger};
use crate::error::{Code, Error, Result};
use crate::platform::audit::{Action, Entry};
use crate::platform::store::Tx;
use crate::policy::{Permit, can};
use crate::services::evidence::{Incident, NewIncident};
use crate::services::sharing::{NewSharingGrant, PublicKey, Sharing, contacts_lock};
use crate::types::{AccountId, ContactId, IncidentId, IncidentMode, Label, PublicKeyId, Set};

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

impl EscalationDefault {
    fn new(incident_mode: IncidentMode, new: NewDefault) -> Result<Self> {
        let NewDefault { contact_ids, trigger, interval_seconds, grace_seconds } = new;
        let plan = Plan::try_from(NewPlan { trigger, interval_seconds, grace_seconds })?;
        if !(1..=MAX_CONTACTS).contains(&contact_ids.len()) {
            return Err(Error::invalid("contact_ids: choose from 1 to 100 contacts"));
        }
        Ok(Self { incident_mode, contact_ids, plan })
    }

    pub(in crate::services::sharing) async fn all(
        db: impl AnyExecutor<'_>,
        owner_id: &AccountId,
    ) -> Result<Vec<Self>> {
        let query = sqlx::query_as(
            "SELECT incident_mode, contact_ids, trigger_kind, interval_seconds, grace_seconds
             FROM escalation_defaults WHERE owner_id = $1 ORDER BY incident_mode",
        );
        Ok(query.bind(owner_id).fetch_all(db).await?)
    }

    async fn find(tx: &mut Tx, owner_id: &AccountId, mode: IncidentMode) -> Result<Option<Self>> {
        Ok(Self::all(tx.db(), owner_id).await?.into_iter().find(|it| it.incident_mode == mode))
    }

    /// Fails unless each of the contacts has an active key.
    async fn check_contacts(&self, tx: &mut Tx, owner_id: &AccountId) -> Result<()> {
        for id in self.contact_ids.iter() {
            PublicKey::active_of_contact(tx, Some(owner_id), id, None).await?;
        }
        Ok(())
    }

    async fn save(&self, tx: &mut Tx, owner_id: &AccountId) -> Result<()> {
        sqlx::query(
            "INSERT INTO escalation_defaults
                 (owner_id, incident_mode, contact_ids, trigger_kind, interval_seconds, grace_seconds)
             VALUES ($1, $2, $3, $4, $5, $6) ON CONFLICT (owner_id, incident_mode)
             DO UPDATE SET contact_ids = $3, trigger_kind = $4, interval_seconds = $5, grace_seconds = $6",
        )
        .bind(owner_id)
        .bind(self.incident_mode)
        .bind(&self.contact_ids)
        .bind(self.plan.trigger)
        .bind(self.plan.interval_seconds)
        .bind(self.plan.grace_seconds)
        .execute(tx.db())
        .await?;
        Ok(())
    }
}

impl Sharing {
    pub async fn escalation_defaults(
        &self,
        permit: &Permit<can::ManageContacts>,
    ) -> Result<Vec<EscalationDefault>> {
        EscalationDefault::all(self.context.store.reader(), &permit.account_id).await
    }

    pub async fn set_default(
        &self,
        permit: &Permit<can::ManageContacts>,
        incident_mode: IncidentMode,
        new: NewDefault,
    ) -> Result<EscalationDefault> {
        let default = EscalationDefault::new(incident_mode, new)?;
        let mut tx = self.context.store.begin().await?;
        default.check_contacts(&mut tx, &permit.account_id).await?;
        default.save(&mut tx, &permit.account_id).await?;
        self.context
            .commit(tx, Entry::allowed(permit, Action::DefaultSet).detail(incident_mode.name()))
            .await?;
        Ok(default)
    }

    /// Adds a contact to the two modes that are meant to alert, and keeps any plan that the owner chose.
    pub(in crate::services::sharing) async fn add_to_defaults(
        &self,
        tx: &mut Tx,
        owner_id: &AccountId,
        contact_id: ContactId,
    ) -> Result<()> {
        for (incident_mode, plan) in [
            (IncidentMode::Emergency, Plan::IMMEDIATE),
            (IncidentMode::SafetyCheck, Plan::SUGGESTED),
        ] {
            let earlier = EscalationDefault::find(tx, owner_id, incident_mode).await?;
            let (contact_ids, plan) =
                earlier.map_or((Set::default(), plan), |it| (it.contact_ids, it.plan));
            if contact_ids.len() < MAX_CONTACTS {
                let contact_ids = contact_ids.iter().chain([&contact_id]).cloned().collect();
                EscalationDefault { incident_mode, contact_ids, plan }.save(tx, owner_id).await?;
            }
        }
        Ok(())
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
        mut new: NewIncident,
    ) -> Result<Incident> {
        let encrypted_for = std::mem::take(&mut new.encrypted_for);
        let mut tx = self.context.store.begin().await?;
        let (incident, is_new) = self.evidence.open_incident(&mut tx, permit, new).await?;
        if let Some(mode) = incident.incident_mode.filter(|_| is_new)
            && let Some(default) =
                EscalationDefault::find(&mut tx, &permit.account_id, mode).await?
        {
            let plan = if incident.practice.0 { Plan::IMMEDIATE } else { default.plan };
            self.apply_default(
                &mut tx,
                permit,
                &incident.id,
                &EscalationDefault { plan, ..default },
                &encrypted_for,
            )
            .await?;
        }
        tx.commit().await?;
        Ok(incident)
    }

    /// Starts a check-in timer without a recording. Its incident is closed from the start, because nothing
    /// will be added to it.
    pub async fn start_timer(
        &self,
        permit: &Permit<can::ManageContacts>,
        label: Option<Label>,
        new: NewDefault,
    ) -> Result<Incident> {
        let open = permit.also::<can::OpenIncident>(self.context.now())?;
        let chosen = EscalationDefault::new(IncidentMode::SafetyCheck, new)?;
        let mut tx = self.context.store.begin().await?;
        chosen.check_contacts(&mut tx, &permit.account_id).await?;
        let (incident, _) =
            self.evidence.open_incident(&mut tx, &open, NewIncident::timer_only(label)).await?;
        self.apply_default(&mut tx, &open, &incident.id, &chosen, &[]).await?;
        let incident = self.evidence.close_in(&mut tx, &incident.id).await?;
        tx.commit().await?;
        Ok(incident)
    }

    async fn apply_default(
        &self,
        tx: &mut Tx,
        permit: &Permit<can::OpenIncident>,
        id: &IncidentId,
        default: &EscalationDefault,
        encrypted_for: &[PublicKeyId],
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
            let grant_id = match self
                .insert_grant(tx, owner_id, id, NewSharingGrant::dormant(contact_id))
                .await
            {
                Err(error) if error.code() == Code::KeyNotActive => continue,
                grant_id => grant_id?,
            };
            self.note_promised_key(tx, id, &grant_id, encrypted_for).await?;
            self.context.audit.record(tx, entry(Action::ShareAdd).detail(&*grant_id)).await?;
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
