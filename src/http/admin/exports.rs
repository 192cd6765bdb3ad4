//! File exports of the audit log and the access review, used by the API and the dashboard.

use std::sync::Arc;

use crate::http::pipeline::Web;
use crate::http::pipeline::export::Export;
use crate::http::pipeline::reply::Reply;
use crate::platform::audit::{Action, Entry, Filter};
use crate::policy::{Permit, can};
use crate::services::reports::Review;

const AUDIT_COLUMNS: &str = "sequence at action outcome reason actor_id actor_name role \
                             credential_id resource_id grant_id detail count trust_score trust_parts";
const REVIEW_COLUMNS: &str = "kind id holder access label created_at last_used_at expires_at team";

pub fn audit(web: Web, permit: Permit<can::Audit>, filter: Filter, export: Export) -> Reply {
    web.audit().record_batched(Entry::allowed(&permit, Action::AuditExport));
    let shared = Arc::new((web, permit, filter));
    export.send("audit", AUDIT_COLUMNS, move |request| {
        let shared = shared.clone();
        async move {
            let (web, permit, filter) = &*shared;
            web.audit().list(permit, filter, &request).await
        }
    })
}

pub fn review(web: Web, permit: Permit<can::Audit>, review: Review, export: Export) -> Reply {
    let permit = Arc::new(permit);
    export.send("access-review", REVIEW_COLUMNS, move |request| {
        let (web, permit) = (web.clone(), permit.clone());
        async move { web.reports.review(&permit, review, &request).await }
    })
}
