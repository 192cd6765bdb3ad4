//! Reads each sealed audit entry once, to count it in its day and to note what it made use of.
//! So neither costs a request anything, and neither needs the log to be searched.

use std::collections::BTreeMap;
use std::time::Duration;

use sqlx::AssertSqlSafe;

use super::{Measure, RecordKind, Reports};
use crate::error::Result;
use crate::platform::audit::{Action, Outcome, Recorded};
use crate::policy::Rule;
use crate::types::Timestamp;

const BATCH: usize = 1000;
/// A record in constant use is written this seldom.
const PRECISION: Duration = Duration::from_hours(1);

/// Rows to mark as used: their table, the condition that finds them, and its `$2`.
type Use<'a> = (RecordKind, &'static str, &'a str);

impl Reports {
    /// Before a page that should show what has just happened. A backlog is left to the background.
    pub async fn catch_up(&self) -> Result<()> {
        self.context.audit.flush().await?;
        self.digest_batch().await.map(drop)
    }

    /// Gives whether there may be more.
    pub async fn digest_batch(&self) -> Result<bool> {
        let digested = sqlx::query_scalar("SELECT digested FROM oversight");
        let digested: i64 = digested.fetch_one(self.context.store.reader()).await?;
        let entries = self.context.audit.sealed_after(digested, BATCH as i64).await?;
        let Some(last) = entries.last() else { return Ok(false) };

        let (mut figures, mut uses) = (BTreeMap::<_, i64>::new(), BTreeMap::new());
        for entry in &entries {
            if let Some(measure) = measure_of(entry) {
                *figures.entry((entry.at.day(), measure)).or_default() += entry.count;
            }
            uses.extend(uses_in(entry).map(|used| (used, entry.at)));
        }
        for (used, at) in uses {
            self.mark(used, at).await?;
        }

        let mut tx = self.context.store.begin().await?;
        // The one write that keeps two processes from counting the same entries.
        let advance = sqlx::query("UPDATE oversight SET digested = $1 WHERE digested = $2");
        if advance.bind(last.sequence).bind(digested).execute(tx.db()).await?.rows_affected() == 0 {
            return Ok(true);
        }
        for ((day, measure), amount) in figures {
            sqlx::query(
                "INSERT INTO daily_figures AS old (day, measure, amount) VALUES ($1, $2, $3)
                 ON CONFLICT (day, measure) DO UPDATE SET amount = old.amount + $3",
            )
            .bind(day)
            .bind(measure)
            .bind(amount)
            .execute(tx.db())
            .await?;
        }
        tx.commit().await?;
        Ok(entries.len() == BATCH)
    }

    /// Each in a transaction of its own, which cannot deadlock with an account's deletion.
    async fn mark(&self, (kind, condition, value): Use<'_>, at: Timestamp) -> Result<()> {
        let sql = format!(
            "UPDATE {} SET used_at = $1 WHERE {condition} AND (used_at IS NULL OR used_at < $3)",
            kind.table()
        );
        let mut tx = self.context.store.begin().await?;
        let long_ago = at.millis() - PRECISION.as_millis() as i64;
        sqlx::query(AssertSqlSafe(sql))
            .bind(at)
            .bind(value)
            .bind(long_ago)
            .execute(tx.db())
            .await?;
        tx.commit().await
    }
}

fn measure_of(entry: &Recorded) -> Option<Measure> {
    // These are steps on the way in, which everyone who belongs here passes too.
    let is_challenge = [
        Rule::NotSignedIn,
        Rule::OutsideRegistryToken,
        Rule::SetupRequired,
        Rule::VerificationRequired,
        Rule::StepUpRequired,
    ]
    .map(Rule::name);
    match (entry.outcome.parse().ok()?, entry.action.parse().ok()?) {
        (Outcome::Denied, _) if is_challenge.contains(&&*entry.reason) => None,
        (Outcome::Denied, _) => Some(Measure::Denials),
        (Outcome::Allowed, Action::ManifestPull) => Some(Measure::Pulls),
        (Outcome::Allowed, Action::ManifestPush) => Some(Measure::Pushes),
        (Outcome::Allowed, Action::SignIn) => Some(Measure::SignIns),
        (Outcome::Allowed, _) => None,
    }
}

fn uses_in(entry: &Recorded) -> impl Iterator<Item = Use<'_>> {
    let ids = [&entry.credential_id, &entry.grant_id].into_iter().flatten();
    let named = ids.filter_map(|id| {
        let kind = match id.split(['_', '-']).next()? {
            "tok" => RecordKind::Token,
            "grant" => RecordKind::Grant,
            "crew" | "allow" => RecordKind::Crew,
            _ => return None,
        };
        Some((kind, "id = $2", id.as_str()))
    });
    // Changing a repository takes a crew record even where a grant is what the entry names.
    let is_change =
        matches!(entry.action.parse(), Ok(Action::ManifestPush | Action::ManifestDelete));
    let own_record = "subject IN ($2, (SELECT did FROM accounts WHERE id = $2))";
    let as_crew = is_change.then_some((RecordKind::Crew, own_record, entry.actor_id.as_str()));
    named.chain(as_crew).filter(|_| entry.outcome == Outcome::Allowed.name())
}
