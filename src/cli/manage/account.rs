//! `purser account`

use clap::Subcommand;
use secrecy::ExposeSecret;
use serde_json::{Value, json};

use super::Manage;
use super::reply::{Reply, body, field};
use super::server::{Path, Server};
use crate::cli::terminal::{confirm, note, read_password};
use crate::error::{Error, Result};
use crate::platform::context::IfNew;
use crate::policy::{BootstrapFacts, Role};
use crate::services::identity::AccountState;
use crate::types::{EmailAddress, RoleName, Timestamp, Username};

#[derive(Subcommand)]
pub enum Command {
    /// Create an account. Its password comes from a prompt or standard input
    Add {
        username: Username,
        /// user, auditor or admin. The first admin becomes the captain
        #[arg(long, default_value = "user")]
        role: Role,
        /// Create an account for a program, with access tokens and no password
        #[arg(long)]
        robot: bool,
    },
    /// Print a one-time link for choosing a password. Creates the account if it does not exist
    Invite {
        username: Username,
        /// For a new account: user, auditor or admin [default: user]
        #[arg(long)]
        role: Option<Role>,
        /// Also email the link to this address, through the running server
        #[arg(long, value_name = "ADDRESS")]
        email: Option<EmailAddress>,
    },
    /// List the accounts
    List,
    /// Show an account's roles at the gate, or replace them
    Roles {
        username: Username,
        /// Roles defined in gate.policy_file
        #[arg(value_delimiter = ',')]
        roles: Vec<RoleName>,
        /// Remove all of the account's roles
        #[arg(long, conflicts_with = "roles")]
        none: bool,
    },
    /// Block all of an account's credentials until it is enabled again
    Disable { username: Username },
    /// Reactivate a disabled or suspended account
    Enable { username: Username },
    /// Set a new password, remove the second factors, and revoke every session and token
    Recover { username: Username },
    /// Delete an account with its credentials, crew record, memberships and grants. Its images remain
    Delete { username: Username },
}

impl Manage for Command {
    fn if_new(&self) -> IfNew {
        if matches!(self, Self::Add { role: Role::Admin, .. }) {
            IfNew::Create
        } else {
            IfNew::Refuse
        }
    }

    async fn run(self, server: &Server<'_>) -> Result<()> {
        match self {
            Self::Add { username, role, robot } => add(server, username, role, robot).await,
            Self::Invite { username, role, email } => invite(server, username, role, email).await,
            Self::List => list(server).await,
            Self::Roles { username, roles, none } => {
                let mut account = find(server, &username).await?;
                if none || !roles.is_empty() {
                    let assigned = server
                        .put(&path_of(&account).join("/roles"), json!({"roles": roles}))
                        .await?;
                    account = assigned.at("account").clone();
                }
                let roles =
                    Some(account.text("roles").replace(',', " ")).filter(|it| !it.is_empty());
                server.print(
                    &account,
                    format!("{username}: {}", roles.as_deref().unwrap_or("no roles")),
                )
            }
            Self::Disable { username } => {
                set_state(server, &username, AccountState::Disabled).await
            }
            Self::Enable { username } => set_state(server, &username, AccountState::Active).await,
            Self::Recover { username } => recover(server, &username).await,
            Self::Delete { username } => {
                let account = find(server, &username).await?;
                if confirm(&format!("Delete {username} permanently?"))? == Some(false) {
                    return Err(Error::setup("nothing was deleted"));
                }
                server.delete(&path_of(&account)).await?;
                server.print(
                    &account,
                    format!(
                        "deleted {username}; any repositories and incidents remain, with no owner"
                    ),
                )
            }
        }
    }
}

fn accounts() -> Path {
    Path::Private("/accounts".into())
}

pub(super) fn path_of(account: &Value) -> Path {
    accounts().join(&format!("/{}", account.text("id")))
}

async fn look_up(server: &Server<'_>, username: &Username) -> Result<Option<Value>> {
    let page = server
        .get(
            &accounts()
                .query([("prefix", Some(username.to_string())), ("limit", Some("1".into()))]),
        )
        .await?;
    Ok(page.list("accounts").first().filter(|it| it.text("username") == **username).cloned())
}

pub(super) async fn find(server: &Server<'_>, username: &Username) -> Result<Value> {
    look_up(server, username)
        .await?
        .ok_or_else(|| Error::not_found(&format!("account as {username}")))
}

async fn add(server: &Server<'_>, username: Username, role: Role, robot: bool) -> Result<()> {
    let password = if robot { None } else { Some(read_password()?) };
    let account = match (password, server.host()) {
        (Some(password), Some(host))
            if role == Role::Admin && !host.hold.is_bootstrapped().await? =>
        {
            let permit = host.permit(BootstrapFacts { knows_bootstrap_secret: false })?;
            json!(host.hold.bootstrap(&permit, username, password).await?)
        }
        (password, _) => {
            let password = password.as_ref().map(ExposeSecret::expose_secret);
            let new =
                json!({"username": username, "password": password, "role": role, "robot": robot});
            server.post(&accounts(), new).await?.at("account").clone()
        }
    };
    server.print(&account, format!("created {} ({})", account.text("username"), account.text("id")))
}

async fn invite(
    server: &Server<'_>,
    username: Username,
    role: Option<Role>,
    email: Option<EmailAddress>,
) -> Result<()> {
    let (invited, kind) = match look_up(server, &username).await? {
        Some(_) if role.is_some() => {
            return Err(Error::invalid("that account exists, and --role is only for a new one"));
        }
        Some(account) => (
            server
                .post(&path_of(&account).join("/invitation"), body([field("email", email)]))
                .await?,
            "existing",
        ),
        None => {
            let new = json!({"username": username, "role": role, "email": email});
            (server.post(&Path::Private("/invitations".into()), new).await?, "new")
        }
    };
    let until = invited.text("expires_at").parse::<Timestamp>()?.to_second();
    note(format!(
        "this link sets the password of the {kind} account {username}, once, until {until}"
    ));
    server.print(&invited, invited.text("url"))
}

async fn list(server: &Server<'_>) -> Result<()> {
    let headings = ["USERNAME", "ROLE", "STATE", "SECOND FACTOR", "ID"];
    let cells = |account: &Value| {
        let factor = if account.is("robot") {
            "robot".into()
        } else {
            account.text("second_factor_setup_state")
        };
        [
            account.text("username"),
            account.text("role"),
            account.text("account_state"),
            factor,
            account.text("id"),
        ]
    };
    server
        .print_list(
            (accounts(), "accounts"),
            "there are no accounts; see `purser account add`",
            headings,
            cells,
        )
        .await
}

async fn set_state(server: &Server<'_>, username: &Username, state: AccountState) -> Result<()> {
    let changed = server
        .patch(&path_of(&find(server, username).await?), json!({"account_state": state}))
        .await?;
    server.print(changed.at("account"), format!("{username} is {state}"))
}

async fn recover(server: &Server<'_>, username: &Username) -> Result<()> {
    let host = server.host_only()?;
    let permit = host.permit_on(username).await?;
    let linked = host.identity.account(&permit).await?.did;
    host.identity.recover(&permit, &read_password()?).await?;
    let account = host.identity.account(&permit).await?;
    if let (Some(did), None) = (linked, &account.did) {
        note(format!(
            "{did} was unlinked, in case an intruder linked it; its holder can link it again"
        ));
    }
    server.print(
        &json!(account),
        format!("{username} has a new password, and must set up a second factor again"),
    )
}
