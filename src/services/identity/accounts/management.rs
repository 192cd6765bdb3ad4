//! Account management by operators: creating, listing, changing and deleting accounts.

use secrecy::SecretString;
use serde::Deserialize;
use utoipa::ToSchema;

use super::account::{AccountRow, select_accounts};
use crate::error::{Code, Error, Result};
use crate::platform::audit::{Action, Entry, is_actor_id};
use crate::platform::store::{Topic, Tx};
use crate::policy::{Permit, Role, can};
use crate::services::hold_repo::HoldRepo;
use crate::services::identity::challenges::Purpose;
use crate::services::identity::events::{AccountCreated, DidAccountDeleted};
use crate::services::identity::{Account, AccountState, Identity};
use crate::types::{AccountId, Cursor, EmailAddress, Flag, Page, PageRequest, Prefix, Username};

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewAccount {
    pub username: Username,
    /// Required, except for a robot.
    #[schema(value_type = Option<String>, format = Password)]
    pub password: Option<SecretString>,
    /// Defaults to `user`.
    pub role: Option<Role>,
    #[serde(default)]
    pub robot: bool,
}

/// A new account whose password is already hashed. Hashing is too slow to do inside a transaction.
pub struct PreparedAccount {
    pub(in crate::services::identity) username: Username,
    pub(in crate::services::identity) role: Role,
    pub(in crate::services::identity) robot: bool,
    pub(in crate::services::identity) password_hash: Option<String>,
    /// If set, the account stays pending until this address is verified.
    pub(in crate::services::identity) email: Option<EmailAddress>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct AccountChange {
    pub account_state: Option<AccountState>,
    pub role: Option<Role>,
}

impl Identity {
    /// The name of the lock taken by any change that could leave the server without an admin or a
    /// captain.
    pub const OFFICERS_LOCK: &str = "officers";

    pub async fn create_account(
        &self,
        permit: &Permit<can::ManageAccounts>,
        new: NewAccount,
    ) -> Result<Account> {
        let prepared = self.prepare_account(new).await?;
        let mut tx = self.context.store.begin().await?;
        let entry = Entry::allowed(permit, Action::AccountCreate);
        let account = self.insert_account(&mut tx, prepared, entry).await?;
        tx.commit().await?;
        Ok(account)
    }

    pub async fn create_first_admin(
        &self,
        tx: &mut Tx,
        permit: &Permit<can::Bootstrap>,
        prepared: PreparedAccount,
    ) -> Result<Account> {
        self.insert_account(tx, prepared, Entry::allowed(permit, Action::Bootstrap)).await
    }

    pub async fn prepare_account(&self, new: NewAccount) -> Result<PreparedAccount> {
        let password_hash = match (new.robot, &new.password) {
            (false, Some(password)) => Some(self.passwords.hash_new(password).await?),
            (false, None) => {
                return Err(Error::invalid("password is required, except for a robot"));
            }
            (true, Some(_)) => return Err(Error::invalid("a robot account has no password")),
            (true, None) => None,
        };
        let role = new.role.unwrap_or(Role::User);
        Ok(PreparedAccount {
            username: new.username,
            role,
            robot: new.robot,
            password_hash,
            email: None,
        })
    }

    pub(in crate::services::identity) async fn insert_account(
        &self,
        tx: &mut Tx,
        new: PreparedAccount,
        entry: Entry,
    ) -> Result<Account> {
        let id = AccountId::generate();
        if is_actor_id(&new.username) {
            let message = "the audit log uses that name for something else; choose another";
            return Err(Error::new(Code::UsernameTaken, message));
        }
        self.free_username(tx, &new.username).await?;
        sqlx::query(
            "INSERT INTO accounts (id, username, role, state, robot, password_hash, email, created_at)
             VALUES ($1, $2, $3, $4, $5, $6, $7, $8) ON CONFLICT (username) DO NOTHING RETURNING id",
        )
        .bind(&id)
        .bind(&new.username)
        .bind(new.role)
        .bind(if new.email.is_some() { AccountState::PendingEmailVerification } else { AccountState::Active })
        .bind(Flag(new.robot))
        .bind(new.password_hash)
        .bind(new.email)
        .bind(self.context.now())
        .fetch_optional(tx.db())
        .await?
        .ok_or_else(|| Error::new(Code::UsernameTaken, "that username is taken"))?;
        let created = AccountCreated { account_id: id.clone(), username: new.username.clone() };
        self.context.events.emit(tx, created).await?;

        let detail = format!("{} as {}", new.username, new.role);
        self.context.audit.record(tx, entry.on(&id).detail(detail)).await?;
        Ok(self.describe(AccountRow::lock(tx, &id).await?))
    }

    /// Lists the accounts whose username starts with `prefix`.
    pub async fn accounts(
        &self,
        _: &Permit<can::ManageAccounts>,
        prefix: &Prefix,
        request: &PageRequest,
    ) -> Result<Page<Account>> {
        let (from, until) = prefix.range(&request.cursor);
        let rows = sqlx::query_as(select_accounts!(
            "WHERE username >= $1 AND username < $2 ORDER BY username LIMIT $3"
        ))
        .bind(from)
        .bind(until)
        .bind(request.rows())
        .fetch_all(self.context.store.reader())
        .await?;
        let page = request.page(rows, |row: &AccountRow| Cursor::named(&row.username));
        Ok(page.map(|row| self.describe(row)))
    }

    pub async fn change_account(
        &self,
        permit: &Permit<can::ManageAccount>,
        change: AccountChange,
    ) -> Result<Account> {
        let mut tx = self.context.store.begin().await?;
        tx.lock(Self::OFFICERS_LOCK).await?;
        let mut account = AccountRow::lock(&mut tx, &permit.account_id).await?;
        let state = change.account_state.unwrap_or(account.state);
        let role = change.role.unwrap_or(account.role);
        // A full account can have a DID or gate JWTs, which would go on working.
        if role == Role::Contact && account.role != Role::Contact {
            return Err(Error::invalid("role: an existing account cannot become contact-only"));
        }
        if state != AccountState::Active || role != Role::Admin {
            ensure_not_last_admin(&mut tx, &account).await?;
        }
        if state != AccountState::Active {
            ensure_not_captain(&mut tx, &account).await?;
        }
        // Revoke the tokens whose scopes a promotion would make effective. They were created with
        // weaker authentication than the new role may need.
        let dormant_scopes: &[_] = match (account.role, role) {
            (Role::Admin, _) | (Role::Auditor, Role::Auditor) | (_, Role::User | Role::Contact) => {
                &[]
            }
            (_, Role::Admin) => &["admin:"],
            (_, Role::Auditor) => &["admin:audit", "admin:metrics"],
        };
        for scope in dormant_scopes {
            let has_scope = format!("account_id = $1 AND ' ' || scopes LIKE '% {scope}%'");
            self.end_tokens(&mut tx, &has_scope, &account.id).await?;
        }
        // Invalidate outstanding links, so that a link cannot undo the operator's change of state
        // or give its holder the new role.
        if state != account.state {
            Purpose::EmailVerification.delete_for_account(&mut tx, &account.id).await?;
        }
        if state != account.state || (role != account.role && role != Role::User) {
            Purpose::Invitation.delete_for_account(&mut tx, &account.id).await?;
        }
        sqlx::query("UPDATE accounts SET state = $1, role = $2 WHERE id = $3")
            .bind(state)
            .bind(role)
            .bind(&account.id)
            .execute(tx.db())
            .await?;
        (account.state, account.role) = (state, role);

        tx.invalidate(Topic::ACCESS);
        let detail = format!("{} is {state}, as {role}", account.username);
        self.context
            .commit(tx, Entry::allowed(permit, Action::AccountUpdate).detail(detail))
            .await?;
        Ok(self.describe(account))
    }

    /// Deletes an account with its credentials, crew records and grants, and the crew records and
    /// grants of its DID. The account's repositories remain, with no owner.
    pub async fn delete_account(&self, permit: &Permit<can::ManageAccount>) -> Result<()> {
        let mut tx = self.context.store.begin().await?;
        let entry = Entry::allowed(permit, Action::AccountDelete);
        self.remove_account(&mut tx, &permit.account_id, entry).await?;
        tx.commit().await
    }

    pub(super) async fn remove_account(
        &self,
        tx: &mut Tx,
        id: &AccountId,
        entry: Entry,
    ) -> Result<()> {
        tx.lock(Self::OFFICERS_LOCK).await?;
        let account = AccountRow::lock(tx, id).await?;
        ensure_not_last_admin(tx, &account).await?;
        ensure_not_captain(tx, &account).await?;
        if let Some(did) = &account.did {
            HoldRepo::lock(tx).await?;
            self.context.events.emit(tx, DidAccountDeleted { did: did.clone() }).await?;
            self.detach_did(tx, &account).await?;
        }
        sqlx::query("DELETE FROM accounts WHERE id = $1")
            .bind(&account.id)
            .execute(tx.db())
            .await?;
        tx.invalidate(Topic::ACCESS);
        self.context.audit.record(tx, entry.on(id).detail(&*account.username)).await
    }
}

/// Whether a username is unavailable even if no account has it: the audit log reserves the name, or
/// a team, a repository or a grant uses it as a namespace.
pub(in crate::services::identity) async fn is_name_reserved(
    tx: &mut Tx,
    name: &Username,
) -> Result<bool> {
    let users = sqlx::query(
        "SELECT id FROM repositories WHERE namespace = $1 UNION ALL SELECT id FROM teams WHERE name = $1
         UNION ALL SELECT id FROM repository_grants WHERE namespace = $1 LIMIT 1",
    );
    Ok(is_actor_id(name) || users.bind(name).fetch_optional(tx.db()).await?.is_some())
}

async fn ensure_not_last_admin(tx: &mut Tx, account: &AccountRow) -> Result<()> {
    let another = sqlx::query(
        "SELECT id FROM accounts
         WHERE role = 'admin' AND state = 'active' AND password_hash IS NOT NULL AND id <> $1 LIMIT 1",
    );
    if account.role == Role::Admin
        && another.bind(&account.id).fetch_optional(tx.db()).await?.is_none()
    {
        return Err(Error::new(
            Code::LastAdmin,
            "that is the last admin who can sign in; make another first",
        ));
    }
    Ok(())
}

async fn ensure_not_captain(tx: &mut Tx, account: &AccountRow) -> Result<()> {
    let captain = sqlx::query("SELECT id FROM hold WHERE captain_id = $1").bind(&account.id);
    if captain.fetch_optional(tx.db()).await?.is_some() {
        let message = "that is the captain; hand the hold to another account first";
        return Err(Error::new(Code::CaptainProtected, message));
    }
    Ok(())
}
