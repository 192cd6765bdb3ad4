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
//!   namespace is owned by one account or team, shared by the crew, or has no owner. It has a storage
//!   quota, and settings that its repositories inherit.
//! - **Team**: a group of accounts that owns the namespace of its name. Each *member* has a role, and
//!   needs no crew record.
//! - **Grant**: permission for one account, DID or team to pull, push or delete in one repository, in
//!   every repository under a prefix, or in every repository.
//! - **Standing**: everything in the hold that affects one person's access: whether they are the
//!   captain, their crew records, teams, bars, grants and handle, and whether the hold is public.
//! - **[`Keeping`]**: a repository's immutable tag patterns and retention rules.
//!
//! The methods that change crew records, bars or hold settings also *publish* the change: they
//! update the hold's public ATProto repository, [`HoldRepo`], in the same transaction. Teams are
//! never published.
//!
//! A method named `write_…` or `delete_…_row` makes one audited change in the caller's transaction, so
//! that the access file can make many changes at once.

mod barred;
mod bootstrap;
mod candidate;
mod catalog;
mod crew;
mod facts;
mod grants;
mod namespaces;
mod quotas;
mod records;
mod repositories;
mod repository_deletion;
mod repository_settings;
mod retention;
mod search;
mod settings;
mod signing;
mod standing;
mod subject;
mod subscribers;
mod team_members;
mod team_robots;
mod teams;
mod totals;
mod visible;

use std::sync::Arc;

pub use self::barred::{BarredRecord, NewBar};
pub use self::bootstrap::FirstLogin;
pub use self::candidate::{Appraisal, Candidate};

pub use self::crew::{CrewRecord, NewCrew};
pub use self::facts::NamespaceRow;
use self::facts::RepositoryLookup;
pub(crate) use self::facts::namespace_columns;
pub use self::grants::{GrantFilter, GrantRecord, GrantTerms, NewGrant};
pub use self::namespaces::{NamespaceChange, NamespaceSettings};
pub use self::quotas::{NamespaceUsage, Quota, over_quota};
pub use self::records::{Committed, DeleteRecord, PutRecord};
pub use self::repositories::{NewRepository, RepositoryRecord};
pub use self::repository_deletion::RepositoryDeleted;
pub use self::repository_settings::RepositoryChange;
pub(crate) use self::retention::keeping_columns;
pub use self::retention::{Keeping, Retention, Span};
pub use self::search::{RepositoryOrder, RepositorySearch};
pub use self::settings::{HoldChange, HoldSettings};
pub use self::signing::{KeyEdit, Signing};
pub use self::standing::Person;
pub(crate) use self::subject::subject_columns;
pub use self::subject::{Grantee, Named, Subject, SubjectColumns};
pub use self::team_members::{Member, MemberChange};
pub use self::team_robots::{NewRobot, NewRobotToken, Robot, RobotLogin};
pub use self::teams::{NewTeam, Team, TeamChange};
pub use self::totals::{TagCount, TotalsChange};
use crate::platform::context::Context;

use crate::platform::store::Cache;
use crate::policy::Standing;
use crate::services::hold_repo::HoldRepo;
use crate::services::identity::Identity;
use crate::types::{RepositoryId, RepositoryName, TeamName};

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
    signings: Cache<RepositoryId, Arc<Signing>>,
    team_names: Cache<(), Arc<[TeamName]>>,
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
            standings: context.store.cache(CACHE_SIZE, |standing| {
                standing.grants.len() * 400 + standing.teams.len() * 200
            }),
            team_names: context.store.cache(CACHE_SIZE, |names| names.len() * 64),
            repository_lookups: context.store.cache(CACHE_SIZE, |_| 0),
            quotas: context.store.cache(CACHE_SIZE, |_| 0),
            signings: context.store.cache(CACHE_SIZE, |it| it.signing_keys.len() * 1024),
            context,
            identity,
        })
    }
}
