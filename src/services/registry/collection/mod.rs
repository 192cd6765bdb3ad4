//! Removes what retention lets go, and frees the bytes that nothing needs, beside any other work.
//!
//! It looks without a lock, and deletes in short transactions that check each thing again. It
//! works from the top down (tags, manifests, a repository's links, bytes), so that it can be
//! stopped or repeated anywhere.

mod bytes;
mod plan;
mod retention;

use std::collections::{BTreeMap, HashMap};
use std::fmt;
use std::time::Duration;

use bytesize::ByteSize;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::Registry;
use crate::error::{Error, Result};
use crate::platform::audit::{Action, Entry};
use crate::policy::{Permit, can};
use crate::services::hold::{Hold, Keeping, Retention, Span};
use crate::types::{Digest, RepositoryId, RepositoryName, Timestamp, counted};

/// How many things are read at a time, and deleted in one transaction.
const BATCH: usize = 100;
const MAX_LISTED: usize = 1000;

#[derive(Default, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Collect {
    /// Tell what would go, and remove nothing.
    pub dry_run: bool,
    /// In place of `registry.gc_grace`.
    pub grace: Option<Span>,
    /// Also delete the files that the store does not know. Be sure that it is the right store.
    pub strays: bool,
}

#[derive(Default, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct CollectRepository {
    /// Tell what would go, and remove nothing.
    pub dry_run: bool,
    /// For a dry run: rules to try in place of the repository's own.
    pub retention: Option<Retention>,
}

#[derive(Default, Serialize, ToSchema)]
pub struct Collected {
    pub dry_run: bool,
    pub tags: i64,
    pub manifests: i64,
    /// Those that leave the disk, since no repository has them any more.
    pub blobs: i64,
    pub bytes: i64,
    /// Files that the store does not know, and that were left.
    pub strays: i64,
    /// The blobs that could not be deleted, with why not.
    #[schema(value_type = BTreeMap<String, String>)]
    pub failures: BTreeMap<Digest, String>,
    /// The first thousand of the tags and manifests, as `name:tag` or `name@digest`.
    pub removed: Vec<String>,
}

#[derive(sqlx::FromRow)]
struct Repository {
    id: RepositoryId,
    name: RepositoryName,
    #[sqlx(flatten)]
    keeping: Keeping,
}

struct Collector<'a> {
    registry: &'a Registry,
    /// Who is collecting, for the audit log.
    entry: Entry,
    now: Timestamp,
    spared_since: Timestamp,
    collected: Collected,
    /// In a dry run: for each blob that would lose a link, how many it would have left.
    links_left: HashMap<Digest, i64>,
}

impl Registry {
    pub async fn collect(&self, permit: &Permit<can::Collect>, ask: Collect) -> Result<Collected> {
        let grace = ask.grace.map_or(self.context.settings.gc_grace, |span| span.duration);
        let mut collector =
            self.collector(Entry::allowed(permit, Action::Collect), ask.dry_run, grace).await?;
        let mut after = String::new();
        loop {
            let repositories: Vec<Repository> = sqlx::query_as(
                "SELECT id, name, immutable_tags, retention FROM repositories
                 WHERE name > $1 ORDER BY name LIMIT $2",
            )
            .bind(&after)
            .bind(BATCH as i64)
            .fetch_all(self.context.store.reader())
            .await?;
            let Some(last) = repositories.last() else { break };
            after = last.name.to_string();
            for repository in &repositories {
                collector.tidy(repository).await?;
            }
        }
        collector.free_unlinked().await?;
        collector.find_strays(ask.strays).await?;
        if !ask.dry_run {
            self.remove_abandoned_uploads().await?;
        }
        collector.finish("").await
    }

    /// Anyone who manages a repository may look. Removing takes the right to delete as well.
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
        collector.tidy(&Repository { id, name: permit.name.clone(), keeping }).await?;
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
            spared_since: now - grace,
            collected,
            links_left,
        })
    }
}

impl Collector<'_> {
    async fn tidy(&mut self, repository: &Repository) -> Result<()> {
        let mut plan = self.plan(repository).await?;
        if self.collected.dry_run {
            self.imagine(repository, &plan);
        } else {
            self.carry_out(repository, std::mem::take(&mut plan)).await?;
        }
        self.unlink_unneeded(repository, &plan).await
    }

    async fn finish(self, about: &str) -> Result<Collected> {
        let (context, entry) =
            (&self.registry.context, self.entry.detail(format!("{about}{}", self.collected)));
        match self.collected.dry_run {
            true => context.audit.record_batched(entry.doing(Action::CollectPreview)),
            false => context.commit(context.store.begin().await?, entry).await?,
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
