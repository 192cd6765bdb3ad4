//! Accounts that teams and the access file create. Each starts as a `user` with no credential, and
//! each change here is one step of the caller's transaction.

use super::account::AccountRow;
use super::management::PreparedAccount;
use crate::error::Result;
use crate::platform::audit::{Action, Entry};
use crate::platform::store::Tx;
use crate::policy::{Ability, Permit, Role, can};
use crate::services::identity::{Account, Identity, MintedToken, NewToken};
use crate::types::{AccountId, Username};

/// The abilities that allow creating such accounts. The caller must check that an account is its own
/// to delete.
pub trait ProvisionsAccounts: Ability {}

impl ProvisionsAccounts for can::ManageTeam {}
impl ProvisionsAccounts for can::DeleteTeam {}
impl ProvisionsAccounts for can::ApplyAccess {}

impl Identity {
    pub async fn provision(
        &self,
        tx: &mut Tx,
        permit: &Permit<impl ProvisionsAccounts>,
        username: Username,
        robot: bool,
    ) -> Result<Account> {
        let new =
            PreparedAccount { username, role: Role::User, robot, password_hash: None, email: None };
        self.insert_account(tx, new, Entry::allowed(permit, Action::AccountCreate)).await
    }

    pub async fn deprovision(
        &self,
        tx: &mut Tx,
        permit: &Permit<impl ProvisionsAccounts>,
        id: &AccountId,
    ) -> Result<()> {
        self.remove_account(tx, id, Entry::allowed(permit, Action::AccountDelete)).await
    }

    /// Whether deleting the account would take nothing from a person: it is a robot, or nobody has
    /// claimed it. An account with a special role was given that role by an admin, and never counts.
    pub async fn is_disposable(tx: &mut Tx, id: &AccountId) -> Result<bool> {
        let account = AccountRow::lock(tx, id).await?;
        let uses = sqlx::query(
            "SELECT id FROM sessions WHERE account_id = $1 UNION ALL SELECT id FROM incidents WHERE owner_id = $1 LIMIT 1",
        );
        let is_in_use = uses.bind(id).fetch_optional(tx.db()).await?.is_some();
        Ok(account.role == Role::User && !is_in_use && (account.robot.0 || account.is_unclaimed()))
    }

    /// Creates a token for `robot`, which the caller must have checked is one of the team's robots.
    pub async fn mint_team_robot_token(
        &self,
        tx: &mut Tx,
        permit: &Permit<can::CreateTeamRobotToken>,
        robot: &AccountId,
        new: NewToken,
    ) -> Result<MintedToken> {
        let robot = AccountRow::lock(tx, robot).await?;
        self.insert_token(tx, &robot, None, new, Entry::allowed(permit, Action::TokenCreate)).await
    }
}
