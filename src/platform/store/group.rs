//! Lets changes that wait for SQLite's one writer share a commit, and so a sync.
//!
//! Each takes its turn under a savepoint, and none is acknowledged before the commit. A group is
//! those who were waiting when it began, so it adds no delay and is as large as the load makes it.

use std::sync::Arc;

use sqlx::Executor;
use tokio::sync::{Mutex, OwnedMappedMutexGuard, OwnedMutexGuard, oneshot};

use super::Work;
use crate::error::{Error, Result};

type Slot = Option<Group>;

#[derive(Default)]
pub(super) struct Groups(Arc<Mutex<Slot>>);

pub(super) struct Group {
    pub work: Work,
    /// Whether the last turn ended without a commit, and must still be undone.
    is_abandoned: bool,
    members: Vec<oneshot::Sender<Result<(), Error>>>,
}

pub(super) struct Turn(pub OwnedMappedMutexGuard<Slot, Group>);

impl Groups {
    pub async fn join(&self, begin: impl Future<Output = Result<Work>>) -> Result<Turn> {
        let mut slot = self.0.clone().lock_owned().await;
        let group = match slot.take() {
            Some(group) => group,
            None => {
                let work = begin.await?;
                // The lock is fair, so this gets it after everyone who is waiting now.
                tokio::spawn(commit(self.0.clone()));
                Group { work, is_abandoned: false, members: Vec::new() }
            }
        };
        let mut group = OwnedMutexGuard::map(slot, |slot| slot.insert(group));
        // Going back to a savepoint leaves it in place, for this turn to use.
        let statement = if group.is_abandoned { UNDO } else { "SAVEPOINT turn" };
        group.work.inner.execute(statement).await?;
        group.is_abandoned = true;
        Ok(Turn(group))
    }
}

const UNDO: &str = "ROLLBACK TO turn";

impl Turn {
    pub async fn commit(self) -> Result<()> {
        let (Self(mut group), (member, outcome)) = (self, oneshot::channel());
        group.is_abandoned = false;
        group.members.push(member);
        drop(group);
        outcome.await.map_err(Error::internal)?
    }
}

async fn commit(slot: Arc<Mutex<Slot>>) {
    let mut slot = slot.lock().await;
    let Some(Group { mut work, is_abandoned, members }) = slot.take() else { return };
    let committed = async {
        if is_abandoned {
            work.inner.execute(UNDO).await?;
        }
        work.commit().await
    };
    let committed = committed.await;
    for member in members {
        member.send(committed.as_ref().copied().map_err(Error::repeated)).ok();
    }
}

#[cfg(test)]
mod tests {
    use futures_util::future::join_all;

    use crate::platform::clock::SystemClock;
    use crate::platform::config::Database;
    use crate::platform::store::Store;

    #[tokio::test]
    async fn only_the_changes_that_commit_are_kept_and_each_is_there_when_it_is_acknowledged() {
        let dir = tempfile::tempdir().unwrap();
        let database = Database::Sqlite(dir.path().join("db"));
        let store = Store::open(&database, SystemClock::shared()).await.unwrap();
        let days = async || {
            let days = sqlx::query_scalar::<_, i64>("SELECT day FROM daily_figures ORDER BY day");
            days.fetch_all(store.reader()).await.unwrap()
        };
        let kept = [1, 2, 5, 7];
        join_all((0..10).map(async |day: i64| {
            let mut tx = store.begin_shared().await.unwrap();
            let insert = sqlx::query("INSERT INTO daily_figures VALUES ($1, '', 0)");
            insert.bind(day).execute(tx.db()).await.unwrap();
            if kept.contains(&day) {
                tx.commit().await.unwrap();
                assert!(days().await.contains(&day));
            }
        }))
        .await;
        store.begin().await.unwrap().commit().await.unwrap();
        assert_eq!(days().await, kept);
    }
}
