//! Break-glass: emergency access to an incident whose owner has opted in.
//!
//! The owner opts in by wrapping the incident's media key for the operator's *escrow key*, whose
//! private half is never on the server. Two admins can then obtain a *release* (a bundle with that
//! wrapped key), unless the owner *vetoes* the request in time.

mod escrow;
mod releases;
mod veto;

use serde::Serialize;
use utoipa::ToSchema;

pub use self::escrow::{Escrow, NewEscrow};
pub use self::releases::NewRelease;
use super::Sharing;
use crate::error::{Error, Result};
use crate::platform::config::BreakGlassSettings;
use crate::policy::ReleaseState;
use crate::types::{IncidentId, ReasonCode, ReleaseId, Timestamp, Username};

#[derive(Serialize, ToSchema, sqlx_macros::FromRow)]
#[schema(as = ReleaseRequest)]
pub struct Release {
    pub request_id: ReleaseId,
    pub incident_id: IncidentId,
    pub reason_code: ReasonCode,
    pub state: ReleaseState,
    /// The admin who made the request. `null` if that account has been deleted.
    pub requested_by: Option<Username>,
    pub approved_by: Option<Username>,
    /// When the waiting period ends. `null` until the owner has been emailed about the request.
    pub opens_at: Option<Timestamp>,
    pub expires_at: Timestamp,
    pub created_at: Timestamp,
}

/// Selects release requests, with each request's state computed for the time `$1`.
macro_rules! select_releases {
    ($rest:literal) => {
        concat!(
            "SELECT r.id AS request_id, incident_id, reason_code, opens_at, expires_at, r.created_at,
                 CASE WHEN r.state = 'open' AND expires_at <= $1 THEN 'expired' ELSE r.state END AS state,
                 (SELECT username FROM accounts WHERE id = r.requested_by) AS requested_by,
                 (SELECT username FROM accounts WHERE id = r.approved_by) AS approved_by
             FROM release_requests r ",
            $rest
        )
    };
}

use select_releases;

impl Sharing {
    pub fn break_glass(&self) -> Result<&BreakGlassSettings> {
        self.context.settings.break_glass.as_ref().ok_or_else(|| Error::not_found("route"))
    }
}
