//! Keeps namespaces, crew records, grants and bans consistent when `identity` changes an account.

use async_trait::async_trait;

use super::Hold;
use super::namespaces::release_if_unused;
use crate::error::{Code, Error, Result};
use crate::platform::events::Subscriber;
use crate::platform::store::{Topic, Tx, violates_foreign_key};
use crate::services::identity::events::{
    AccountCreated, DidAccountDeleted, DidUnlinked, RegistrationDiscarded,
};
use crate::types::{AccountId, BarredId, Flag};

#[async_trait]
impl Subscriber<AccountCreated> for Hold {
    /// Creates the account's personal namespace, replacing any unowned namespace of that name. It keeps the
    /// quota, and the settings unless they are an earlier owner's. A foreign key makes this fail if a team, a
    /// repository or a grant still uses the name.
    async fn handle(&self, tx: &mut Tx, event: &AccountCreated) -> Result<()> {
        #[derive(Default, sqlx_macros::FromRow)]
        struct Released {
            personal: Flag,
            quota: Option<i64>,
            visibility: Option<String>,
            retention: Option<String>,
            immutable_tags: Option<String>,
            signing_keys: Option<String>,
            require_signature: Option<Flag>,
        }
        let AccountCreated { account_id, username: name } = event;
        let release = "DELETE FROM namespaces WHERE name = $1 AND account_id IS NULL
                       RETURNING personal, quota, visibility, retention, immutable_tags, signing_keys, require_signature";
        let old: Released = match sqlx::query_as(release).bind(name).fetch_all(tx.db()).await {
            Err(error) if violates_foreign_key(&error) => {
                return Err(Error::new(
                    Code::NamespaceTaken,
                    "a team, repositories or grants already use that name; choose another, or delete them",
                ));
            }
            released => released?.pop().unwrap_or_default(),
        };
        let insert = sqlx::query(
            "INSERT INTO namespaces (name, personal, account_id, quota, require_signature, visibility, retention,
                 immutable_tags, signing_keys)
             VALUES ($1, 1, $2, $3, $4, $5, $6, $7, $8)",
        );
        let insert = insert.bind(name).bind(account_id).bind(old.quota);
        let insert = insert.bind(old.require_signature.filter(|_| !old.personal.0));
        let settings = [old.visibility, old.retention, old.immutable_tags, old.signing_keys]
            .map(|it| it.filter(|_| !old.personal.0));
        settings.into_iter().fold(insert, |insert, it| insert.bind(it)).execute(tx.db()).await?;
        tx.invalidate(Topic::ACCESS);
        Ok(())
    }
}

#[async_trait]
impl Subscriber<RegistrationDiscarded> for Hold {
    async fn handle(&self, tx: &mut Tx, event: &RegistrationDiscarded) -> Result<()> {
        release_if_unused(tx, &event.account_id).await
    }
}

#[async_trait]
impl Subscriber<DidAccountDeleted> for Hold {
    async fn handle(&self, tx: &mut Tx, event: &DidAccountDeleted) -> Result<()> {
        for statement in [
            "DELETE FROM crew WHERE subject = $1",
            "DELETE FROM repository_grants WHERE subject = $1",
        ] {
            sqlx::query(statement).bind(&event.did).execute(tx.db()).await?;
        }
        Ok(())
    }
}

#[async_trait]
impl Subscriber<DidUnlinked> for Hold {
    /// Copies any ban to both the account and the DID. A ban covers both while they are linked, and
    /// unlinking must not lift it from either.
    async fn handle(&self, tx: &mut Tx, event: &DidUnlinked) -> Result<()> {
        let DidUnlinked { account_id, did } = event;
        self.copy_ban(tx, account_id, did, None).await?;
        self.copy_ban(tx, did, account_id, Some(account_id)).await
    }
}

impl Hold {
    /// Copies any ban on `from` to `to`. If both are banned, keeps the later expiry.
    async fn copy_ban(
        &self,
        tx: &mut Tx,
        from: &str,
        to: &str,
        account_id: Option<&AccountId>,
    ) -> Result<()> {
        sqlx::query(
            "INSERT INTO barred (id, subject, account_id, reason, created_at, expires_at)
             SELECT $1, $2, $3, reason, created_at, expires_at FROM barred
             WHERE subject = $4 AND (expires_at IS NULL OR expires_at > $5)
             ON CONFLICT (subject) DO UPDATE SET expires_at = excluded.expires_at
             WHERE excluded.expires_at IS NULL OR excluded.expires_at > barred.expires_at",
        )
        .bind(BarredId::generate())
        .bind(to)
        .bind(account_id)
        .bind(from)
        .bind(self.context.now())
        .execute(tx.db())
        .await?;
        Ok(())
    }
}
