//! Verifies the audit log's hash chain and saves the result. Verification reads the whole log, so
//! it runs only daily or on request, and pages show the saved result.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::Reports;
use crate::error::{Code, Result};
use crate::platform::audit::{Action, Entry, Verdict};
use crate::policy::{Permit, can};
use crate::types::Timestamp;

const CHECK_INTERVAL: Duration = Duration::from_hours(24);
const ENCRYPTION_CONTEXT: &str = "audit chain check";

#[derive(Serialize, Deserialize, ToSchema)]
pub struct ChainCheck {
    pub intact: bool,
    /// The result in words. If the chain is broken, names the first entry that was changed, removed
    /// or reordered.
    pub verdict: String,
    pub checked_at: Timestamp,
}

impl Reports {
    /// Returns the last saved result, or `None` if there is none or it cannot be decrypted.
    pub async fn last_chain_check(&self, _: &Permit<can::Audit>) -> Result<Option<ChainCheck>> {
        let sealed = sqlx::query_scalar("SELECT chain_check FROM oversight");
        let sealed: Option<Vec<u8>> = sealed.fetch_one(self.context.store.reader()).await?;
        Ok(sealed.and_then(|sealed| self.context.keys.unseal(ENCRYPTION_CONTEXT, &sealed).ok()))
    }

    pub async fn check_chain(&self, permit: &Permit<can::Audit>) -> Result<ChainCheck> {
        let checked_at = self.context.now();
        let (intact, verdict) = match self.context.audit.verify(permit, None).await {
            Ok(verdict) => (matches!(verdict, Verdict::Intact { .. }), verdict.to_string()),
            // The audit log's checkpoint is damaged. Report that as a failed check, not an error.
            Err(error) if error.code() == Code::Setup => (false, error.message().to_owned()),
            Err(error) => return Err(error),
        };
        if !intact {
            tracing::error!(verdict, "the audit log has been tampered with");
        }
        let check = ChainCheck { intact, verdict, checked_at };
        let mut tx = self.context.store.begin().await?;
        let save = sqlx::query("UPDATE oversight SET chain_check = $1");
        save.bind(self.context.keys.seal(ENCRYPTION_CONTEXT, &check)?).execute(tx.db()).await?;
        let entry = Entry::allowed(permit, Action::AuditVerify).detail(&check.verdict);
        self.context.commit(tx, entry).await?;
        Ok(check)
    }

    pub async fn check_chain_if_due(&self, permit: &Permit<can::Audit>) -> Result<()> {
        let last = self.last_chain_check(permit).await?;
        if last.is_none_or(|last| last.checked_at + CHECK_INTERVAL <= self.context.now()) {
            self.check_chain(permit).await?;
        }
        Ok(())
    }
}
