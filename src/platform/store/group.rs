//! Group commit: changes that are waiting for SQLite's single writer share one commit and one
//! fsync.
//!
//! The members run one at a time, each under a savepoint, and none is acknowledged before the
//! commit. A group consists of the changes that were already waiting when it began, so grouping
//! adds no delay and groups grow with the load. A group is bulk work, so it ends early when it is
//! full or an urgent write is waiting.

use std::sync::Arc;

use sqlx::Executor;
use tokio::sync::{Mutex, OwnedMappedMutexGuard, OwnedMutexGuard, oneshot};

use super::OpenTx;
use super::write_queue::WriteQueue;
use crate::error::{Error, Result};

const MAX_MEMBERS: usize = 32;

type OpenGroup = Option<Group>;

#[derive(Default)]
pub(super) struct GroupCommit(Arc<Mutex<OpenGroup>>);

pub(super) struct Group {
    pub tx: OpenTx,
    /// Whether the latest member has not committed, so that its writes must be rolled back.
    needs_rollback: bool,
    waiters: Vec<oneshot::Sender<Result<(), Error>>>,
}

/// One change's exclusive access to the group's transaction.
pub(super) struct GroupMember(pub OwnedMappedMutexGuard<OpenGroup, Group>);

impl GroupCommit {
    pub async fn join(
        &self,
        queue: &WriteQueue,
        begin: impl Future<Output = Result<OpenTx>>,
    ) -> Result<GroupMember> {
        let mut open_group = self.0.clone().lock_owned().await;
        let must_end =
            |group: &mut Group| group.waiters.len() >= MAX_MEMBERS || queue.has_urgent_waiters();
        if let Some(group) = open_group.take_if(must_end) {
            // Spawn a task, so that cancelling this change cannot interrupt the others' commit.
            tokio::spawn(group.commit());
        }
        let group = match open_group.take() {
            Some(group) => group,
            None => {
                let tx = begin.await?;
                // The mutex is fair, so the commit task runs after every change that is already
                // waiting.
                tokio::spawn(commit_open_group(self.0.clone()));
                Group { tx, needs_rollback: false, waiters: Vec::new() }
            }
        };
        let mut group = OwnedMutexGuard::map(open_group, |open_group| open_group.insert(group));
        // Rolling back to a savepoint keeps the savepoint, so this member can reuse it.
        let statement = if group.needs_rollback { ROLL_BACK_MEMBER } else { "SAVEPOINT member" };
        group.tx.inner.execute(statement).await?;
        group.needs_rollback = true;
        Ok(GroupMember(group))
    }
}

const ROLL_BACK_MEMBER: &str = "ROLLBACK TO member";

impl GroupMember {
    pub async fn commit(self) -> Result<()> {
        let (Self(mut group), (waiter, outcome)) = (self, oneshot::channel());
        group.needs_rollback = false;
        // While any savepoint is open, SQLite keeps a copy of each page that a statement changes.
        group.tx.inner.execute("RELEASE member").await?;
        group.waiters.push(waiter);
        drop(group);
        outcome.await.map_err(Error::internal)?
    }
}

async fn commit_open_group(open_group: Arc<Mutex<OpenGroup>>) {
    let mut open_group = open_group.lock().await;
    if let Some(group) = open_group.take() {
        group.commit().await;
    }
}

impl Group {
    async fn commit(self) {
        let Self { mut tx, needs_rollback, waiters } = self;
        let committed = async {
            if needs_rollback {
                tx.inner.execute(ROLL_BACK_MEMBER).await?;
            }
            tx.commit().await
        };
        let committed = committed.await;
        for waiter in waiters {
            waiter.send(committed.as_ref().copied().map_err(Error::repeated)).ok();
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::future::join_all;

    use crate::platform::clock::SystemClock;
    use crate::platform::config::Database;
    use crate::platform::store::{ProcessKind, Store};

    async fn open_in(dir: &tempfile::TempDir) -> Store {
        let database = Database::Sqlite(dir.path().join("db"));
        Store::open(&database, ProcessKind::Server, SystemClock::shared()).await.unwrap()
    }

    #[tokio::test]
    async fn only_committed_changes_are_kept_and_each_is_visible_once_acknowledged() {
        let dir = tempfile::tempdir().unwrap();
        let store = open_in(&dir).await;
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

    #[tokio::test]
    async fn a_group_ends_when_an_urgent_write_is_waiting() {
        let dir = tempfile::tempdir().unwrap();
        let store = open_in(&dir).await;
        let first = store.begin_shared().await.unwrap();
        let bulk = join_all((0..10).map(async |day: i64| {
            let mut tx = store.begin_shared().await.unwrap();
            let insert = sqlx::query("INSERT INTO daily_figures VALUES ($1, '', 0)");
            insert.bind(day).execute(tx.db()).await.unwrap();
            tx.commit().await.unwrap();
        }));
        let urgent = async {
            let mut tx = store.begin().await.unwrap();
            let count = sqlx::query_scalar::<_, i64>("SELECT count(*) FROM daily_figures");
            count.fetch_one(tx.db()).await.unwrap()
        };
        let (_, written_before, _) = tokio::join!(biased; bulk, urgent, first.commit());
        assert_eq!(written_before, 0);
    }
}
