//! The declaration of a kind of job.

use std::marker::PhantomData;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::{Job, JobState};
use crate::error::{Error, Result};
use crate::types::{Timestamp, text_enum};

/// How long an alert is worth delivering.
pub const ALERT_LIFETIME: Duration = Duration::from_hours(3 * 24);
const FIRST_BACKOFF: Duration = Duration::from_secs(10);
const MAX_ATTEMPTS: i64 = 10;

text_enum! {
    /// Lanes keep slow work from delaying urgent work. For example, an unresponsive PDS cannot delay
    /// an emailed sign-in code. Each name is the lane's `chore` label in logs and metrics.
    Lane {
        Collection = "collect",
        Purge = "purge repositories",
        Mail = "send mail",
        Alerts = "send alerts",
        Webhook = "call the webhook",
        Pds = "publish records",
        General = "run jobs",
    }
}

#[derive(Clone, Copy)]
pub enum Retry {
    /// Doubles the delay after each failure, and gives up after about an hour and a half.
    Exponential,
    /// Retries after a tenth of the job's age, so the job runs soon after an outage ends. Gives up
    /// after [`ALERT_LIFETIME`].
    Urgent,
}

pub struct JobKind<Payload> {
    /// Stored in the database, so it must never change.
    pub name: &'static str,
    pub(super) lane: Lane,
    pub(super) retry: Retry,
    pub(super) concurrency: usize,
    payload: PhantomData<fn(Payload)>,
}

impl<Payload> JobKind<Payload> {
    /// Declares a kind of which each node runs one job at a time.
    pub const fn new(name: &'static str, lane: Lane, retry: Retry) -> Self {
        Self { name, lane, retry, concurrency: 1, payload: PhantomData }
    }

    /// Lets each node run up to `concurrency` jobs of this kind at once.
    pub const fn with_concurrency(self, concurrency: usize) -> Self {
        Self { concurrency, ..self }
    }
}

impl Retry {
    /// Returns the job's state after a failed attempt, and the delay before the next attempt.
    pub(super) fn after_failure(self, job: &Job, now: Timestamp) -> (JobState, Duration) {
        let (is_exhausted, delay) = match self {
            Self::Urgent => {
                let age = job.created_at.until(now);
                (
                    age >= ALERT_LIFETIME,
                    (age / 10).clamp(Duration::from_secs(2), Duration::from_mins(15)),
                )
            }
            Self::Exponential => {
                let doublings = job.attempts.clamp(1, MAX_ATTEMPTS) - 1;
                (job.attempts >= MAX_ATTEMPTS, FIRST_BACKOFF * (1 << doublings))
            }
        };
        (if is_exhausted { JobState::Dead } else { JobState::Pending }, delay)
    }
}

/// Encodes a payload for the `subject` column: an ID as its text, `()` or `None` as empty text, and a
/// struct as a JSON object.
pub(super) fn to_subject(payload: &impl Serialize) -> Result<String> {
    match serde_json::to_value(payload).map_err(Error::internal)? {
        Value::Null => Ok(String::new()),
        Value::String(id) if !id.is_empty() && !id.starts_with('{') => Ok(id),
        object @ Value::Object(_) => Ok(object.to_string()),
        _ => Err(Error::internal("a job's payload must be an ID, a struct or nothing")),
    }
}

pub(super) fn from_subject<Payload: DeserializeOwned>(subject: &str) -> Result<Payload> {
    let payload = match subject {
        "" => serde_json::from_value(Value::Null),
        object if object.starts_with('{') => serde_json::from_str(object),
        id => serde_json::from_value(id.into()),
    };
    payload.map_err(Error::internal)
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;
    use crate::types::IncidentId;

    #[test]
    fn a_payload_is_stored_as_its_id_or_as_empty_text_or_as_an_object() {
        let id = IncidentId::generate();
        assert_eq!(to_subject(&id).unwrap(), *id);
        assert_eq!(from_subject::<Option<IncidentId>>(&id).unwrap(), Some(id));
        assert_eq!(to_subject(&()).unwrap(), "");
        assert_eq!(from_subject::<Option<IncidentId>>("").unwrap(), None);
        let fields = BTreeMap::from([("attempt".to_owned(), 1)]);
        assert_eq!(from_subject::<BTreeMap<_, _>>(&to_subject(&fields).unwrap()).unwrap(), fields);
    }

    #[test]
    fn a_payload_that_would_not_read_back_is_refused() {
        assert!(to_subject(&7).is_err() && to_subject(&"").is_err() && to_subject(&"{}").is_err());
        assert!(from_subject::<IncidentId>("").is_err());
    }
}
