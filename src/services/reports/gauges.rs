//! Updates and renders the metrics. The gauges set here are read from the database, so every node
//! reports the same values.

use super::Reports;
use crate::error::Result;
use crate::platform::jobs::JobState;
use crate::policy::{Permit, can};
use crate::types::Timestamp;

/// For each kind of background work, a query for the time at which its oldest pending item was due.
const OLDEST_PENDING_QUERIES: [(&str, &str); 3] = [
    ("jobs", "SELECT min(run_at) FROM jobs WHERE state <> 'dead'"),
    (
        "audit_seal",
        "SELECT min(at) FROM audit_entries WHERE id = (SELECT min(id) FROM audit_entries WHERE sequence IS NULL)",
    ),
    (
        "escalations",
        "SELECT min(next_step_at) FROM escalations JOIN incidents ON id = incident_id
         WHERE next_step_at IS NOT NULL AND deletion_state IS NULL",
    ),
];

impl Reports {
    pub async fn metrics(&self, _: &Permit<can::ReadMetrics>) -> Result<String> {
        let (db, metrics, now) =
            (self.context.store.reader(), &self.context.metrics, self.context.now());
        for (work, oldest) in OLDEST_PENDING_QUERIES {
            let since: Option<Timestamp> = sqlx::query_scalar(oldest).fetch_one(db).await?;
            let late = since.map_or(0, |since| since.until(now).as_secs());
            metrics.lateness.with_label_values(&[work]).set(late.cast_signed());
        }
        for state in JobState::ALL {
            let count =
                sqlx::query_scalar("SELECT count(*) FROM jobs WHERE state = $1").bind(state);
            metrics.jobs.with_label_values(&[state.name()]).set(count.fetch_one(db).await?);
        }
        for (measure, amount) in self.last_count().await? {
            metrics.stored.with_label_values(&[measure.name()]).set(amount);
        }
        metrics.render()
    }
}
