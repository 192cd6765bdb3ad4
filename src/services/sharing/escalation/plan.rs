//! Defines and validates an escalation plan, which says when an incident escalates.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::types::{Invalid, text_enum};

const DEFAULT_GRACE_SECONDS: i64 = 300;
const MAX_SECONDS: i64 = 366 * 24 * 3600;

text_enum! {
    Trigger {
        OnStart = "on_start",
        MissedCheckin = "missed_checkin",
    }
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewPlan {
    pub trigger: Trigger,
    /// How often the owner must confirm, from 1 second to 366 days. Required for `missed_checkin`.
    pub interval_seconds: Option<i64>,
    /// How long after a missed confirmation the incident escalates, from 1 second to 366 days.
    /// Defaults to 300.
    pub grace_seconds: Option<i64>,
}

/// When an incident escalates. `interval_seconds` and `grace_seconds` are `null` for `on_start`.
#[derive(Clone, Copy, Serialize, ToSchema, sqlx_macros::FromRow)]
pub struct Plan {
    #[sqlx(rename = "trigger_kind")]
    pub trigger: Trigger,
    pub(super) interval_seconds: Option<i64>,
    pub(super) grace_seconds: Option<i64>,
}

impl TryFrom<NewPlan> for Plan {
    type Error = Invalid;

    fn try_from(
        NewPlan { trigger, interval_seconds, grace_seconds }: NewPlan,
    ) -> Result<Self, Invalid> {
        for (field, seconds) in
            [("interval_seconds", interval_seconds), ("grace_seconds", grace_seconds)]
        {
            if seconds.is_some_and(|it| !(1..=MAX_SECONDS).contains(&it)) {
                return Err(Invalid::new(format!("{field}: must be from one second to 366 days")));
            }
        }
        match (trigger, interval_seconds) {
            (Trigger::OnStart, _) => Ok(Self::IMMEDIATE),
            (Trigger::MissedCheckin, None) => {
                Err(Invalid::new("interval_seconds: missed_checkin needs it"))
            }
            (Trigger::MissedCheckin, Some(_)) => Ok(Self {
                trigger,
                interval_seconds,
                grace_seconds: grace_seconds.or(Some(DEFAULT_GRACE_SECONDS)),
            }),
        }
    }
}

impl Plan {
    pub(super) const IMMEDIATE: Self =
        Self { trigger: Trigger::OnStart, interval_seconds: None, grace_seconds: None };
    /// The plan that forms suggest, and that a new contact's Safety check gets.
    pub const SUGGESTED: Self = Self {
        trigger: Trigger::MissedCheckin,
        interval_seconds: Some(1800),
        grace_seconds: Some(DEFAULT_GRACE_SECONDS),
    };

    pub fn interval(&self) -> Duration {
        Duration::from_secs(self.interval_seconds.unwrap_or_default().unsigned_abs())
    }

    pub fn grace(&self) -> Duration {
        Duration::from_secs(self.grace_seconds.unwrap_or_default().unsigned_abs())
    }

    /// Returns the time from the owner's last confirmation until the escalation fires.
    pub(super) fn time_to_fire(&self) -> Duration {
        self.interval() + self.grace()
    }
}
