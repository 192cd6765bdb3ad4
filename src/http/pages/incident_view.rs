//! An incident as its owner, a contact and a link's holder all see it, worded for a reader who is
//! frightened and in a hurry. It states what is known and when. It never says that anyone is safe.

use std::time::Duration;

use super::humanize;
use crate::error::Result;
use crate::http::pipeline::Web;
use crate::policy::{Permit, can};
use crate::services::evidence::{Checkin, Incident, IncidentStatus, Latest, Stream, StreamStatus};
use crate::services::sharing::{Escalation, EscalationState, Trigger};
use crate::types::{MediaType, Timestamp};

/// After this long without data, an open incident counts as quiet, and its streams as interrupted. A
/// recording device normally sends data every few seconds.
const QUIET_AFTER: Duration = Duration::from_secs(120);

pub struct IncidentView {
    pub incident: Incident,
    /// `None` if the reader may not see check-ins.
    pub latest: Option<Latest>,
    pub recordings: Vec<Recording>,
    /// Whether the reader can download recordings, now or as they arrive.
    pub can_export: bool,
    pub now: Timestamp,
}

pub struct Recording {
    pub stream: Stream,
    pub can_read: bool,
}

/// The most important thing to say about an incident, and what else bears on it.
pub struct Status {
    /// A CSS class.
    pub tone: &'static str,
    pub badge: &'static str,
    pub headline: String,
    pub details: Vec<String>,
}

pub struct Place {
    pub latitude: String,
    pub longitude: String,
    pub accuracy: Option<String>,
    pub observed_at: Timestamp,
}

impl IncidentView {
    pub async fn load(web: &Web, permit: &Permit<can::ReadMetadata>) -> Result<Self> {
        let now = web.now();
        let latest = match permit.also(now) {
            Ok(checkins) => Some(web.evidence.latest_checkins(&checkins).await?),
            Err(_) => None,
        };
        let (finished, unfinished) =
            (permit.also::<can::ReadCiphertext>(now), permit.also::<can::ReadUnfinished>(now));
        let recording = |stream: Stream| {
            let is_allowed = match stream.status {
                StreamStatus::Complete => {
                    finished.as_ref().is_ok_and(|it| it.reaches(&stream.id, now))
                }
                _ => unfinished.as_ref().is_ok_and(|it| it.reaches(&stream.id, now)),
            };
            Recording { can_read: is_allowed && stream.chunk_count > 0, stream }
        };
        let recordings: Vec<_> =
            web.evidence.streams(permit).await?.into_iter().map(recording).collect();
        let incident = web.evidence.incident(permit).await?;
        let can_export = recordings.iter().any(|it| it.can_read)
            || unfinished.is_ok() && incident.status == IncidentStatus::Open;
        Ok(Self { incident, latest, recordings, can_export, now })
    }

    /// Describes the incident to someone other than its owner, who is called `name`.
    pub fn status(&self, name: &str, escalation: Option<&Escalation>) -> Status {
        let status = |tone, badge, headline| Status { tone, badge, headline, details: Vec::new() };
        let activity = self.activity();
        let Some(escalation) = escalation.filter(|_| !self.incident.practice.0) else {
            return match self.incident.practice.0 {
                true => Status {
                    details: vec!["This is not an emergency, and no help is needed.".into()],
                    ..status("active", "Practice", format!("{name} is testing their alerts"))
                },
                false => activity,
            };
        };
        let due_at = escalation.last_due_at();
        let timer = match escalation.state {
            EscalationState::Fired if escalation.plan.trigger == Trigger::OnStart => {
                let at =
                    escalation.requested_at(self.incident.started_at, self.incident.created_at);
                status("alarm", "Alert", format!("{name} raised an alert {}", self.ago(&at)))
            }
            EscalationState::Fired => {
                status("alarm", "Alert", format!("{name} missed a check-in {}", self.ago(&due_at)))
            }
            EscalationState::Grace => status(
                "quiet",
                "Overdue",
                format!("{name} was due to check in {}", self.ago(&due_at)),
            ),
            EscalationState::Armed => {
                let left = humanize::span(self.now.until(due_at));
                status(
                    "active",
                    "Timer running",
                    format!("{name} is due to check in within {left}"),
                )
            }
            EscalationState::Cancelled => {
                status("", "Timer stopped", format!("{name} stopped their check-in timer"))
            }
        };
        match escalation.state {
            _ if self.incident.is_timer_only() => Status {
                details: vec!["They started a timer only, so there is no recording.".into()],
                ..timer
            },
            EscalationState::Fired | EscalationState::Grace => timer.followed_by(activity),
            EscalationState::Armed | EscalationState::Cancelled => activity.followed_by(timer),
        }
    }

    fn activity(&self) -> Status {
        let chunk_times = self.recordings.iter().filter_map(|it| it.stream.last_chunk_at);
        let heard_at = chunk_times
            .chain(self.report().map(|it| it.created_at))
            .max()
            .unwrap_or(self.incident.created_at);
        let silence = heard_at.until(self.now);
        let (tone, badge, headline, detail) = match self.incident.closed_at {
            Some(at) => (
                "",
                "Stopped",
                format!("The recording was stopped {}", self.ago(&at)),
                Some(
                    "Nothing more will arrive. That alone does not tell you that the person is safe.",
                ),
            ),
            None if silence >= QUIET_AFTER => (
                "quiet",
                "Ongoing, but quiet",
                format!("Nothing new for {}", humanize::span(silence)),
                Some("The device may be off, out of signal, or no longer recording."),
            ),
            None => ("active", "Ongoing", format!("Last heard from {}", self.ago(&heard_at)), None),
        };
        Status { tone, badge, headline, details: detail.map(str::to_owned).into_iter().collect() }
    }

    pub fn ago(&self, time: &Timestamp) -> String {
        match time.until(self.now) {
            elapsed if elapsed.as_secs() < 5 => "just now".to_owned(),
            elapsed => format!("{} ago", humanize::span(elapsed)),
        }
    }

    pub fn report(&self) -> Option<&Checkin> {
        self.latest.as_ref()?.checkin.as_ref()
    }

    pub fn place(&self) -> Option<Place> {
        let checkin = self.latest.as_ref()?.location.as_ref()?;
        let accuracy = checkin.accuracy_meters.map(|meters| match meters {
            ..1000.0 => format!("{}\u{a0}m", meters.ceil()),
            _ => format!("{:.1}\u{a0}km", meters / 1000.0),
        });
        let (latitude, longitude) = (checkin.latitude?, checkin.longitude?);
        Some(Place {
            latitude: format!("{latitude:.5}"),
            longitude: format!("{longitude:.5}"),
            accuracy,
            observed_at: checkin.observed_at,
        })
    }

    /// Returns the encrypted location stream that most recently received a position.
    pub fn trail(&self) -> Option<&Recording> {
        let trails = self
            .recordings
            .iter()
            .filter(|it| it.stream.media_type == MediaType::Location && it.stream.chunk_count > 0);
        trails.max_by_key(|it| it.stream.last_chunk_at)
    }

    pub fn readable_count(&self) -> usize {
        self.recordings.iter().filter(|it| it.can_read).count()
    }

    pub fn progress(&self, stream: &Stream) -> &'static str {
        // A device that stands still sends no positions, so any stream's activity counts.
        let is_arriving = self.incident.status == IncidentStatus::Open
            && self.recordings.iter().any(|it| {
                (it.stream.id == stream.id || stream.media_type == MediaType::Location)
                    && it.stream.updated_at.until(self.now) < QUIET_AFTER
            });
        match stream.status {
            StreamStatus::Complete => "Finished",
            StreamStatus::Open if is_arriving => "Still arriving",
            StreamStatus::Open | StreamStatus::Failed => "Interrupted",
        }
    }
}

impl Status {
    fn followed_by(mut self, other: Self) -> Self {
        self.details.push(format!("{}.", other.headline));
        self.details.extend(other.details);
        self
    }
}

impl Recording {
    pub fn kind(&self) -> &'static str {
        match self.stream.media_type {
            MediaType::Audio => "Audio",
            MediaType::Video => "Video",
            MediaType::Location => "Location trail",
            MediaType::Metadata => "Attachment",
        }
    }

    pub fn is_playable(&self) -> bool {
        matches!(self.stream.media_type, MediaType::Audio | MediaType::Video)
    }
}
