//! The problems that an operator must know about. Each appears in the log when it starts and ends, and
//! in the metrics and on the dashboard while it lasts.

use std::collections::BTreeMap;
use std::sync::{Mutex, MutexGuard, PoisonError};

use prometheus::IntGaugeVec;
use serde::Serialize;
use utoipa::ToSchema;

use crate::types::text_enum;

text_enum! {
    ProblemKind {
        KeyMissing = "key_missing",
        DiskLow = "disk_low",
        ClockJumped = "clock_jumped",
        CertificateExpiring = "certificate_expiring",
        ReloadFailed = "reload_failed",
        AmbiguousSetting = "ambiguous_setting",
        BlobsDamaged = "blobs_damaged",
        FileLimitLow = "file_limit_low",
        TimersPaused = "timers_paused",
    }
}

#[derive(Serialize, ToSchema)]
pub struct Problem {
    pub kind: ProblemKind,
    pub message: String,
}

pub struct Health {
    problems: Mutex<BTreeMap<ProblemKind, String>>,
    gauge: IntGaugeVec,
}

impl Health {
    pub fn new(gauge: IntGaugeVec) -> Self {
        for kind in ProblemKind::ALL {
            gauge.with_label_values(&[kind.name()]).set(0);
        }
        Self { problems: Mutex::default(), gauge }
    }

    /// Reports a check's result: a sentence for each finding, or nothing if all is well.
    pub fn report(&self, kind: ProblemKind, findings: impl IntoIterator<Item = String>) {
        let message = findings.into_iter().collect::<Vec<_>>().join(" ");
        let (mut problems, problem) = (self.lock(), kind.name());
        self.gauge.with_label_values(&[problem]).set((!message.is_empty()).into());
        if message.is_empty() {
            if problems.remove(&kind).is_some() {
                tracing::info!(problem, "a problem has ended");
            }
        } else if problems.get(&kind) != Some(&message) {
            tracing::error!(problem, "{message}");
            problems.insert(kind, message);
        }
    }

    pub fn problems(&self) -> Vec<Problem> {
        self.lock()
            .iter()
            .map(|(&kind, message)| Problem { kind, message: message.clone() })
            .collect()
    }

    fn lock(&self) -> MutexGuard<'_, BTreeMap<ProblemKind, String>> {
        self.problems.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
