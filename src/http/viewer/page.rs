//! The viewer page: an incident's summary, worded for a reader who is frightened and in a hurry.
//! The page states what is known and when it was reported. It never says that anyone is safe.

use std::time::Duration;

use askama::Template;

use crate::http::pages::humanize;
use crate::services::evidence::{Checkin, IncidentStatus, Stream, StreamStatus, Summary};
use crate::types::{MediaType, Timestamp};

/// After this long without data, the page shows an open incident as quiet. A recording device normally
/// sends data every few seconds.
const QUIET_AFTER: Duration = Duration::from_secs(120);

#[derive(Template)]
#[template(path = "viewer/incident.html")]
pub struct ViewerPage<'a> {
    token: &'a str,
    incident_id: &'a str,
    label: Option<&'a str>,
    state: State,
    started: Moment,
    /// When the device last sent a chunk or a check-in.
    heard: Moment,
    checkin: Option<(Moment, &'a Checkin)>,
    place: Option<Place>,
    recordings: Vec<Recording<'a>>,
    is_live: bool,
}

enum State {
    Active,
    Quiet,
    Closed(Moment),
}

struct Moment {
    at: Timestamp,
    elapsed: Duration,
}

struct Place {
    latitude: String,
    longitude: String,
    accuracy: Option<String>,
    seen: Moment,
}

struct Recording<'a> {
    stream: &'a Stream,
    kind: &'static str,
    progress: &'static str,
    size: String,
    can_download: bool,
}

impl<'a> ViewerPage<'a> {
    pub fn new(summary: &'a Summary, token: &'a str, is_live: bool) -> Self {
        let Summary { incident, streams, latest_checkin, latest_location, generated_at, .. } =
            summary;
        let moment = |at: Timestamp| Moment { at, elapsed: at.until(*generated_at) };
        let activity_times = streams
            .iter()
            .filter_map(|it| it.last_chunk_at)
            .chain(latest_checkin.iter().map(|it| it.created_at));
        let heard = moment(activity_times.max().unwrap_or(incident.created_at));
        let state = match incident.closed_at {
            Some(at) => State::Closed(moment(at)),
            None if heard.elapsed >= QUIET_AFTER => State::Quiet,
            None => State::Active,
        };
        let recording = |stream: &'a Stream| {
            let is_arriving = incident.status == IncidentStatus::Open
                && moment(stream.updated_at).elapsed < QUIET_AFTER;
            Recording::new(stream, is_arriving, is_live)
        };
        Self {
            token,
            incident_id: &incident.id,
            label: incident.client_label.as_deref().filter(|label| !label.is_empty()),
            state,
            started: moment(incident.created_at),
            heard,
            checkin: latest_checkin.as_ref().map(|checkin| (moment(checkin.created_at), checkin)),
            place: latest_location
                .as_ref()
                .and_then(|checkin| Place::of(checkin, moment(checkin.created_at))),
            recordings: streams.iter().map(recording).collect(),
            is_live,
        }
    }

    fn has_trail(&self) -> bool {
        self.recordings
            .iter()
            .any(|it| it.stream.media_type == MediaType::Location && it.stream.chunk_count > 0)
    }

    fn download_count(&self) -> usize {
        self.recordings.iter().filter(|recording| recording.can_download).count()
    }

    fn query(&self) -> &'static str {
        if self.is_live { "?partial=true" } else { "" }
    }
}

impl Moment {
    /// Returns the elapsed time, such as "4 minutes".
    fn span(&self) -> String {
        humanize::span(self.elapsed)
    }

    fn ago(&self) -> String {
        if self.elapsed.as_secs() < 5 {
            "just now".to_owned()
        } else {
            format!("{} ago", self.span())
        }
    }

    /// Returns the time in UTC. The page's script replaces it with the reader's local time.
    fn in_utc(&self) -> String {
        self.at.format("%-d %b %Y, %H:%M UTC")
    }
}

impl Place {
    fn of(checkin: &Checkin, seen: Moment) -> Option<Self> {
        let accuracy = checkin.accuracy_meters.map(|meters| match meters {
            ..1000.0 => format!("{}\u{a0}m", meters.ceil()),
            _ => format!("{:.1}\u{a0}km", meters / 1000.0),
        });
        let (latitude, longitude) = (checkin.latitude?, checkin.longitude?);
        Some(Self {
            latitude: format!("{latitude:.5}"),
            longitude: format!("{longitude:.5}"),
            accuracy,
            seen,
        })
    }
}

impl<'a> Recording<'a> {
    fn new(stream: &'a Stream, is_arriving: bool, is_live: bool) -> Self {
        let kind = match stream.media_type {
            MediaType::Audio => "Audio",
            MediaType::Video => "Video",
            MediaType::Location => "Location trail",
            MediaType::Metadata => "Attachment",
        };
        let progress = match stream.status {
            StreamStatus::Complete => "Finished",
            StreamStatus::Open if is_arriving => "Still arriving",
            StreamStatus::Open | StreamStatus::Failed => "Stopped before the end",
        };
        let size = humanize::size(stream.total_bytes);
        let can_download =
            stream.status == StreamStatus::Complete || is_live && stream.chunk_count > 0;
        Self { stream, kind, progress, size, can_download }
    }
}
