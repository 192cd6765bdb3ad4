//! Stores emails and webhook calls until their jobs run. They contain links and codes, so they are
//! encrypted.

use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{CALL_WEBHOOK, SEND_ALERT, SEND_MAIL};
use crate::error::Result;
use crate::platform::context::Context;
use crate::platform::jobs::{JobKind, Jobs};
use crate::platform::store::Tx;
use crate::policy::{Permit, can};
use crate::types::{MailId, Timestamp};

#[derive(Clone)]
pub struct Outbox {
    context: Arc<Context>,
    jobs: Jobs,
}

impl Outbox {
    pub fn new(context: Arc<Context>) -> Self {
        Self { jobs: Jobs::new(context.clone()), context }
    }

    /// Stores a message and enqueues its job. A message that is still unsent at `expires_at` is dropped.
    pub(super) async fn put(
        &self,
        tx: &mut Tx,
        kind: JobKind<MailId>,
        message: &impl Serialize,
        expires_at: Timestamp,
    ) -> Result<()> {
        let id = MailId::generate();
        sqlx::query("INSERT INTO outbox (id, sealed, expires_at) VALUES ($1, $2, $3)")
            .bind(&id)
            .bind(self.context.keys.seal(&id, message)?)
            .bind(expires_at)
            .execute(tx.db())
            .await?;
        self.jobs.enqueue(tx, kind, &id, self.context.now()).await
    }

    /// Returns `None` if the message has expired or was already sent.
    pub(super) async fn get<T: DeserializeOwned>(&self, id: &MailId) -> Result<Option<T>> {
        let sealed: Option<Vec<u8>> =
            sqlx::query_scalar("SELECT sealed FROM outbox WHERE id = $1 AND expires_at > $2")
                .bind(id)
                .bind(self.context.now())
                .fetch_optional(self.context.store.reader())
                .await?;
        sealed.map(|sealed| self.context.keys.unseal(id, &sealed)).transpose()
    }

    pub(super) async fn remove(&self, id: &MailId) -> Result<()> {
        let mut tx = self.context.store.begin().await?;
        sqlx::query("DELETE FROM outbox WHERE id = $1").bind(id).execute(tx.db()).await?;
        tx.commit().await
    }

    /// Deletes expired messages together with their jobs.
    pub async fn remove_expired(&self, _: &Permit<can::RemoveExpired>) -> Result<()> {
        loop {
            let mut tx = self.context.store.begin_bulk().await?;
            let expired = sqlx::query_scalar(
                "DELETE FROM outbox WHERE id IN (SELECT id FROM outbox WHERE expires_at <= $1 LIMIT 100) RETURNING id",
            );
            let expired: Vec<MailId> = expired.bind(self.context.now()).fetch_all(tx.db()).await?;
            if expired.is_empty() {
                return Ok(());
            }
            for id in expired {
                for kind in [SEND_MAIL, SEND_ALERT, CALL_WEBHOOK] {
                    self.jobs.cancel(&mut tx, kind, &id).await?;
                }
            }
            tx.commit().await?;
        }
    }
}
