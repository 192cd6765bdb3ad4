//! `purser account`

use clap::Subcommand;
use secrecy::ExposeSecret;

use super::Host;
use crate::cli::terminal::{Listing, note, read_password, say};
use crate::error::{Code, Error, Result};
use crate::policy::{BootstrapFacts, Role, Server};
use crate::services::identity::{
    Account, AccountChange, AccountState, Assignment, Invited, NewAccount, NewInvitation,
};
use crate::types::{EmailAddress, Prefix, RoleName, Username};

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
    List(Listing),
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
}

impl Command {
    pub async fn run(self, host: &Host) -> Result<()> {
        match self {
            Self::Add { username, role, robot } => add(host, username, role, robot).await,
            Self::Invite { username, role, email } => {
                invite(host, NewInvitation { username, role, email }).await
            }
            Self::List(listing) => list(host, &listing).await,
            Self::Roles { username, roles, none } => {
                let permit = host.permit_on(&username).await?;
                let Account { roles, .. } = match roles.is_empty() && !none {
                    true => host.identity.account(&permit).await?,
                    false => {
                        host.identity
                            .assign_roles(
                                &permit,
                                Assignment { roles: roles.into_iter().collect() },
                            )
                            .await?
                    }
                };
                say(format!(
                    "{username}: {}",
                    if roles.is_empty() { "no roles".into() } else { roles.join(" ") }
                ))
            }
            Self::Disable { username } => set_state(host, &username, AccountState::Disabled).await,
            Self::Enable { username } => set_state(host, &username, AccountState::Active).await,
            Self::Recover { username } => {
                let permit = host.permit_on(&username).await?;
                let linked = host.identity.account(&permit).await?.did;
                host.identity.recover(&permit, &read_password()?).await?;
                if let (Some(did), None) = (linked, host.identity.account(&permit).await?.did) {
                    note(format!(
                        "{did} was unlinked, in case an intruder linked it; its holder can link it again"
                    ));
                }
                say(format!("{username} has a new password, and must set up a second factor again"))
            }
        }
    }
}

async fn add(host: &Host, username: Username, role: Role, robot: bool) -> Result<()> {
    let password = if robot { None } else { Some(read_password()?) };
    let account = match password {
        Some(password) if role == Role::Admin && !host.hold.is_bootstrapped().await? => {
            let permit = host.permit(BootstrapFacts { knows_bootstrap_secret: false })?;
            host.hold.bootstrap(&permit, username, password).await?
        }
        password => {
            let new = NewAccount { username, password, role: Some(role), robot };
            host.identity.create_account(&host.permit(Server)?, new).await?
        }
    };
    say(format!("created {} ({})", account.username, account.id))
}

async fn invite(host: &Host, new: NewInvitation) -> Result<()> {
    let (invited, kind) = match host.permit_on(&new.username).await {
        Ok(_) if new.role.is_some() => {
            return Err(Error::invalid("that account exists, and --role is only for a new one"));
        }
        Ok(permit) => (host.identity.invite_again(&permit, new.email).await?, "existing"),
        Err(error) if error.code() == Code::NotFound => {
            (host.identity.invite(&host.permit(Server)?, new).await?, "new")
        }
        Err(error) => return Err(error),
    };
    let Invited { account, url, expires_at } = invited;
    let (name, until) = (account.username, expires_at.to_second());
    note(format!("this link sets the password of the {kind} account {name}, once, until {until}"));
    say(url.expose_secret())
}

async fn list(host: &Host, listing: &Listing) -> Result<()> {
    let permit = host.permit(Server)?;
    let headings = ["USERNAME", "ROLE", "STATE", "SECOND FACTOR", "ID"];
    let cells = |account: &Account| {
        let factor = if account.robot { "robot" } else { account.second_factor_setup_state.name() };
        [&account.username, account.role.name(), account.account_state.name(), factor, &account.id]
            .map(str::to_owned)
    };
    let fetch =
        async |request: &_| host.identity.accounts(&permit, &Prefix::default(), request).await;
    listing.print("there are no accounts; see `purser account add`", headings, cells, fetch).await
}

async fn set_state(host: &Host, username: &Username, state: AccountState) -> Result<()> {
    let change = AccountChange { account_state: Some(state), role: None };
    host.identity.change_account(&host.permit_on(username).await?, change).await?;
    say(format!("{username} is {state}"))
}
