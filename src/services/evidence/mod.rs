//! Incidents, and the encrypted chunks that are recorded into them. Chunks are opaque here.

mod bundle;
mod checkins;
mod chunks;
mod deletion;
mod incidents;
mod intake;
mod reading;
mod streams;
mod summary;
mod unowned;

use std::sync::Arc;

pub use self::bundle::Download;
pub use self::checkins::{Checkin, Latest, NewCheckin};
pub use self::chunks::{Chunk, ChunkFacts, Reconciliation};
pub use self::deletion::{Deletion, DeletionRequest};
pub use self::incidents::{Incident, IncidentStatus, NewIncident};
use self::intake::StagedBytes;
pub use self::intake::StagedChunk;
pub use self::reading::Playlist;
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
