//! Keeps what was typed in a form while its session steps up. A session has at most one draft.

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::error::Result;
use crate::policy::{Permit, can};
use crate::services::identity::Identity;
use crate::services::identity::authenticate::session_of;
use crate::services::identity::challenges::Purpose;

impl Identity {
    pub async fn save_draft(
        &self,
        permit: &Permit<can::UseSession>,
        draft: &impl Serialize,
    ) -> Result<()> {
        let mut tx = self.context.store.begin().await?;
        self.challenge(Purpose::FormDraft, session_of(permit)?)
            .put(&mut tx, Some(&permit.account_id), draft)
            .await?;
        tx.commit().await
    }

    pub async fn draft<T: DeserializeOwned>(
        &self,
        permit: &Permit<can::UseSession>,
    ) -> Result<Option<T>> {
        self.challenge(Purpose::FormDraft, session_of(permit)?)
            .peek(self.context.store.reader())
            .await
    }
}
