//! Assigns gate roles to accounts. These roles apply globally, not to a single resource.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::account::{AccountRow, select_accounts};
use crate::error::{Error, Result};
use crate::platform::audit::{Action, Entry};
use crate::platform::store::Topic;
use crate::policy::{Permit, can};
use crate::services::identity::{Account, Identity};
use crate::types::{Cursor, Page, PageRequest, RoleName, Set};

const MAX_ROLES: usize = 100;

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Assignment {
    #[schema(value_type = Vec<RoleName>)]
    pub roles: Set<RoleName>,
}

impl Identity {
    /// Replaces the account's gate roles.
    pub async fn assign_roles(
        &self,
        permit: &Permit<can::ManageAccount>,
        Assignment { roles }: Assignment,
    ) -> Result<Account> {
        if roles.len() > MAX_ROLES {
            return Err(Error::invalid("roles: an account can have at most 100"));
        }
        for name in roles.iter() {
            self.context
                .settings
                .gate
                .roles
                .find(name)
                .map_err(|why| Error::invalid(format!("roles: {why}")))?;
        }
        let mut tx = self.context.store.begin().await?;
        let mut account = AccountRow::lock(&mut tx, &permit.account_id).await?;
        let assign = sqlx::query("UPDATE accounts SET gate_roles = $1 WHERE id = $2");
        assign.bind(&roles).bind(&account.id).execute(tx.db()).await?;
        tx.invalidate(Topic::ACCESS);
        let listed = if roles.is_empty() { "none".into() } else { roles.join(" ") };
        let entry = Entry::allowed(permit, Action::RoleAssign)
            .detail(format!("{}: {listed}", account.username));
        self.context.commit(tx, entry).await?;
        account.gate_roles = roles;
        Ok(self.describe(account))
    }

    /// Lists the accounts that have at least one gate role assigned.
    pub async fn role_holders(
        &self,
        _: &Permit<can::ManageGate>,
        request: &PageRequest,
    ) -> Result<Page<Account>> {
        let holders =
            select_accounts!("WHERE gate_roles <> '' AND username > $1 ORDER BY username LIMIT $2");
        let holders = sqlx::query_as(holders).bind(&request.cursor.text).bind(request.rows());
        let rows = holders.fetch_all(self.context.store.reader()).await?;
        Ok(request
            .page(rows, |row: &AccountRow| Cursor::named(&row.username))
            .map(|row| self.describe(row)))
    }
}
