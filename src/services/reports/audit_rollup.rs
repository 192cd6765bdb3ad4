//! Rolls up the audit log into daily activity counts, and into last-used times for tokens, grants
//! and crew records.
//!
//! Each entry is read once, after it has been sealed into the log's hash chain. Requests therefore
//! do no extra work for these statistics, and reports never have to search the log.

use std::collections::BTreeMap;
use std::time::Duration;

use sqlx::AssertSqlSafe;

use super::{Measure, RecordKind, Reports};
use crate::error::Result;
use crate::platform::audit::{Action, Outcome, Recorded};
use crate::policy::Rule;
use crate::types::Timestamp;

const BATCH_SIZE: usize = 1000;
/// A record's `used_at` is updated at most once per this interval, to limit writes.
const USED_AT_PRECISION: Duration = Duration::from_hours(1);

/// Identifies rows to mark as used: the kind of record, a SQL condition, and the value to bind to
/// `$2` in that condition.
type Use<'a> = (RecordKind, &'static str, &'a str);

impl Reports {
    /// Flushes the audit log and rolls up one batch, so that a page can show very recent activity.
    /// Any larger backlog is left to the background task.
    pub async fn catch_up(&self) -> Result<()> {
        self.context.audit.flush().await?;
        self.roll_up_batch().await.map(drop)
    }

    /// Rolls up the next batch of audit entries. Returns whether more entries may remain.
    pub async fn roll_up_batch(&self) -> Result<bool> {
        let digested = sqlx::query_scalar("SELECT digested FROM oversight");
        let digested: i64 = digested.fetch_one(self.context.store.reader()).await?;
        let entries = self.context.audit.sealed_after(digested, BATCH_SIZE as i64).await?;
        let Some(last) = entries.last() else { return Ok(false) };

        let (mut figures, mut uses) = (BTreeMap::<_, i64>::new(), BTreeMap::new());
        for entry in &entries {
            if let Some(measure) = measure_of(entry) {
                *figures.entry((entry.at.day(), measure)).or_default() += entry.count;
            }
            uses.extend(uses_in(entry).map(|used| (used, entry.at)));
        }
        for (used, at) in uses {
            self.mark_used(used, at).await?;
        }

        let mut tx = self.context.store.begin_bulk().await?;
        // This compare-and-swap stops two processes from counting the same entries.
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
        Ok(entries.len() == BATCH_SIZE)
    }

    /// Updates `used_at` on the matching rows. Each update has its own transaction, so that it
    /// cannot deadlock with the deletion of an account.
    async fn mark_used(&self, (kind, condition, value): Use<'_>, at: Timestamp) -> Result<()> {
        let sql = format!(
            "UPDATE {} SET used_at = $1 WHERE {condition} AND (used_at IS NULL OR used_at < $3)",
            kind.table()
        );
        let mut tx = self.context.store.begin_bulk().await?;
        let stale_before = at.millis() - USED_AT_PRECISION.as_millis() as i64;
        sqlx::query(AssertSqlSafe(sql))
            .bind(at)
            .bind(value)
            .bind(stale_before)
            .execute(tx.db())
            .await?;
        tx.commit().await
    }
}

fn measure_of(entry: &Recorded) -> Option<Measure> {
    // These denials only prompt the client to authenticate. Legitimate users get them routinely, so
    // they are not counted.
    let challenge_rules = [
        Rule::NotSignedIn,
        Rule::OutsideRegistryToken,
        Rule::SetupRequired,
        Rule::VerificationRequired,
        Rule::StepUpRequired,
    ]
    .map(Rule::name);
    match (entry.outcome.parse().ok()?, entry.action.parse().ok()?) {
        (Outcome::Denied, _) if challenge_rules.contains(&&*entry.reason) => None,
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
            "tmem" => RecordKind::Member,
            "crew" | "allow" => RecordKind::Crew,
            _ => return None,
        };
        Some((kind, "id = $2", id.as_str()))
    });
    // Outside a team, changing a repository requires crew membership, so mark the actor's crew record as used even
    // when the audit entry names only a grant.
    let is_change =
        matches!(entry.action.parse(), Ok(Action::ManifestPush | Action::ManifestDelete))
            && entry.reason != Rule::TeamMember.name();
    let own_record = "subject IN ($2, (SELECT did FROM accounts WHERE id = $2))";
    let as_crew = is_change.then_some((RecordKind::Crew, own_record, entry.actor_id.as_str()));
    named.chain(as_crew).filter(|_| entry.outcome == Outcome::Allowed.name())
}
