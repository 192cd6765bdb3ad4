//! Counts the stored accounts, crew, repositories, incidents and bytes. Counting slows down as the
//! database grows, so a large database is counted only in the background, never for a page request.

use std::time::Duration;

use super::{Measure, Reports};
use crate::error::Result;
use crate::types::Timestamp;

const COUNT_INTERVAL: Duration = Duration::from_mins(5);
/// While no table has more rows than this, counting is as fast as reading the saved counts.
const SMALL_TABLE_ROWS: i64 = 2000;

/// Builds an aggregate query over the incidents that are not marked for deletion.
macro_rules! of_incidents {
    ($amount:literal, $condition:literal) => {
        concat!("SELECT ", $amount, " FROM incidents WHERE deletion_state IS NULL ", $condition)
    };
}

const QUERIES: [(Measure, &str); 8] = [
    (Measure::Accounts, "SELECT count(*) FROM accounts"),
    (Measure::Crew, "SELECT count(*) FROM crew"),
    (Measure::Repositories, "SELECT count(*) FROM repositories WHERE is_listed = 1"),
    (Measure::ImageBytes, "SELECT CAST(coalesce(sum(size), 0) AS BIGINT) FROM blobs"),
    (Measure::Incidents, of_incidents!("count(*)", "")),
    (Measure::OpenIncidents, of_incidents!("count(*)", "AND status = 'open'")),
    (
        Measure::UnownedIncidents,
        of_incidents!("count(*)", "AND owner_id IS NULL AND reviewed_at IS NULL"),
    ),
    (Measure::EvidenceBytes, of_incidents!("CAST(coalesce(sum(total_bytes), 0) AS BIGINT)", "")),
];

impl Reports {
    pub async fn count_if_due(&self) -> Result<()> {
        let (last, now) = (self.counted_at().await?, self.context.now());
        let is_fresh = (last - COUNT_INTERVAL..last + COUNT_INTERVAL).contains(&now);
        if is_fresh { Ok(()) } else { self.count().await }
    }

    pub(super) async fn count_if_small(&self) -> Result<()> {
        let large = sqlx::query(
            "SELECT 1 FROM (SELECT 1 AS one FROM accounts LIMIT 1 OFFSET $1) a
             UNION ALL SELECT 1 FROM (SELECT 1 AS one FROM blobs LIMIT 1 OFFSET $1) b
             UNION ALL SELECT 1 FROM (SELECT 1 AS one FROM incidents LIMIT 1 OFFSET $1) i",
        );
        match large.bind(SMALL_TABLE_ROWS).fetch_optional(self.context.store.reader()).await? {
            Some(_) => Ok(()),
            None => self.count().await,
        }
    }

    pub(super) async fn counted_at(&self) -> Result<Timestamp> {
        let query = sqlx::query_scalar("SELECT counted_at FROM oversight");
        Ok(query.fetch_one(self.context.store.reader()).await?)
    }

    pub(super) async fn last_count(&self) -> Result<Vec<(Measure, i64)>> {
        let day = sqlx::query_as("SELECT measure, amount FROM daily_figures WHERE day = $1");
        let day: Vec<(String, i64)> =
            day.bind(self.counted_at().await?.day()).fetch_all(self.context.store.reader()).await?;
        let amount =
            |measure: Measure| Some((measure, day.iter().find(|it| it.0 == measure.name())?.1));
        Ok(QUERIES.iter().filter_map(|(measure, _)| amount(*measure)).collect())
    }

    /// Takes all the counts and saves them as today's, overwriting any taken earlier today.
    async fn count(&self) -> Result<()> {
        let (now, mut amounts) = (self.context.now(), Vec::<(_, i64)>::new());
        for (measure, sql) in QUERIES {
            amounts.push((
                measure,
                sqlx::query_scalar(sql).fetch_one(self.context.store.bulk_reader()).await?,
            ));
        }
        let mut tx = self.context.store.begin_bulk().await?;
        sqlx::query("UPDATE oversight SET counted_at = $1").bind(now).execute(tx.db()).await?;
        for (measure, amount) in amounts {
            sqlx::query(
                "INSERT INTO daily_figures (day, measure, amount) VALUES ($1, $2, $3)
                 ON CONFLICT (day, measure) DO UPDATE SET amount = $3",
            )
            .bind(now.day())
            .bind(measure)
            .bind(amount)
            .execute(tx.db())
            .await?;
        }
        tx.commit().await
    }
}
