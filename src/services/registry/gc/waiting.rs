//! Works out how much a collection would free if it were not for the grace period.

use std::time::Duration;

use super::Repository;
use crate::error::Result;
use crate::platform::audit::{Action, Entry};
use crate::policy::{Permit, can};
use crate::services::hold::keeping_columns;
use crate::services::registry::Registry;

const MAX_REPOSITORIES: usize = 100;

pub struct Waiting {
    pub bytes: i64,
    /// False if only the repositories that changed last were examined.
    pub is_complete: bool,
}

impl Registry {
    /// Compares two dry runs over the repositories that changed within the grace period.
    pub async fn waiting_out_grace(&self, permit: &Permit<can::ViewCrew>) -> Result<Waiting> {
        let grace = self.context.settings.gc_grace;
        let changed = sqlx::query_as(concat!(
            "SELECT r.id, r.name, r.is_listed,",
            keeping_columns!(),
            "FROM repository_totals t CROSS JOIN repositories r CROSS JOIN namespaces n
             WHERE t.changed_at > $1 AND r.id = t.repository_id AND n.name = r.namespace
             ORDER BY t.changed_at DESC LIMIT $2"
        ));
        let changed = changed.bind(self.context.now() - grace).bind(MAX_REPOSITORIES as i64 + 1);
        let changed: Vec<Repository> = changed.fetch_all(self.context.store.bulk_reader()).await?;
        let freed_with = async |grace| {
            let mut collector =
                self.collector(Entry::allowed(permit, Action::CollectPreview), true, grace).await?;
            for repository in changed.iter().take(MAX_REPOSITORIES) {
                collector.collect_repository(repository).await?;
            }
            Result::<_>::Ok(collector.collected.bytes)
        };
        let bytes = freed_with(Duration::ZERO).await? - freed_with(grace).await?;
        Ok(Waiting { bytes: bytes.max(0), is_complete: changed.len() <= MAX_REPOSITORIES })
    }
}
