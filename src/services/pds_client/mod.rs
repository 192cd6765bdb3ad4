//! What Purser does at people's own servers: has them vouch for a sign-in, and keeps the records
//! there in step with what anyone may pull here.

mod grants;
mod preferences;
mod publishing;
mod records;
mod sign_in;

use std::sync::{Arc, OnceLock};
use std::time::Duration;

pub use self::preferences::{Presence, Star};
pub use self::sign_in::{CallbackRequest, Return};
use crate::error::{Error, Result};
use crate::platform::context::Context;
use crate::platform::jobs::{JobKind, Jobs};
use crate::platform::keys::client_key;
use crate::protocol::atproto::keys::JwtKey;
use crate::protocol::atproto::oauth::{Client, OAuth};
use crate::services::hold::Hold;
use crate::services::hold_repo::HoldRepo;
use crate::services::identity::Identity;
use crate::services::registry::Registry;

/// Between tries at a PDS that has been down for longer than a job goes on trying.
const REST: Duration = Duration::from_hours(4);

pub struct PdsClient {
    pub(crate) context: Arc<Context>,
    pub(crate) identity: Arc<Identity>,
    pub(crate) hold: Arc<Hold>,
    pub(crate) registry: Arc<Registry>,
    pub(crate) hold_repo: Arc<HoldRepo>,
    pub(crate) jobs: Jobs,
    /// Set by a server as it starts. A host command has no use for it, and makes no key.
    pub(crate) oauth: OnceLock<OAuth>,
}

impl PdsClient {
    pub async fn start(&self) -> Result<()> {
        let Some(settings) = &self.context.settings.atproto else { return Ok(()) };
        let mut tx = self.context.store.begin().await?;
        tx.lock("keys").await?;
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

        let outdated =
            sqlx::query("DELETE FROM oauth_sessions WHERE client <> $1").bind(client.fingerprint());
        if let count @ 1.. = outdated.execute(tx.db()).await?.rows_affected() {
            tracing::warn!(
                count,
                "dropped the OAuth sessions of another address, key or list of scopes"
            );
        }
        self.jobs.request(&mut tx, JobKind::ReviewRecords, "").await?;
        tx.commit().await?;
        let resolver = self.identity.resolver()?.clone();
        self.oauth.get_or_init(|| OAuth::new(client, resolver));
        Ok(())
    }

    /// A record of something that has turned private must go however long that takes.
    pub async fn persist(&self) -> Result<()> {
        self.jobs.revive(JobKind::PublishRecords, REST).await?;
        self.wake_idle_sessions().await
    }

    pub fn oauth(&self) -> Result<&OAuth> {
        self.oauth.get().ok_or_else(|| Error::internal("ATProto is off"))
    }
}
