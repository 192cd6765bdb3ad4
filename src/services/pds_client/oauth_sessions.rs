//! Stores and renews the OAuth sessions used to call users' PDSes.
//!
//! A refresh token works only once, and reusing it ends the session. A task therefore takes a lease
//! in the database before renewing, and other tasks wait for the result.

use std::time::Duration;

use serde_json::Value;

use super::{PUBLISH_RECORDS, PdsClient};
use crate::error::{Code, Error, Result};

use crate::platform::store::Tx;
use crate::protocol::atproto::oauth::{Grant, Outcome, Request};
use crate::types::{Did, random};

/// The lease must outlast a renewal, which makes up to three requests, each with its own timeout.
const RENEWAL_LEASE: Duration = Duration::from_secs(60);
const LEASE_POLL_INTERVAL: Duration = Duration::from_millis(50);
const MAX_LEASE_POLLS: u32 = 700;
/// Idle sessions are renewed after this long. A PDS expires an unused session, and published
/// records could then no longer be deleted.
const MAX_IDLE: Duration = Duration::from_hours(3 * 24);

struct StoredSession {
    grant: Grant,
    version: String,
}

/// The outcome of a request to a PDS. Failures that are worth retrying are returned as `Err`
/// instead.
pub(super) enum CallOutcome {
    Done(Value),
    /// The PDS will never accept this content.
    Rejected(Error),
    /// The OAuth session no longer exists, so the user must sign in again.
    SignedOut,
    /// The request was not sent, because the repository or manifest changed locally in the
    /// meantime.
    Outdated,
}

impl PdsClient {
    /// Stores a DID's OAuth grant, replacing any existing one.
    pub(super) async fn store_grant(&self, tx: &mut Tx, grant: &Grant) -> Result<()> {
        sqlx::query(
            "INSERT INTO oauth_sessions (did, client, sealed, version, renew_at, locked_until) VALUES ($1, $2, $3, $4, $5, 0)
             ON CONFLICT (did) DO UPDATE SET client = $2, sealed = $3, version = $4, renew_at = $5, locked_until = 0",
        )
        .bind(&grant.did)
        .bind(self.oauth()?.client.fingerprint())
        .bind(self.context.keys.seal(&encryption_context(&grant.did), grant)?)
        .bind(random::text::<10>())
        .bind(grant.renew_at)
        .execute(tx.db())
        .await?;
        Ok(())
    }

    pub(super) async fn stored_grant(&self, did: &Did) -> Result<Option<Grant>> {
        Ok(self.load(did).await?.map(|stored| stored.grant))
    }

    /// Sends a request to the DID's PDS, first renewing the session if that is due. If the PDS
    /// rejects the access token, renews the session and retries once.
    pub(super) async fn call(&self, did: &Did, request: Request<'_>) -> Result<CallOutcome> {
        let mut rejected_version = None;
        loop {
            let Some(StoredSession { grant, version }) =
                self.usable_session(did, rejected_version.as_deref()).await?
            else {
                return Ok(CallOutcome::SignedOut);
            };
            match self.oauth()?.call(&grant, request).await? {
                Outcome::Done(value) => return Ok(CallOutcome::Done(value)),
                Outcome::Unfit(why) => return Ok(CallOutcome::Rejected(why)),
                Outcome::Unauthorized(why) if rejected_version.is_some() => return Err(why),
                Outcome::Unauthorized(_) => rejected_version = Some(version),
            }
        }
    }

    /// Queues a publishing job for each idle session that has published records, so that
    /// [`Self::maintain_session`] renews the session.
    pub(super) async fn queue_idle_session_renewals(&self) -> Result<()> {
        let idle = "SELECT did FROM oauth_sessions s WHERE renew_at <= $1
                        AND EXISTS (SELECT 1 FROM pds_records WHERE did = s.did)
                        AND NOT EXISTS (SELECT 1 FROM jobs WHERE kind = $2 AND subject = s.did) LIMIT 1000";
        let now = self.context.now();
        let idle = sqlx::query_scalar(idle).bind(now - MAX_IDLE).bind(PUBLISH_RECORDS.name);
        let idle: Vec<Did> = idle.fetch_all(self.context.store.reader()).await?;
        let mut tx = self.context.store.begin().await?;
        for did in idle {
            self.jobs.enqueue(&mut tx, PUBLISH_RECORDS, &did, now).await?;
        }
        tx.commit().await
    }

    /// Ends the session if no account is linked to the DID any more, or renews the session if it is
    /// idle. Runs when a publishing job has nothing to publish.
    pub(super) async fn maintain_session(&self, did: &Did) -> Result<()> {
        let Some(StoredSession { grant, version }) = self.load(did).await? else { return Ok(()) };
        let is_linked = self.identity.find_by_did(did).await?.is_some();
        if !is_linked && self.replace(did, &version, None).await? {
            self.oauth()?.revoke(&grant).await;
        } else if grant.renew_at + MAX_IDLE <= self.context.now() {
            self.usable_session(did, None).await?;
        }
        Ok(())
    }

    /// Returns a session whose access token should work, renewing it if necessary, or `None` if the
    /// session has ended. `rejected_version` is a session version whose token the PDS rejected.
    async fn usable_session(
        &self,
        did: &Did,
        rejected_version: Option<&str>,
    ) -> Result<Option<StoredSession>> {
        for _ in 0..MAX_LEASE_POLLS {
            let Some(stored) = self.load(did).await? else { return Ok(None) };
            if self.context.now() < stored.grant.renew_at
                && rejected_version != Some(&stored.version)
            {
                return Ok(Some(stored));
            }
            if self.lease(did, &stored.version, Some(RENEWAL_LEASE)).await? {
                return self.renew(did, stored).await;
            }
            tokio::time::sleep(LEASE_POLL_INTERVAL).await;
        }
        Err(Error::new(Code::Unavailable, "another process is still renewing the OAuth session"))
    }

    async fn renew(
        &self,
        did: &Did,
        StoredSession { grant, version }: StoredSession,
    ) -> Result<Option<StoredSession>> {
        let renewed = match self.oauth()?.renew(grant).await {
            Ok(renewed) => renewed,
            Err(error) => return self.lease(did, &version, None).await.and(Err(error)),
        };
        if renewed.is_none() {
            tracing::info!(%did, "an OAuth session has ended; its records wait for the next sign-in");
        }
        self.replace(did, &version, renewed.as_ref()).await?;
        self.load(did).await
    }

    async fn load(&self, did: &Did) -> Result<Option<StoredSession>> {
        let row =
            sqlx::query_as("SELECT sealed, version, renew_at FROM oauth_sessions WHERE did = $1")
                .bind(did);
        let row: Option<(Vec<u8>, _, _)> = row.fetch_optional(self.context.store.reader()).await?;
        let Some((sealed, version, renew_at)) = row else { return Ok(None) };
        let mut grant: Grant = self.context.keys.unseal(&encryption_context(did), &sealed)?;
        grant.renew_at = renew_at;
        Ok(Some(StoredSession { grant, version }))
    }

    /// Takes the renewal lease on this version of the session, or releases the lease if `length` is
    /// `None`. Returns `false` if the lease is already held or the version has changed.
    async fn lease(&self, did: &Did, version: &str, length: Option<Duration>) -> Result<bool> {
        let now = self.context.now();
        let mut tx = self.context.store.begin().await?;
        let taken = sqlx::query("UPDATE oauth_sessions SET locked_until = $1 WHERE did = $2 AND version = $3 AND locked_until <= $4")
            .bind(length.map_or(0, |length| (now + length).millis()))
            .bind(did)
            .bind(version)
            .bind(length.map_or(i64::MAX, |_| now.millis()))
            .execute(tx.db())
            .await?;
        tx.commit().await.map(|()| taken.rows_affected() > 0)
    }

    /// Replaces this version of the session with `grant`, or deletes the session if `grant` is
    /// `None`. Returns `false` if a new sign-in has replaced that version in the meantime.
    async fn replace(&self, did: &Did, version: &str, grant: Option<&Grant>) -> Result<bool> {
        let statement = match grant {
            Some(grant) => {
                sqlx::query("UPDATE oauth_sessions SET sealed = $1, version = $2, renew_at = $3, locked_until = 0
                     WHERE did = $4 AND version = $5")
                    .bind(self.context.keys.seal(&encryption_context(did), grant)?)
                    .bind(random::text::<10>())
                    .bind(grant.renew_at)
            }
            None => sqlx::query("DELETE FROM oauth_sessions WHERE did = $1 AND version = $2"),
        };
        let mut tx = self.context.store.begin().await?;
        let replaced = statement.bind(did).bind(version).execute(tx.db()).await?;
        tx.commit().await.map(|()| replaced.rows_affected() > 0)
    }
}

fn encryption_context(did: &Did) -> String {
    format!("oauth session {did}")
}
