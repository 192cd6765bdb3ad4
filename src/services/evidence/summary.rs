//! Builds the incident summary that a viewer link shows. The cost of building a summary does not
//! depend on how much was recorded.

use std::collections::BTreeMap;

use serde::Serialize;
use utoipa::ToSchema;

use super::{Checkin, Evidence, IncidentStatus, Latest, Stream, StreamStatus};
use crate::error::Result;
use crate::policy::{Permit, can};
use crate::types::{Flag, IncidentId, Label, MediaType, Timestamp};

const WARNING: &str = "If someone may be in danger, call your local emergency number now. \
                       This server has not contacted emergency services.";

#[derive(Serialize, ToSchema)]
pub struct Summary {
    pub incident: Outline,
    pub latest_checkin: Option<Checkin>,
    /// The check-in with the most recently observed location.
    pub latest_location: Option<Checkin>,
    pub streams: Vec<Stream>,
    completed_streams: Vec<Stream>,
    #[schema(value_type = BTreeMap<String, i64>)]
    chunk_count_by_media_type: BTreeMap<MediaType, i64>,
    warning: &'static str,
    pub generated_at: Timestamp,
}

#[derive(Serialize, ToSchema)]
#[schema(as = IncidentOutline)]
pub struct Outline {
    pub id: IncidentId,
    pub status: IncidentStatus,
    pub client_label: Option<Label>,
    pub practice: Flag,
    pub started_at: Timestamp,
    pub created_at: Timestamp,
    updated_at: Timestamp,
    pub closed_at: Option<Timestamp>,
}

impl Evidence {
    pub async fn summary(
        &self,
        metadata: &Permit<can::ReadMetadata>,
        checkins: &Permit<can::ReadCheckins>,
    ) -> Result<Summary> {
        let super::Incident {
            id,
            status,
            client_label,
            practice,
            started_at,
            created_at,
            updated_at,
            closed_at,
            ..
        } = self.incident(metadata).await?;
        let Latest { checkin: latest_checkin, location: latest_location } =
            self.latest_checkins(checkins).await?;
        let streams = self.streams(metadata).await?;
        let mut chunk_count_by_media_type = BTreeMap::new();
        for stream in &streams {
            *chunk_count_by_media_type.entry(stream.media_type).or_default() += stream.chunk_count;
        }
        Ok(Summary {
            incident: Outline {
                id,
                status,
                client_label,
                practice,
                started_at,
                created_at,
                updated_at,
                closed_at,
            },
            latest_checkin,
            latest_location,
            completed_streams: streams
                .iter()
                .filter(|it| it.status == StreamStatus::Complete)
                .cloned()
                .collect(),
            streams,
            chunk_count_by_media_type,
            warning: WARNING,
            generated_at: self.context.now(),
        })
    }
}
