//! The timer. It is no job, since a job's lease would make it minutes late after a crash. Each step is
//! one transaction under the incident's lock, which any process may take and only one finds due.

use super::{Escalation, EscalationState, Plan, Trigger};
use crate::error::Result;
use crate::platform::audit::{Action, Entry, Outcome};
use crate::platform::store::Tx;
use crate::policy::Actor;
use crate::services::sharing::Sharing;
use crate::types::{AccountId, Flag, IncidentId, Timestamp};

const STEPS_AT_ONCE: i64 = 100;

impl Sharing {
    /// Starts the interval, or fires at once if that is the plan.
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
            self.step(tx, id).await?;
        }
        Ok(())
    }

    /// Reminds and fires whatever is due. One that fails holds up no other.
    pub async fn run_timers(&self) -> Result<()> {
        loop {
            let due: Vec<IncidentId> = sqlx::query_scalar(
                "SELECT incident_id FROM escalations WHERE next_step_at <= $1 ORDER BY quiet, next_step_at LIMIT $2",
            )
            .bind(self.context.now())
            .bind(STEPS_AT_ONCE)
            .fetch_all(self.context.store.reader())
            .await?;
            let mut outcome = Ok(());
            for id in &due {
                outcome = outcome.and(self.step_alone(id).await);
            }
            if outcome.is_err() || due.len() < STEPS_AT_ONCE as usize {
                return outcome;
            }
        }
    }

    async fn step_alone(&self, id: &IncidentId) -> Result<()> {
        let mut tx = self.context.store.begin().await?;
        self.step(&mut tx, id).await?;
        tx.commit().await
    }

    async fn step(&self, tx: &mut Tx, id: &IncidentId) -> Result<()> {
        let owner_id: Option<AccountId> = sqlx::query_scalar(
            "UPDATE incidents SET status = status WHERE id = $1
             RETURNING CASE WHEN deletion_state IS NULL THEN owner_id END",
        )
        .bind(id)
        .fetch_one(tx.db())
        .await?;
        let Some(escalation) = Escalation::find(tx.db(), id).await? else { return Ok(()) };
        let (now, has_come) =
            (self.context.now(), |it: Option<Timestamp>| !self.context.now().is_before(it));
        let is_at_once = escalation.plan.trigger == Trigger::OnStart
            && escalation.state == EscalationState::Armed;
        let entry =
            |action, reason| Entry::new(&Actor::Host, action, Outcome::Allowed, reason).on(id);
        let entry = match owner_id {
            None => return self.move_timer(tx, id, EscalationState::Cancelled, None).await,
            Some(owner_id) if is_at_once || has_come(escalation.fires_at) => {
                self.move_timer(tx, id, EscalationState::Fired, None).await?;
                let wake = "UPDATE sharing_grants SET state = 'active' WHERE incident_id = $1 AND state = 'dormant'";
                sqlx::query(wake).bind(id).execute(tx.db()).await?;
                let reach = self.alert_everyone(tx, &owner_id, &escalation).await?;
                entry(Action::EscalationFire, escalation.plan.trigger.name()).detail(reach)
            }
            Some(owner_id)
                if escalation.state == EscalationState::Armed && has_come(escalation.due_at) =>
            {
                self.move_timer(tx, id, EscalationState::Grace, escalation.fires_at).await?;
                self.remind(tx, &owner_id, &escalation, escalation.fires_at.unwrap_or(now)).await?;
                entry(Action::EscalationRemind, "timer")
            }
            // Another process, or the owner, got here first.
            Some(_) => return Ok(()),
        };
        self.context.audit.record(tx, entry).await
    }

    pub(super) async fn move_timer(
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
