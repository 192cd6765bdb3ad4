//! Reports the server's daily statistics for the last 30 days, and its latest changes.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use serde::Serialize;
use utoipa::ToSchema;

use super::Reports;
use crate::error::Result;
use crate::platform::audit::{Action, Filter, Outcome, Recorded};
use crate::platform::disk_reserve::DiskReserve;
use crate::platform::health::Problem;
use crate::policy::{Permit, can};
use crate::types::{Cursor, ImageReference, PageRequest, Timestamp, text_enum};

const DAYS: i64 = 30;
const RECENT_ENTRIES: usize = 8;
/// For each action. One push can make many entries that are not listed.
const ENTRIES_EXAMINED: usize = 64;
const NOTABLE_ACTIONS: [Action; 8] = [
    Action::ManifestPush,
    Action::ManifestDelete,
    Action::RepositoryDelete,
    Action::AccountCreate,
    Action::AccountInvite,
    Action::CrewAdd,
    Action::MemberSet,
    Action::GrantAdd,
];

text_enum! {
    Measure {
        Pulls = "pulls",
        Pushes = "pushes",
        SignIns = "sign_ins",
        Denials = "denials",
        Accounts = "accounts",
        Crew = "crew",
        Repositories = "repositories",
        ImageBytes = "image_bytes",
        Incidents = "incidents",
        OpenIncidents = "open_incidents",
        /// Incidents without an owner that no operator has reviewed yet.
        UnownedIncidents = "unowned_incidents",
        EvidenceBytes = "evidence_bytes",
    }
}

impl Measure {
    /// Whether the measure counts events during a day, as opposed to a total at the end of the day.
    pub fn is_activity(self) -> bool {
        matches!(self, Self::Pulls | Self::Pushes | Self::SignIns | Self::Denials)
    }
}

#[derive(Serialize, ToSchema)]
pub struct Overview {
    /// The start of the first day, in UTC.
    pub since: Timestamp,
    /// For each measure, one value per day. The last value is today's.
    #[schema(value_type = BTreeMap<String, Vec<i64>>)]
    days: BTreeMap<Measure, Vec<i64>>,
    /// When the stored totals, such as accounts and bytes, were last counted.
    pub counted_at: Timestamp,
    pub dead_jobs: i64,
    /// The problems that this node has now.
    pub problems: Vec<Problem>,
    /// The bytes that are free on this node's disk for blobs, or for spooled uploads if a bucket has the blobs.
    pub free_bytes: Option<u64>,
}

impl Overview {
    pub fn series(&self, measure: Measure) -> &[i64] {
        self.days.get(&measure).map_or(&[], Vec::as_slice)
    }

    pub fn today(&self, measure: Measure) -> i64 {
        self.series(measure).last().copied().unwrap_or_default()
    }
}

impl Reports {
    pub async fn overview(&self, _: &Permit<can::ViewOverview>) -> Result<Overview> {
        self.catch_up().await?;
        self.count_if_small().await?;
        let (db, today) = (self.context.store.reader(), self.context.now().day());
        let (first, counted_at) = (today - DAYS + 1, self.counted_at().await?);
        let rows = sqlx::query_as("SELECT day, measure, amount FROM daily_figures WHERE day >= $1");
        let rows: Vec<(i64, String, i64)> = rows.bind(first).fetch_all(db).await?;
        let amounts: BTreeMap<_, _> =
            rows.iter().map(|(day, name, n)| ((*day, &**name), *n)).collect();

        let series = |&measure: &Measure| {
            let mut previous = 0;
            let value_on = |day| {
                // A day without a row means that the server was off, so stored totals carry over
                // from the previous day.
                let fallback = if measure.is_activity() { 0 } else { previous };
                previous = amounts.get(&(day, measure.name())).copied().unwrap_or(fallback);
                previous
            };
            (measure, (first..=today).map(value_on).collect())
        };
        let dead_jobs = sqlx::query_scalar("SELECT count(*) FROM jobs WHERE state = 'dead'");
        Ok(Overview {
            since: Timestamp::start_of_day(first),
            days: Measure::ALL.iter().map(series).collect(),
            counted_at,
            dead_jobs: dead_jobs.fetch_one(db).await?,
            problems: self.context.health.problems(),
            free_bytes: self.free_bytes().await,
        })
    }

    /// Returns the latest changes to images and access, newest first.
    pub async fn recent_activity(&self, permit: &Permit<can::Audit>) -> Result<Vec<Recorded>> {
        let (request, mut entries) =
            (PageRequest { limit: ENTRIES_EXAMINED, cursor: Cursor::default() }, Vec::new());
        for action in NOTABLE_ACTIONS {
            let filter = Filter {
                action: Some(action),
                outcome: Some(Outcome::Allowed),
                ..Filter::default()
            };
            entries.extend(self.context.audit.list(permit, &filter, &request).await?.items);
        }
        entries.retain(|it| !is_part_of_a_push(it));
        entries.sort_by_key(|it| Reverse((it.at, it.id)));
        entries.truncate(RECENT_ENTRIES);
        Ok(entries)
    }

    async fn free_bytes(&self) -> Option<u64> {
        let disk =
            DiskReserve::new(self.context.settings.blobs_dir(), self.context.settings.min_free);
        Some(tokio::task::spawn_blocking(move || disk.space()).await.ok()?.ok()??.free)
    }
}

/// Whether the entry is for a platform or an attachment, which have no tag of their own.
fn is_part_of_a_push(entry: &Recorded) -> bool {
    let image = entry.detail.as_deref().and_then(|it| it.parse::<ImageReference>().ok());
    entry.action == Action::ManifestPush.name()
        && image.is_some_and(|it| it.tag.is_none_or(|tag| tag.attached_to().is_some()))
}
