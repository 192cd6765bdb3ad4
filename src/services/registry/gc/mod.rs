//! Garbage collection: removes the tags and manifests that retention rules do not keep, and deletes
//! unreferenced blobs. It can run while the registry serves requests.
//!
//! The collector finds candidates without a lock, then deletes them in short transactions that
//! check each candidate again. It works from the top down (tags, manifests, blob links, blob
//! files), so it can safely be stopped or repeated at any point.

mod blobs;
mod plan;
mod retention;
mod totals;
mod waiting;

use std::collections::{BTreeMap, HashMap};
use std::fmt;
use std::time::Duration;

use bytesize::ByteSize;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

pub use self::waiting::Waiting;
use super::Registry;
use crate::error::{Error, Result};
use crate::platform::audit::{Action, Entry};
use crate::platform::jobs::{JobKind, Lane, Retry};
use crate::policy::{Permit, can};
use crate::services::hold::{Hold, Keeping, Retention, Span, keeping_columns};
use crate::types::{Digest, Flag, RepositoryId, RepositoryName, Timestamp, counted};

/// The number of rows read per query, and deleted per transaction.
const BATCH_SIZE: usize = 100;
const MAX_LISTED: usize = 1000;

#[derive(Default, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Collect {
    /// Report what would be removed, without removing anything.
    pub dry_run: bool,
    /// Overrides the `registry.gc_grace` setting for this run.
    pub grace: Option<Span>,
    /// Also delete blob files that have no row in the database. Check first that the server is
    /// using the right database.
    pub strays: bool,
}

#[derive(Default, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct CollectRepository {
    /// Report what would be removed, without removing anything.
    pub dry_run: bool,
    /// Retention rules to preview instead of the repository's own. Allowed only in a dry run.
    pub retention: Option<Retention>,
}

#[derive(Default, Serialize, ToSchema)]
pub struct Collected {
    pub dry_run: bool,
    pub tags: i64,
    pub manifests: i64,
    /// The number of blobs deleted from storage because no repository uses them any more.
    pub blobs: i64,
    pub bytes: i64,
    /// The number of blob files that have no row in the database and were not deleted.
    pub strays: i64,
    /// The digest of each blob that could not be deleted, with the reason.
    #[schema(value_type = BTreeMap<String, String>)]
    pub failures: BTreeMap<Digest, String>,
    /// The first 1,000 removed tags and manifests, as `name:tag` or `name@digest`.
    pub removed: Vec<String>,
}

#[derive(sqlx_macros::FromRow)]
struct Repository {
    id: RepositoryId,
    name: RepositoryName,
    is_listed: Flag,
    #[sqlx(flatten)]
    keeping: Keeping,
}

struct Collector<'a> {
    registry: &'a Registry,
    /// The template for this run's audit entries, which identifies who started the run.
    entry: Entry,
    now: Timestamp,
    /// Content touched after this time is in its grace period, and is never removed.
    grace_cutoff: Timestamp,
    collected: Collected,
    /// Used in a dry run: the number of links that each blob would have left after the simulated
    /// removals so far.
    links_left: HashMap<Digest, i64>,
}

/// The scheduled garbage collection.
pub const COLLECT: JobKind<()> = JobKind::new("collect", Lane::Collection, Retry::Exponential);

impl Registry {
    pub async fn collect(
        &self,
        permit: &Permit<can::Collect>,
        options: Collect,
    ) -> Result<Collected> {
        options.grace.iter().try_for_each(|span| span.check_unambiguous("grace"))?;
        let (settings, given_grace) =
            (&self.context.settings, options.grace.map(|span| span.duration));
        let grace = given_grace.unwrap_or(settings.gc_grace);
        let mut collector =
            self.collector(Entry::allowed(permit, Action::Collect), options.dry_run, grace).await?;
        if !options.dry_run {
            self.finish_purges(permit).await?;
        }
        let mut after = String::new();
        loop {
            let repositories: Vec<Repository> = sqlx::query_as(concat!(
                "SELECT r.id, r.name, r.is_listed,",
                keeping_columns!(),
                "FROM repositories r JOIN namespaces n ON n.name = r.namespace
                 WHERE r.name > $1 AND r.deleted_at IS NULL ORDER BY r.name LIMIT $2"
            ))
            .bind(&after)
            .bind(BATCH_SIZE as i64)
            .fetch_all(self.context.store.bulk_reader())
            .await?;
            let Some(last) = repositories.last() else { break };
            after = last.name.to_string();
            for repository in &repositories {
                if !options.dry_run {
                    collector.correct_totals(repository).await?;
                }
                collector.collect_repository(repository).await?;
            }
        }
        collector.free_unlinked().await?;
        collector.find_strays(options.strays).await?;
        if !options.dry_run {
            // A grace period that an operator gives applies to unfinished uploads too, so that they can be
            // removed from a full disk.
            let idle_for = given_grace.unwrap_or(Duration::MAX).min(settings.upload_lifetime);
            self.remove_abandoned_uploads(idle_for).await?;
            self.forget_old_removals().await?;
        }
        collector.finish("").await
    }

    /// Runs garbage collection on one repository. A dry run needs only permission to manage the
    /// repository. A real run also needs permission to delete it.
    pub async fn collect_repository(
        &self,
        permit: &Permit<can::ManageRepository>,
        CollectRepository { dry_run, retention }: CollectRepository,
    ) -> Result<Collected> {
        let id = Hold::existing(permit)?.clone();
        let keeping = Keeping::of(self.context.store.reader(), &id).await?;
        let mut keeping = keeping.ok_or_else(Error::unknown_repository)?;
        match (dry_run, retention) {
            (true, None) => {}
            (true, Some(trial)) => {
                trial.check()?;
                keeping.retention = Some(trial);
            }
            (false, None) => drop(permit.also::<can::DeleteRepository>(self.context.now())?),
            (false, Some(_)) => {
                return Err(Error::invalid(
                    "retention: is only for a dry run; save it first to apply it",
                ));
            }
        }
        let entry = Entry::allowed(permit, Action::RepositoryCollect);
        let mut collector = self.collector(entry, dry_run, self.context.settings.gc_grace).await?;
        collector
            .collect_repository(&Repository {
                id,
                name: permit.name.clone(),
                is_listed: Flag(true),
                keeping,
            })
            .await?;
        collector.finish(&format!("{}: ", permit.name)).await
    }

    async fn collector(
        &self,
        entry: Entry,
        dry_run: bool,
        grace: Duration,
    ) -> Result<Collector<'_>> {
        self.record_pulls().await?;
        let (now, collected) = (self.context.now(), Collected { dry_run, ..Collected::default() });
        let links_left = HashMap::new();
        Ok(Collector {
            registry: self,
            entry,
            now,
            grace_cutoff: now - grace,
            collected,
            links_left,
        })
    }
}

impl Collector<'_> {
    async fn collect_repository(&mut self, repository: &Repository) -> Result<()> {
        let mut plan = self.plan(repository).await?;
        if self.collected.dry_run {
            self.count_planned(repository, &plan);
        } else {
            self.remove_abandoned_placeholders(repository).await?;
            self.execute_plan(repository, std::mem::take(&mut plan)).await?;
        }
        self.unlink_unneeded(repository, &plan).await?;
        if self.collected.dry_run || repository.is_listed.0 {
            return Ok(());
        }
        let mut tx = self.registry.context.store.begin_bulk().await?;
        let cutoff = self.now - self.registry.context.settings.upload_lifetime;
        Hold::review_unlisted(&mut tx, &repository.name, &repository.id, cutoff).await?;
        tx.commit().await
    }

    async fn remove_abandoned_placeholders(
        &self,
        Repository { id, name, .. }: &Repository,
    ) -> Result<()> {
        let abandoned = sqlx::query_scalar(
            "SELECT digest FROM manifests WHERE repository_id = $1 AND length(content) = 0 AND touched_at <= $2",
        );
        let db = self.registry.context.store.bulk_reader();
        for digest in abandoned.bind(id).bind(self.grace_cutoff).fetch_all(db).await? {
            self.registry.remove_placeholder(name, id, &digest).await?;
        }
        Ok(())
    }

    async fn finish(self, detail_prefix: &str) -> Result<Collected> {
        let (context, entry) = (
            &self.registry.context,
            self.entry.detail(format!("{detail_prefix}{}", self.collected)),
        );
        match self.collected.dry_run {
            true => context.audit.record_batched(entry.with_action(Action::CollectPreview)),
            false => context.commit(context.store.begin_bulk().await?, entry).await?,
        }
        Ok(self.collected)
    }
}

impl Collected {
    fn list(&mut self, name: String) {
        if self.removed.len() < MAX_LISTED {
            self.removed.push(name);
        }
    }

    pub fn unlisted(&self) -> i64 {
        self.tags + self.manifests - self.removed.len() as i64
    }
}

impl fmt::Display for Collected {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let size = ByteSize(self.bytes.unsigned_abs()).display().si();
        let parts = [
            (self.tags, counted(self.tags, "tag")),
            (self.manifests, counted(self.manifests, "manifest")),
            (self.blobs, format!("{} of {size}", counted(self.blobs, "blob"))),
        ];
        let parts: Vec<_> =
            parts.into_iter().filter(|(count, _)| *count > 0).map(|(_, text)| text).collect();
        f.write_str(if self.dry_run { "would remove " } else { "removed " })?;
        match &parts[..] {
            [] => f.write_str("nothing"),
            [only] => f.write_str(only),
            [others @ .., last] => write!(f, "{} and {last}", others.join(", ")),
        }?;
        if !self.failures.is_empty() {
            write!(f, "; {} could not be deleted", counted(self.failures.len(), "file"))?;
        }
        if self.strays > 0 {
            write!(
                f,
                "; the store does not know {} (see purser gc --strays)",
                counted(self.strays, "file")
            )?;
        }
        Ok(())
    }
}
