//! The audit chain's status. A check reads the whole log, so it is made daily or when asked for,
//! and a page shows the last one.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::Reports;
use crate::error::{Code, Result};
use crate::platform::audit::{Action, Entry, Verdict};
use crate::policy::{Actor, Permit, Server, authorize, can};
use crate::types::Timestamp;

const INTERVAL: Duration = Duration::from_hours(24);
const CONTEXT: &str = "audit chain check";

#[derive(Serialize, Deserialize, ToSchema)]
pub struct ChainCheck {
    pub intact: bool,
    /// If it is not intact, this names the first entry that was changed, removed or reordered.
    pub verdict: String,
    pub checked_at: Timestamp,
}

impl Reports {
    /// One that does not decrypt is as good as none.
    pub async fn last_chain_check(&self, _: &Permit<can::Audit>) -> Result<Option<ChainCheck>> {
        let sealed = sqlx::query_scalar("SELECT chain_check FROM oversight");
        let sealed: Option<Vec<u8>> = sealed.fetch_one(self.context.store.reader()).await?;
        Ok(sealed.and_then(|sealed| self.context.keys.unseal(CONTEXT, &sealed).ok()))
    }

    pub async fn check_chain(&self, permit: &Permit<can::Audit>) -> Result<ChainCheck> {
        let checked_at = self.context.now();
        let (intact, verdict) = match self.context.audit.verify(permit, None).await {
            Ok(verdict) => (matches!(verdict, Verdict::Intact { .. }), verdict.to_string()),
            // The checkpoint itself is damaged, which is a finding too.
            Err(error) if error.code() == Code::Setup => (false, error.message().to_owned()),
            Err(error) => return Err(error),
        };
        if !intact {
            tracing::error!(verdict, "the audit log has been tampered with");
        }
        let check = ChainCheck { intact, verdict, checked_at };
        let mut tx = self.context.store.begin().await?;
        let keep = sqlx::query("UPDATE oversight SET chain_check = $1");
        keep.bind(self.context.keys.seal(CONTEXT, &check)?).execute(tx.db()).await?;
        let entry = Entry::allowed(permit, Action::AuditVerify).detail(&check.verdict);
        self.context.commit(tx, entry).await?;
        Ok(check)
    }

    pub async fn check_chain_if_due(&self) -> Result<()> {
        let permit = authorize(&Actor::Host, Server, self.context.now())?;
        let last = self.last_chain_check(&permit).await?;
        if last.is_none_or(|last| last.checked_at + INTERVAL <= self.context.now()) {
            self.check_chain(&permit).await?;
        }
        Ok(())
    }
}
