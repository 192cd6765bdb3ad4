//! Runs escalation timers.
//!
//! Deadlines are polled from a column instead of being queued as jobs, because after a crash a
//! job's lease would delay a timer by minutes. Each step (reminding or firing) is one transaction
//! under the incident's lock, so any process may attempt a step but only one performs it.

use super::{Escalation, EscalationState, Plan, Trigger};
use crate::error::Result;
use crate::platform::audit::{Action, Entry};
use crate::platform::store::Tx;
use crate::policy::{Permit, can};
use crate::services::evidence::Evidence;
use crate::services::sharing::Sharing;
use crate::types::{Flag, IncidentId, Timestamp};

const TIMER_BATCH_SIZE: i64 = 100;

impl Sharing {
    /// Starts or restarts the incident's timer. An `on_start` plan fires immediately.
    pub(super) async fn arm(
        &self,
        tx: &mut Tx,
        id: &IncidentId,
        plan: Plan,
        quiet: bool,
    ) -> Result<()> {
        let now = self.context.now();
        sqlx::query(
            "INSERT INTO escalations
                 (incident_id, trigger_kind, interval_seconds, grace_seconds, state, next_step_at, quiet, started_at)
             VALUES ($1, $2, $3, $4, 'armed', $5, $6, $7)
             ON CONFLICT (incident_id) DO UPDATE SET trigger_kind = $2, interval_seconds = $3,
                 grace_seconds = $4, state = 'armed', next_step_at = $5, quiet = $6, started_at = $7",
        )
        .bind(id)
        .bind(plan.trigger)
        .bind(plan.interval_seconds)
        .bind(plan.grace_seconds)
        .bind(now + plan.interval())
        .bind(Flag(quiet))
        .bind(now)
        .execute(tx.db())
        .await?;
        if plan.trigger == Trigger::OnStart {
            self.advance_timer(tx, id).await?;
        }
        Ok(())
    }

    /// Sends the reminders and fires the escalations that are due. Accounts take turns, so that one
    /// account's flood of timers cannot delay another's. A failure for one incident does not stop the
    /// rest of the batch.
    pub async fn run_timers(&self, _: &Permit<can::SendAlerts>) -> Result<()> {
        loop {
            let due: Vec<IncidentId> = sqlx::query_scalar(
                "SELECT incident_id FROM escalations WHERE next_step_at <= $1
                 ORDER BY quiet, row_number() OVER (
                     PARTITION BY quiet, (SELECT owner_id FROM incidents WHERE id = incident_id)
                     ORDER BY next_step_at), next_step_at
                 LIMIT $2",
            )
            .bind(self.context.now())
            .bind(TIMER_BATCH_SIZE)
            .fetch_all(self.context.store.reader())
            .await?;
            let mut outcome = Ok(());
            for id in &due {
                outcome = outcome.and(self.advance_timer_in_new_tx(id).await);
            }
            if outcome.is_err() || due.len() < TIMER_BATCH_SIZE as usize {
                return outcome;
            }
        }
    }

    pub async fn count_running_timers(&self, _: &Permit<can::SendAlerts>) -> Result<i64> {
        let count =
            sqlx::query_scalar("SELECT count(*) FROM escalations WHERE next_step_at IS NOT NULL");
        Ok(count.fetch_one(self.context.store.reader()).await?)
    }

    /// Restarts the timers that were started while the clock was ahead, so that they still fire.
    pub async fn restart_future_timers(&self, _: &Permit<can::SendAlerts>) -> Result<()> {
        let mut tx = self.context.store.begin().await?;
        let restart = sqlx::query(
            "UPDATE escalations SET next_step_at = next_step_at - started_at + $1, started_at = $1
         WHERE next_step_at IS NOT NULL AND started_at > $1",
        );
        restart.bind(self.context.now()).execute(tx.db()).await?;
        tx.commit().await
    }

    async fn advance_timer_in_new_tx(&self, id: &IncidentId) -> Result<()> {
        let mut tx = self.context.store.begin().await?;
        self.advance_timer(&mut tx, id).await?;
        tx.commit().await
    }

    async fn advance_timer(&self, tx: &mut Tx, id: &IncidentId) -> Result<()> {
        let owner_id = Evidence::lock_incident(tx, id).await?;
        let Some(escalation) = Escalation::find(tx.db(), id).await? else { return Ok(()) };
        let (now, is_due) =
            (self.context.now(), |it: Option<Timestamp>| !self.context.now().is_before(it));
        let fires_immediately = escalation.plan.trigger == Trigger::OnStart
            && escalation.state == EscalationState::Armed;
        let entry = |action, reason| Entry::by_server(action, reason).on(id);
        let entry = match owner_id {
            None => return self.set_timer_state(tx, id, EscalationState::Cancelled, None).await,
            Some(owner_id) if fires_immediately || is_due(escalation.fires_at) => {
                self.set_timer_state(tx, id, EscalationState::Fired, None).await?;
                let activate = "UPDATE sharing_grants SET state = 'active' WHERE incident_id = $1 AND state = 'dormant'";
                sqlx::query(activate).bind(id).execute(tx.db()).await?;
                let alert_counts = self.alert_everyone(tx, &owner_id, &escalation).await?;
                entry(Action::EscalationFire, escalation.plan.trigger.name()).detail(alert_counts)
            }
            Some(owner_id)
                if escalation.state == EscalationState::Armed && is_due(escalation.due_at) =>
            {
                self.set_timer_state(tx, id, EscalationState::Grace, escalation.fires_at).await?;
                self.remind(tx, &owner_id, &escalation, escalation.fires_at.unwrap_or(now)).await?;
                entry(Action::EscalationRemind, "timer")
            }
            // Nothing is due any more: another process handled this step, or the owner confirmed or
            // cancelled first.
            Some(_) => return Ok(()),
        };
        self.context.audit.record(tx, entry).await
    }

    pub(super) async fn set_timer_state(
        &self,
        tx: &mut Tx,
        id: &IncidentId,
        state: EscalationState,
        next_step_at: Option<Timestamp>,
    ) -> Result<()> {
        sqlx::query("UPDATE escalations SET state = $1, next_step_at = $2, fired_at = $3 WHERE incident_id = $4")
            .bind(state)
            .bind(next_step_at)
            .bind((state == EscalationState::Fired).then(|| self.context.now()))
            .bind(id)
            .execute(tx.db())
            .await?;
        Ok(())
    }
}
