//! The hold: its captain, its crew, and who may reach which repository.

mod barred;
mod catalog;
mod crew;
mod facts;
mod founding;
mod grants;
mod keeping;
mod quotas;
mod records;
mod repositories;
mod settings;
mod standing;
mod subject;

use std::sync::Arc;

pub use self::barred::{BarredRecord, NewBar};
pub use self::catalog::Selection;
pub use self::crew::{CrewRecord, NewCrew};
use self::facts::Place;
pub use self::founding::FirstLogin;
pub use self::grants::{GrantRecord, NewGrant};
pub use self::keeping::{Keeping, Retention, Span};
pub use self::quotas::{NamespaceUsage, Quota, QuotaChange, over_quota};
pub use self::records::{Committed, DeleteRecord, PutRecord};
pub use self::repositories::{NewRepository, RepositoryChange, RepositoryRecord};
pub use self::settings::{HoldChange, HoldSettings};
pub use self::standing::Person;
pub use self::subject::Subject;
use crate::platform::context::Context;
use crate::platform::jobs::Jobs;
use crate::platform::store::Cache;
use crate::policy::Standing;
use crate::services::hold_repo::HoldRepo;
use crate::services::identity::Identity;
use crate::types::RepositoryName;

const CACHE_SIZE: u64 = 8 << 20;

pub struct Hold {
    context: Arc<Context>,
    identity: Arc<Identity>,
    hold_repo: Arc<HoldRepo>,
    jobs: Jobs,
    standings: Cache<Person, Arc<Standing>>,
    /// Whether any record names a domain.
    has_patterns: Cache<(), bool>,
    places: Cache<RepositoryName, Place>,
    quotas: Cache<String, Option<i64>>,
}

impl Hold {
    pub fn new(
        context: Arc<Context>,
        identity: Arc<Identity>,
        hold_repo: Arc<HoldRepo>,
    ) -> Arc<Self> {
        Arc::new(Self {
            hold_repo,
            jobs: Jobs::new(context.clone()),
            has_patterns: context.store.cache(1 << 20, |_| 0),
            standings: context.store.cache(CACHE_SIZE, |standing| standing.grants.len() * 400),
            places: context.store.cache(CACHE_SIZE, |_| 0),
            quotas: context.store.cache(CACHE_SIZE, |_| 0),
            context,
            identity,
        })
    }
}
