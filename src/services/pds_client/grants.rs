//! The stored OAuth sessions. A refresh token is good once, and a second use ends its session, so
//! whoever spends one first takes a lease in the store. Everyone else waits for the result.

use std::time::Duration;

use serde_json::Value;

use super::PdsClient;
use crate::error::{Code, Error, Result};
use crate::platform::jobs::JobKind;
use crate::platform::store::Tx;
use crate::protocol::atproto::oauth::{Grant, Outcome, Request};
use crate::types::{Did, random};

/// Longer than a renewal can take: three requests, each with its own deadline.
const LEASE: Duration = Duration::from_secs(60);
const PAUSE: Duration = Duration::from_millis(50);
const PAUSES: u32 = 700;
/// A PDS ends a session that goes unused, and records could then not be taken back.
const MAX_IDLE: Duration = Duration::from_hours(3 * 24);

struct Stored {
    grant: Grant,
    version: String,
}

/// What came of a request, short of an error that is worth trying again after.
pub(super) enum Called {
    Done(Value),
    Unfit(Error),
    /// There is no session any more. The person must sign in again.
    SignedOut,
    /// What it was to be about has changed here, so it was not sent.
    Overtaken,
}

impl PdsClient {
    /// In place of any before.
    pub(super) async fn store_grant(&self, tx: &mut Tx, grant: &Grant) -> Result<()> {
        sqlx::query(
            "INSERT INTO oauth_sessions (did, client, sealed, version, renew_at, locked_until) VALUES ($1, $2, $3, $4, $5, 0)
             ON CONFLICT (did) DO UPDATE SET client = $2, sealed = $3, version = $4, renew_at = $5, locked_until = 0",
        )
        .bind(&grant.did)
        .bind(self.oauth()?.client.fingerprint())
        .bind(self.context.keys.seal(&context(&grant.did), grant)?)
        .bind(random::text::<10>())
        .bind(grant.renew_at)
        .execute(tx.db())
        .await?;
        Ok(())
    }

    pub(super) async fn stored_grant(&self, did: &Did) -> Result<Option<Grant>> {
        Ok(self.load(did).await?.map(|stored| stored.grant))
    }

    /// Renews the session first if that is due, and once more if the PDS says so.
    pub(super) async fn call(&self, did: &Did, request: Request<'_>) -> Result<Called> {
        let mut refused = None;
        loop {
            let Some(Stored { grant, version }) = self.live(did, refused.as_deref()).await? else {
                return Ok(Called::SignedOut);
            };
            match self.oauth()?.call(&grant, request).await? {
                Outcome::Done(value) => return Ok(Called::Done(value)),
                Outcome::Unfit(why) => return Ok(Called::Unfit(why)),
                Outcome::Unauthorized(why) if refused.is_some() => return Err(why),
                Outcome::Unauthorized(_) => refused = Some(version),
            }
        }
    }

    /// Has [`Self::tend`] run for those that have records, and have gone unused.
    pub(super) async fn wake_idle_sessions(&self) -> Result<()> {
        let idle = "SELECT did FROM oauth_sessions s WHERE renew_at <= $1
                        AND EXISTS (SELECT 1 FROM pds_records WHERE did = s.did)
                        AND NOT EXISTS (SELECT 1 FROM jobs WHERE kind = $2 AND subject = s.did) LIMIT 1000";
        let (now, kind) = (self.context.now(), JobKind::PublishRecords);
        let idle = sqlx::query_scalar(idle).bind(now - MAX_IDLE).bind(kind);
        let idle: Vec<String> = idle.fetch_all(self.context.store.reader()).await?;
        let mut tx = self.context.store.begin().await?;
        for did in idle {
            self.jobs.enqueue(&mut tx, kind, &did, now).await?;
        }
        tx.commit().await
    }

    /// With nothing to publish: ends the session of a DID that no account has, and renews an idle one.
    pub(super) async fn tend(&self, did: &Did) -> Result<()> {
        let Some(Stored { grant, version }) = self.load(did).await? else { return Ok(()) };
        let is_linked = self.identity.find_by_did(did).await?.is_some();
        if !is_linked && self.replace(did, &version, None).await? {
            self.oauth()?.revoke(&grant).await;
        } else if grant.renew_at + MAX_IDLE <= self.context.now() {
            self.live(did, None).await?;
        }
        Ok(())
    }

    /// One whose access token should work. That of the version `refused` is known not to.
    async fn live(&self, did: &Did, refused: Option<&str>) -> Result<Option<Stored>> {
        for _ in 0..PAUSES {
            let Some(stored) = self.load(did).await? else { return Ok(None) };
            if self.context.now() < stored.grant.renew_at && refused != Some(&stored.version) {
                return Ok(Some(stored));
            }
            if self.lease(did, &stored.version, Some(LEASE)).await? {
                return self.renew(did, stored).await;
            }
            tokio::time::sleep(PAUSE).await;
        }
        Err(Error::new(Code::Unavailable, "another process is still renewing the OAuth session"))
    }

    async fn renew(&self, did: &Did, Stored { grant, version }: Stored) -> Result<Option<Stored>> {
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

    async fn load(&self, did: &Did) -> Result<Option<Stored>> {
        let row =
            sqlx::query_as("SELECT sealed, version, renew_at FROM oauth_sessions WHERE did = $1")
                .bind(did);
        let row: Option<(Vec<u8>, _, _)> = row.fetch_optional(self.context.store.reader()).await?;
        let Some((sealed, version, renew_at)) = row else { return Ok(None) };
        let mut grant: Grant = self.context.keys.unseal(&context(did), &sealed)?;
        grant.renew_at = renew_at;
        Ok(Some(Stored { grant, version }))
    }

    /// Takes the lease on one version if it is free; with no length, gives it back.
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

    /// Or removes it. Gives false if a new sign-in has replaced that version meanwhile.
    async fn replace(&self, did: &Did, version: &str, grant: Option<&Grant>) -> Result<bool> {
        let statement = match grant {
            Some(grant) => {
                sqlx::query("UPDATE oauth_sessions SET sealed = $1, version = $2, renew_at = $3, locked_until = 0
                     WHERE did = $4 AND version = $5")
                    .bind(self.context.keys.seal(&context(did), grant)?)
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

fn context(did: &Did) -> String {
    format!("oauth session {did}")
}
