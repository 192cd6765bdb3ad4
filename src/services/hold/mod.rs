//! Manages who may use the registry, and loads the facts that the access policy decides on.
//!
//! # Terms
//!
//! - **Hold**: one Purser registry installation. On a public hold, anyone who is not barred may
//!   pull every repository that is not private.
//! - **Captain**: the account that owns the hold and manages the crew and the barred list. The
//!   first admin becomes the captain, and can transfer the role.
//! - **Crew**: the hold's members. A crew record gives its subject a role and permissions.
//! - **Barred list**: the hold's deny list. An entry, called a *bar*, overrides every crew record
//!   and grant. A bar does not affect the captain.
//! - **Subject**: who a crew record, bar or grant applies to: an account, a DID (an ATProto
//!   identity) or, except for a grant, a handle pattern such as `*.example.com`.
//! - **Namespace**: the first segment of a repository name, such as `alice` in `alice/app`. A
//!   namespace is owned by one account, shared by the crew, or has no owner. Storage quotas apply
//!   per namespace.
//! - **Grant**: permission for one account or DID to pull, push or delete in one repository, or in
//!   every repository under a prefix.
//! - **Standing**: everything in the hold that affects one person's access: whether they are the
//!   captain, their crew records, bars, grants and handle, and whether the hold is public.
//! - **[`Keeping`]**: a repository's immutable tag patterns and retention rules.
//!
//! The methods that change crew records, bars or hold settings also *publish* the change: they
//! update the hold's public ATProto repository, [`HoldRepo`], in the same transaction.

mod barred;
mod bootstrap;
mod catalog;
mod crew;
mod facts;
mod grants;
mod quotas;
mod records;
mod repositories;
mod repository_deletion;
mod retention;
mod settings;
mod standing;
mod subject;
mod subscribers;

use std::sync::Arc;

pub use self::barred::{BarredRecord, NewBar};
pub use self::bootstrap::FirstLogin;
pub use self::catalog::Selection;
pub use self::crew::{CrewRecord, NewCrew};
use self::facts::RepositoryLookup;
pub use self::grants::{GrantRecord, NewGrant};
pub use self::quotas::{NamespaceUsage, Quota, QuotaChange, over_quota};
pub use self::records::{Committed, DeleteRecord, PutRecord};
pub use self::repositories::{NewRepository, RepositoryChange, RepositoryRecord};
pub use self::repository_deletion::RepositoryDeleted;
pub use self::retention::{Keeping, Retention, Span};
pub use self::settings::{HoldChange, HoldSettings};
pub use self::standing::Person;
pub use self::subject::Subject;
use crate::platform::context::Context;

use crate::platform::store::Cache;
use crate::policy::Standing;
use crate::services::hold_repo::HoldRepo;
use crate::services::identity::Identity;
use crate::types::{RepositoryId, RepositoryName};

const CACHE_SIZE: u64 = 8 << 20;

/// Emitted when a change affects who may pull a repository, including the repository's deletion.
pub struct PullAccessChanged {
    /// `None` if the change affects every repository.
    pub repository_id: Option<RepositoryId>,
}

pub struct Hold {
    context: Arc<Context>,
    identity: Arc<Identity>,
    hold_repo: Arc<HoldRepo>,

    standings: Cache<Person, Arc<Standing>>,
    /// Whether any crew record or bar has a domain pattern, such as `*.example.com`.
    has_patterns: Cache<(), bool>,
    repository_lookups: Cache<RepositoryName, RepositoryLookup>,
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

            has_patterns: context.store.cache(1 << 20, |_| 0),
            standings: context.store.cache(CACHE_SIZE, |standing| standing.grants.len() * 400),
            repository_lookups: context.store.cache(CACHE_SIZE, |_| 0),
            quotas: context.store.cache(CACHE_SIZE, |_| 0),
            context,
            identity,
        })
    }
}
