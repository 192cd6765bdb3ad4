//! The server in figures, for each of the last thirty days.

use std::collections::BTreeMap;

use serde::Serialize;
use utoipa::ToSchema;

use super::Reports;
use crate::error::Result;
use crate::policy::{Permit, can};
use crate::types::{Timestamp, text_enum};

const DAYS: i64 = 30;

text_enum! {
    Measure {
        Pulls = "pulls",
        Pushes = "pushes",
        SignIns = "sign_ins",
        Denials = "denials",
        Accounts = "accounts",
        Crew = "crew",
        Repositories = "repositories",
        ImageBytes = "image_bytes",
        Incidents = "incidents",
        OpenIncidents = "open_incidents",
        /// Those that no operator has decided about.
        UnownedIncidents = "unowned_incidents",
        EvidenceBytes = "evidence_bytes",
    }
}

impl Measure {
    /// Whether it counts what happened on a day, and not what there was at its end.
    pub fn is_activity(self) -> bool {
        matches!(self, Self::Pulls | Self::Pushes | Self::SignIns | Self::Denials)
    }
}

#[derive(Serialize, ToSchema)]
pub struct Overview {
    /// The start of the first day, in UTC.
    pub since: Timestamp,
    /// For each measure, an amount a day. The last is today's.
    #[schema(value_type = BTreeMap<String, Vec<i64>>)]
    days: BTreeMap<Measure, Vec<i64>>,
    /// When what is stored was last counted.
    pub counted_at: Timestamp,
    pub dead_jobs: i64,
}

impl Overview {
    pub fn series(&self, measure: Measure) -> &[i64] {
        self.days.get(&measure).map_or(&[], Vec::as_slice)
    }

    pub fn today(&self, measure: Measure) -> i64 {
        self.series(measure).last().copied().unwrap_or_default()
    }
}

impl Reports {
    pub async fn overview(&self, _: &Permit<can::ViewOverview>) -> Result<Overview> {
        self.catch_up().await?;
        self.count_if_small().await?;
        let (db, today) = (self.context.store.reader(), self.context.now().day());
        let (first, counted_at) = (today - DAYS + 1, self.counted_at().await?);
        let rows = sqlx::query_as("SELECT day, measure, amount FROM daily_figures WHERE day >= $1");
        let rows: Vec<(i64, String, i64)> = rows.bind(first).fetch_all(db).await?;
        let amounts: BTreeMap<_, _> =
            rows.iter().map(|(day, name, n)| ((*day, &**name), *n)).collect();

        let series = |&measure: &Measure| {
            let mut before = 0;
            let on = |day| {
                // What is stored does not change while the server is off.
                let otherwise = if measure.is_activity() { 0 } else { before };
                before = amounts.get(&(day, measure.name())).copied().unwrap_or(otherwise);
                before
            };
            (measure, (first..=today).map(on).collect())
        };
        let dead_jobs = sqlx::query_scalar("SELECT count(*) FROM jobs WHERE state = 'dead'");
        Ok(Overview {
            since: Timestamp::start_of_day(first),
            days: Measure::ALL.iter().map(series).collect(),
            counted_at,
            dead_jobs: dead_jobs.fetch_one(db).await?,
        })
    }
}
