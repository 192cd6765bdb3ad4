//! Escalation: activates an incident's dormant grants and alerts its contacts, following a *plan*
//! that the owner set explicitly.
//!
//! A plan either *fires* immediately or *arms* a timer. The owner must confirm being safe within
//! each *interval*. Otherwise the owner is reminded, and the escalation fires after a *grace
//! period*. A *quiet* escalation activates grants but sends no reminders or alerts.

mod alerts;
mod defaults;
mod plan;
mod timer;

use std::time::Duration;

use serde::Serialize;
use sqlx::AnyExecutor;
use utoipa::ToSchema;

pub use self::defaults::{EscalationDefault, NewDefault};
pub use self::plan::{NewPlan, Plan, Trigger};
use super::{Readiness, Sharing};
use crate::error::{Code, Error, Result};
use crate::platform::audit::{Action, Entry};
use crate::platform::store::Tx;
use crate::policy::{Actor, Permit, Server, authorize, can};
use crate::services::evidence::Incident;
use crate::types::{Flag, IncidentId, Timestamp, text_enum};

/// The most running timers that are listed. Nobody can keep track of more, and the list starts with
/// the timers that fire soonest.
const MAX_LISTED_TIMERS: i64 = 100;
const MAX_LISTED_ALERTS: i64 = 3;

text_enum! {
    EscalationState {
        Armed = "armed",
        /// The interval has passed without a confirmation, and the owner has been reminded.
        Grace = "grace",
        Fired = "fired",
        Cancelled = "cancelled",
    }
}

#[derive(Serialize, ToSchema, sqlx_macros::FromRow)]
pub struct Escalation {
    pub incident_id: IncidentId,
    #[serde(flatten)]
    #[sqlx(flatten)]
    pub plan: Plan,
    pub state: EscalationState,
    /// When the owner must next confirm being safe. Both this and `fires_at` are `null` unless the
    /// timer is running.
    pub due_at: Option<Timestamp>,
    pub fires_at: Option<Timestamp>,
    /// When the current interval started.
    pub started_at: Timestamp,
    pub fired_at: Option<Timestamp>,
    #[serde(skip)]
    quiet: Flag,
}

/// A timer, with its incident and whom it alerts.
pub struct TimerDetails {
    pub timer: Escalation,
    pub incident: Incident,
    pub readiness: Readiness,
}

/// What every portal page needs to know about an account's use of Safety.
#[derive(Default, sqlx_macros::FromRow)]
pub struct SafetyUse {
    /// Whether the account has ever had a key, a contact or an incident.
    pub is_in_use: Flag,
    pub is_overdue: Flag,
}

macro_rules! select_escalations {
    ($rest:literal) => {
        concat!(
            "SELECT incident_id, trigger_kind, interval_seconds, grace_seconds, state, quiet, started_at, fired_at,
                 CASE WHEN next_step_at IS NOT NULL THEN started_at + 1000 * interval_seconds END AS due_at,
                 CASE WHEN next_step_at IS NOT NULL THEN started_at + 1000 * (interval_seconds + grace_seconds) END
                     AS fires_at
             FROM escalations ",
            $rest
        )
    };
}

#[derive(Clone, Copy)]
pub enum Steering {
    Confirm,
    Cancel,
}

impl Escalation {
    pub(super) async fn find(db: impl AnyExecutor<'_>, id: &IncidentId) -> Result<Option<Self>> {
        let query = sqlx::query_as(select_escalations!("WHERE incident_id = $1"));
        Ok(query.bind(id).fetch_optional(db).await?)
    }

    async fn load(db: impl AnyExecutor<'_>, id: &IncidentId) -> Result<Self> {
        Self::find(db, id).await?.ok_or_else(|| Error::not_found("escalation"))
    }

    pub(super) fn is_quiet(&self) -> bool {
        self.quiet.0
    }

    /// When the latest interval ends or ended, whether or not the timer is still running.
    pub fn last_due_at(&self) -> Timestamp {
        self.started_at + self.plan.interval()
    }

    /// When the owner asked for an immediate alert. If a default did so as the incident opened, that is
    /// when they pressed Record, which is earlier for a device that was offline.
    pub fn requested_at(&self, started_at: Timestamp, opened_at: Timestamp) -> Timestamp {
        if self.was_set_at(opened_at) { started_at } else { self.started_at }
    }

    fn was_set_at(&self, time: Timestamp) -> bool {
        time.until(self.started_at) < Duration::from_secs(5)
    }

    fn check_not_fired(&self) -> Result<()> {
        let message = "it has already escalated; if you are safe, tell your contacts yourself, and revoke their grants";
        self.fired_at.map_or(Ok(()), |_| Err(Error::new(Code::EscalationFired, message)))
    }
}

impl Sharing {
    pub async fn escalation(&self, permit: &Permit<can::ReadGrants>) -> Result<Option<Escalation>> {
        Escalation::find(self.context.store.reader(), &permit.incident_id).await
    }

    pub async fn safety_use(&self, permit: &Permit<can::ManageContacts>) -> Result<SafetyUse> {
        let query = sqlx::query_as(
            "SELECT CASE WHEN EXISTS (SELECT 1 FROM public_keys WHERE owner_id = $1)
                     OR EXISTS (SELECT 1 FROM incidents WHERE owner_id = $1)
                     OR EXISTS (SELECT 1 FROM relationships WHERE owner_id = $1 OR recipient_id = $1)
                 THEN 1 ELSE 0 END AS is_in_use,
                 CASE WHEN EXISTS (SELECT 1 FROM incidents JOIN escalations ON incident_id = id
                     WHERE owner_id = $1 AND deletion_state IS NULL AND state = 'grace')
                 THEN 1 ELSE 0 END AS is_overdue",
);
        Ok(query.bind(&permit.account_id).fetch_one(self.context.store.reader()).await?)
    }

    pub async fn running_escalations(
        &self,
        permit: &Permit<can::ManageContacts>,
    ) -> Result<Vec<TimerDetails>> {
        self.with_details(permit, self.running_timers(permit).await?).await
    }

    /// Lists the account's real alerts of the last day, newest first.
    pub async fn recent_alerts(
        &self,
        permit: &Permit<can::ManageContacts>,
    ) -> Result<Vec<TimerDetails>> {
        let query = sqlx::query_as(select_escalations!(
            "JOIN incidents ON id = incident_id
             WHERE owner_id = $1 AND deletion_state IS NULL AND practice = 0 AND fired_at > $2
             ORDER BY quiet, fired_at DESC, incident_id LIMIT $3"
        ));
        let query = query
            .bind(&permit.account_id)
            .bind(self.context.now() - Duration::from_hours(24))
            .bind(MAX_LISTED_ALERTS);
        self.with_details(permit, query.fetch_all(self.context.store.reader()).await?).await
    }

    async fn with_details(
        &self,
        permit: &Permit<can::ManageContacts>,
        timers: Vec<Escalation>,
    ) -> Result<Vec<TimerDetails>> {
        let mut detailed = Vec::new();
        for timer in timers {
            let mut db = self.context.store.reader().acquire().await?;
            let incident = Incident::load(&mut *db, &timer.incident_id).await?;
            let readiness = self.readiness_of(&mut db, &permit.account_id, &incident.id).await?;
            detailed.push(TimerDetails { timer, incident, readiness });
        }
        Ok(detailed)
    }

    /// Lists the account's running timers, soonest first, with quiet timers last.
    async fn running_timers(
        &self,
        permit: &Permit<can::ManageContacts>,
    ) -> Result<Vec<Escalation>> {
        let query = sqlx::query_as(select_escalations!(
            "JOIN incidents ON id = incident_id
             WHERE owner_id = $1 AND deletion_state IS NULL AND next_step_at IS NOT NULL
             ORDER BY quiet, fires_at, incident_id LIMIT $2"
        ));
        Ok(query
            .bind(&permit.account_id)
            .bind(MAX_LISTED_TIMERS)
            .fetch_all(self.context.store.reader())
            .await?)
    }

    pub async fn set_escalation(
        &self,
        permit: &Permit<can::ControlEscalation>,
        plan: Plan,
    ) -> Result<Escalation> {
        let (mut tx, _) = self.evidence.begin_change(permit).await?;
        if let Some(earlier) = Escalation::find(tx.db(), &permit.incident_id).await? {
            earlier.check_not_fired()?;
            // Extending a running timer can amount to cancelling it, so both are sensitive actions.
            if earlier.fires_at.is_some() && plan.time_to_fire() > earlier.plan.time_to_fire() {
                authorize::<can::ActSensitively>(permit.actor(), Server, self.context.now())?;
            }
        }
        let entry = Entry::allowed(permit, Action::EscalationSet).detail(plan.trigger.name());
        self.context.audit.record(&mut tx, entry).await?;
        self.arm(&mut tx, &permit.incident_id, plan, false).await?;
        let escalation = Escalation::load(tx.db(), &permit.incident_id).await?;
        tx.commit().await?;
        Ok(escalation)
    }

    /// Records the owner's "I'm safe" confirmation, which restarts the timer's interval.
    pub async fn confirm_safe(
        &self,
        permit: &Permit<can::ControlEscalation>,
    ) -> Result<Escalation> {
        let (mut tx, escalation) = self.begin_timer_change(permit).await?;
        if escalation.state == EscalationState::Cancelled {
            return Err(Error::new(
                Code::InvalidState,
                "the timer was cancelled, so there is nothing to confirm",
            ));
        }
        self.arm(&mut tx, &permit.incident_id, escalation.plan, false).await?;
        self.commit_timer_change(tx, permit, Action::EscalationConfirm).await
    }

    /// Stops the timer and leaves the incident's dormant grants dormant. Cancelling again has no
    /// further effect.
    pub async fn cancel_escalation(
        &self,
        permit: &Permit<can::ControlEscalation>,
    ) -> Result<Escalation> {
        let (mut tx, _) = self.begin_timer_change(permit).await?;
        self.set_timer_state(&mut tx, &permit.incident_id, EscalationState::Cancelled, None)
            .await?;
        self.commit_timer_change(tx, permit, Action::EscalationCancel).await
    }

    /// Confirms or cancels each of the account's running timers. If one timer fails, the rest are
    /// still processed, and the first error is returned.
    pub async fn steer_all(
        &self,
        permit: &Permit<can::ManageContacts>,
        action: Steering,
    ) -> Result<()> {
        let mut outcome = Ok(());
        for timer in self.running_timers(permit).await? {
            let facts = self.evidence.facts(timer.incident_id).await?;
            let permit = authorize(permit.actor(), facts, self.context.now())?;
            let result = match action {
                Steering::Confirm => self.confirm_safe(&permit).await,
                Steering::Cancel => self.cancel_escalation(&permit).await,
            };
            outcome = outcome.and(result.map(drop));
        }
        outcome
    }

    /// If a timer is running, requires the actor to be trusted for sensitive actions. Call this
    /// before removing a contact's access, which can amount to cancelling the timer. If `incident`
    /// is `None`, a timer on any of the account's incidents counts.
    pub(super) async fn authorize_timer_weakening(
        &self,
        tx: &mut Tx,
        actor: &Actor,
        incident: Option<&IncidentId>,
    ) -> Result<()> {
        let running = sqlx::query(
            "SELECT id FROM incidents JOIN escalations ON incident_id = id
             WHERE owner_id = $1 AND ($2 IS NULL OR id = $2) AND next_step_at IS NOT NULL LIMIT 1",
        );
        if running.bind(actor.account_id()).bind(incident).fetch_optional(tx.db()).await?.is_some()
        {
            authorize::<can::ActSensitively>(actor, Server, self.context.now())?;
        }
        Ok(())
    }

    async fn begin_timer_change(
        &self,
        permit: &Permit<can::ControlEscalation>,
    ) -> Result<(Tx, Escalation)> {
        let (mut tx, _) = self.evidence.begin_change(permit).await?;
        let escalation = Escalation::load(tx.db(), &permit.incident_id).await?;
        escalation.check_not_fired().map(|()| (tx, escalation))
    }

    async fn commit_timer_change(
        &self,
        mut tx: Tx,
        permit: &Permit<can::ControlEscalation>,
        action: Action,
    ) -> Result<Escalation> {
        let escalation = Escalation::load(tx.db(), &permit.incident_id).await?;
        self.context.commit(tx, Entry::allowed(permit, action)).await?;
        Ok(escalation)
    }
}
