//! The evidence store: incidents and the end-to-end encrypted recordings in them.
//!
//! - An *incident* is one event that an account (its *owner*) records.
//! - A *stream* is one recording within an incident.
//! - A *chunk* is a numbered piece of a stream. The client encrypts each chunk, and the server
//!   treats its bytes as opaque.
//! - A *check-in* is an unencrypted report of a device's battery, network and location.
//! - A *bundle* is a ZIP download of a stream or of a whole incident.
//! - A *capture device* is a client, such as a phone, that records with a restricted token.

mod bundle;
mod checkins;
mod chunks;
mod deletion;
mod incidents;
mod quotas;
mod reading;
mod staging;
mod streams;
mod summary;
mod unowned;

use std::sync::Arc;

pub use self::bundle::Download;
pub use self::checkins::{Checkin, Latest, NewCheckin};
pub use self::chunks::{Chunk, ChunkFacts, Reconciliation};
pub use self::deletion::{DELETE_INCIDENT, Deletion, DeletionRequest, IncidentPurged};
pub use self::incidents::{Incident, IncidentChange, IncidentStatus, NewIncident};
pub use self::quotas::Metadata;
pub use self::reading::Playlist;
use self::staging::StagedBytes;
pub use self::staging::StagedChunk;
pub use self::streams::{NewStream, Stream, StreamStatus};
pub use self::summary::Summary;
pub use self::unowned::{Disposition, IncidentCounts, Reassignment};
use crate::platform::context::Context;
use crate::platform::jobs::Jobs;

pub struct Evidence {
    context: Arc<Context>,
    jobs: Jobs,
    staged_bytes: Arc<StagedBytes>,
}

impl Evidence {
    pub fn new(context: Arc<Context>) -> Arc<Self> {
        let staged_bytes = Arc::new(StagedBytes::new(context.settings.max_staged_size));
        Arc::new(Self { jobs: Jobs::new(context.clone()), context, staged_bytes })
    }
}
