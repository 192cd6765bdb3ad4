//! Counts repeats in memory, so that a flood of pulls or denials cannot fill the disk.

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use foldhash::HashMap;

use super::{Count, Entry, Outcome};
use crate::types::Timestamp;

const QUIET_PERIOD: Duration = Duration::from_secs(60);

/// How many kinds one actor gets in a minute, before new ones are counted without their resource.
fn budget(outcome: Outcome) -> usize {
    match outcome {
        Outcome::Allowed => 1000,
        Outcome::Denied => 50,
    }
}

/// Apart for each actor and outcome, so that nobody's flood blurs anyone else's entries.
type Kinds = HashMap<(Option<String>, Outcome), HashMap<Entry, Pending>>;

#[derive(Clone, Copy)]
pub enum Due<'a> {
    At(Timestamp),
    /// Those about one resource.
    About(&'a str),
    All,
}

#[derive(Default)]
pub struct Tally {
    kinds: Mutex<Kinds>,
    writing: tokio::sync::Mutex<()>,
}

struct Pending {
    count: i64,
    since: Timestamp,
    quiet_until: Timestamp,
}

impl Tally {
    pub fn add(&self, entry: Entry, now: Timestamp) {
        let (mut all, source) = (self.kinds(), entry.source());
        let budget = budget(source.1);
        let kinds = all.entry(source).or_default();
        let has_room = kinds.len() < budget || kinds.contains_key(&entry);
        let entry = if has_room { entry } else { entry.in_general() };
        let pending =
            kinds.entry(entry).or_insert(Pending { count: 0, since: now, quiet_until: now });
        if pending.count == 0 {
            pending.since = now;
        }
        pending.count += 1;
    }

    /// Held from [`Self::due`] to [`Self::written`], so that nothing is written twice.
    pub async fn turn(&self) -> tokio::sync::MutexGuard<'_, ()> {
        self.writing.lock().await
    }

    /// The counts to write. They stay here until they have been, so a failed write loses none.
    pub fn due(&self, due: Due<'_>) -> Vec<Count> {
        let is_due = |entry: &Entry, pending: &Pending| match due {
            Due::About(resource_id) => entry.is_about(resource_id),
            Due::At(now) => pending.quiet_until <= now,
            Due::All => true,
        };
        let mut kinds = self.kinds();
        kinds.retain(|_, kinds| {
            kinds.retain(|entry, pending| pending.count > 0 || !is_due(entry, pending));
            !kinds.is_empty()
        });
        let mut counts: Vec<Count> = kinds
            .values()
            .flatten()
            .filter(|(entry, pending)| is_due(entry, pending))
            .map(|(entry, pending)| (entry.clone(), pending.since, pending.count))
            .collect();
        counts.sort_by_key(|&(_, since, _)| since);
        counts
    }

    pub fn written(&self, counts: Vec<Count>, now: Timestamp) {
        let mut kinds = self.kinds();
        for (entry, _, count) in counts {
            if let Some(pending) =
                kinds.get_mut(&entry.source()).and_then(|kinds| kinds.get_mut(&entry))
            {
                pending.count -= count;
                pending.quiet_until = now + QUIET_PERIOD;
            }
        }
    }

    fn kinds(&self) -> MutexGuard<'_, Kinds> {
        self.kinds.lock().unwrap_or_else(PoisonError::into_inner)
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
