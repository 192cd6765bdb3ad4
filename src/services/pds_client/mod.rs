//! The client for users' ATProto personal data servers (PDSes). It signs users in through their PDS
//! with OAuth, and keeps the records on each PDS in sync with what is publicly pullable here.
//!
//! - A *DID* is a user's permanent ATProto identifier.
//! - A *record* is a public JSON document on a PDS: here a manifest, tag, star or profile.
//! - A *grant*, in this module, holds the OAuth tokens for one DID.
//! - A *hold* is one Purser registry installation. A user's profile can name a *default hold*.

mod oauth_sessions;
mod preferences;
mod publishing;
mod records;
mod sign_in;
mod subscribers;

use std::sync::{Arc, OnceLock};
use std::time::Duration;

pub use self::preferences::{Presence, Star};
pub use self::sign_in::{CallbackRequest, Return};
use crate::error::{Error, Result};
use crate::platform::context::Context;
use crate::platform::jobs::{JobKind, Jobs, Lane, Retry};
use crate::platform::keys::{Keys, client_key};
use crate::policy::{Permit, can};
use crate::protocol::atproto::keys::JwtKey;
use crate::protocol::atproto::oauth::{Client, OAuth};
use crate::services::hold::Hold;
use crate::services::hold_repo::HoldRepo;
use crate::services::identity::Identity;
use crate::services::registry::Registry;
use crate::types::{Did, RepositoryId};

/// Brings the records on one DID's PDS up to date. Several run at once, so that one slow PDS does not
/// delay the other users.
pub const PUBLISH_RECORDS: JobKind<Did> =
    JobKind::new("publish_records", Lane::Pds, Retry::Exponential).with_concurrency(4);
/// Queues [`PUBLISH_RECORDS`] for every user whom a repository concerns, or for all users.
pub const REVIEW_RECORDS: JobKind<Option<RepositoryId>> =
    JobKind::new("review_records", Lane::Pds, Retry::Exponential);

/// How long to wait before retrying a publishing job that used up its attempts while a PDS was
/// down.
const DEAD_JOB_RETRY_DELAY: Duration = Duration::from_hours(4);

pub struct PdsClient {
    context: Arc<Context>,
    identity: Arc<Identity>,
    hold: Arc<Hold>,
    registry: Arc<Registry>,
    hold_repo: Arc<HoldRepo>,
    jobs: Jobs,
    /// Set when the server starts. Commands run on the host leave this unset, because they need no
    /// OAuth client and so create no client key.
    oauth: OnceLock<OAuth>,
}

impl PdsClient {
    pub fn new(
        context: Arc<Context>,
        identity: Arc<Identity>,
        hold: Arc<Hold>,
        registry: Arc<Registry>,
        hold_repo: Arc<HoldRepo>,
    ) -> Arc<Self> {
        let (jobs, oauth) = (Jobs::new(context.clone()), OnceLock::new());
        Arc::new(Self { context, identity, hold, registry, hold_repo, jobs, oauth })
    }

    pub async fn start(&self, _: &Permit<can::PublishRecords>) -> Result<()> {
        let Some(settings) = &self.context.settings.atproto else { return Ok(()) };
        let _lock = Keys::lock_creation(&self.context.store).await?;
        let (vault, name) = client_key(Some(settings), &self.context.keys.vault);
        let (key, is_new) =
            vault.load_or_make(&name, |bytes| JwtKey::try_from(*bytes).ok()).await?;
        tracing::info!(
            kid = key.id(),
            "{} the OAuth client's key",
            if is_new { "made" } else { "loaded" }
        );

        let client = Client::new(self.context.settings.public_origin(), key);
        let kind = if client.is_confidential() { "confidential" } else { "public" };
        tracing::info!(did = %self.hold_repo.head().await?.did, "ATProto is on, with a {kind} OAuth client");

        let mut tx = self.context.store.begin().await?;
        let outdated =
            sqlx::query("DELETE FROM oauth_sessions WHERE client <> $1").bind(client.fingerprint());
        if let count @ 1.. = outdated.execute(tx.db()).await?.rows_affected() {
            tracing::warn!(
                count,
                "dropped the OAuth sessions of another address, key or list of scopes"
            );
        }
        self.jobs.request(&mut tx, REVIEW_RECORDS, &None).await?;
        tx.commit().await?;
        let resolver = self.identity.resolver()?.clone();
        self.oauth.get_or_init(|| OAuth::new(client, resolver));
        Ok(())
    }

    /// Retries dead publishing jobs and queues the renewal of idle OAuth sessions. The records of a
    /// repository that became private must be deleted eventually, however long the PDS is down.
    pub async fn retry_and_renew(&self, _: &Permit<can::PublishRecords>) -> Result<()> {
        self.jobs.revive(PUBLISH_RECORDS, DEAD_JOB_RETRY_DELAY).await?;
        self.queue_idle_session_renewals().await
    }

    pub fn oauth(&self) -> Result<&OAuth> {
        self.oauth.get().ok_or_else(|| Error::internal("ATProto is off"))
    }
}
