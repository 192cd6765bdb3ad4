//! Counts repeated audit entries in memory, so that a flood of pulls or denials cannot fill the
//! disk.

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use foldhash::HashMap;

use super::{Count, Entry, Outcome};
use crate::types::Timestamp;

const REPEAT_INTERVAL: Duration = Duration::from_secs(60);

/// How many distinct entries one actor may have in a minute. Further entries are counted without
/// their resource and detail.
fn budget(outcome: Outcome) -> usize {
    match outcome {
        Outcome::Allowed => 1000,
        Outcome::Denied => 50,
    }
}

/// Pending entries by actor and outcome, so that one actor's flood cannot use up another's budget.
type PendingByActor = HashMap<(Option<String>, Outcome), HashMap<Entry, Pending>>;

/// Selects the pending entries to write.
#[derive(Clone, Copy)]
pub enum Due<'a> {
    At(Timestamp),
    /// The entries about one resource.
    ForResource(&'a str),
    All,
}

#[derive(Default)]
pub struct Tally {
    entries: Mutex<PendingByActor>,
    write_lock: tokio::sync::Mutex<()>,
}

struct Pending {
    count: i64,
    since: Timestamp,
    next_write_at: Timestamp,
}

impl Tally {
    pub fn add(&self, entry: Entry, now: Timestamp) {
        let (mut all, budget_key) = (self.entries(), entry.budget_key());
        let budget = budget(budget_key.1);
        let entries = all.entry(budget_key).or_default();
        let is_within_budget = entries.len() < budget || entries.contains_key(&entry);
        let entry = if is_within_budget { entry } else { entry.without_details() };
        let pending =
            entries.entry(entry).or_insert(Pending { count: 0, since: now, next_write_at: now });
        if pending.count == 0 {
            pending.since = now;
        }
        pending.count += 1;
    }

    /// Hold this lock from [`Self::due`] to [`Self::mark_written`], so that no count is written
    /// twice.
    pub async fn lock_writes(&self) -> tokio::sync::MutexGuard<'_, ()> {
        self.write_lock.lock().await
    }

    /// Returns the counts to write. They stay pending until [`Self::mark_written`], so a failed
    /// write loses nothing.
    pub fn due(&self, due: Due<'_>) -> Vec<Count> {
        let is_due = |entry: &Entry, pending: &Pending| match due {
            Due::ForResource(resource_id) => entry.is_about(resource_id),
            // A time too far ahead means that the clock has jumped back.
            Due::At(now) => {
                pending.next_write_at <= now || pending.next_write_at > now + REPEAT_INTERVAL
            }
            Due::All => true,
        };
        let mut entries = self.entries();
        entries.retain(|_, entries| {
            entries.retain(|entry, pending| pending.count > 0 || !is_due(entry, pending));
            !entries.is_empty()
        });
        let mut counts: Vec<Count> = entries
            .values()
            .flatten()
            .filter(|(entry, pending)| is_due(entry, pending))
            .map(|(entry, pending)| (entry.clone(), pending.since, pending.count))
            .collect();
        counts.sort_by_key(|&(_, since, _)| since);
        counts
    }

    pub fn mark_written(&self, counts: &[Count], now: Timestamp) {
        let mut entries = self.entries();
        for (entry, _, count) in counts {
            if let Some(pending) =
                entries.get_mut(&entry.budget_key()).and_then(|entries| entries.get_mut(entry))
            {
                pending.count -= count;
                pending.next_write_at = now + REPEAT_INTERVAL;
            }
        }
    }

    fn entries(&self) -> MutexGuard<'_, PendingByActor> {
        self.entries.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::platform::audit::Action;
    use crate::policy::Actor;

    #[test]
    fn a_flood_of_different_names_is_bounded_and_still_counted() {
        let (tally, now) = (Tally::default(), Timestamp::from_millis(0));
        for name in 0..5000 {
            let entry = Entry::new(&Actor::Anonymous, Action::BlobPull, Outcome::Denied, "test");
            tally.add(entry.on(&name.to_string()), now);
        }
        let counts = tally.due(Due::At(now));
        assert_eq!(counts.len(), budget(Outcome::Denied) + 1);
        assert_eq!(counts.iter().map(|(_, _, count)| count).sum::<i64>(), 5000);
    }
}
