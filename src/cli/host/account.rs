//! `purser account`

use clap::Subcommand;

use super::Host;
use crate::cli::terminal::{Listing, read_password, say};
use crate::error::Result;
use crate::identity::{Account, AccountChange, AccountState, NewAccount};
use crate::policy::{Founding, Role, Server};
use crate::types::Username;

#[derive(Subcommand)]
pub enum Command {
    /// Create an account. Its password comes from a prompt or standard input
    Add {
        username: Username,
        /// user, auditor or admin. The first admin becomes the captain
        #[arg(long, default_value = "user")]
        role: Role,
        /// An account for a machine: it has access tokens, and no password
        #[arg(long)]
        robot: bool,
    },
    /// List the accounts
    List(Listing),
    /// Stop every credential of an account, until it is enabled again
    Disable { username: Username },
    /// Let a disabled or suspended account in again
    Enable { username: Username },
    /// Set a new password, remove the second factors, and revoke every session and token
    Recover { username: Username },
}

impl Command {
    pub async fn run(self, host: &Host) -> Result<()> {
        match self {
            Self::Add { username, role, robot } => add(host, username, role, robot).await,
            Self::List(listing) => list(host, &listing).await,
            Self::Disable { username } => set_state(host, &username, AccountState::Disabled).await,
            Self::Enable { username } => set_state(host, &username, AccountState::Active).await,
            Self::Recover { username } => {
                let permit = host.permit_on(&username).await?;
                host.identity.recover(&permit, &read_password()?).await?;
                say(format!("{username} has a new password, and must set up a second factor again"))
            }
        }
    }
}

async fn add(host: &Host, username: Username, role: Role, robot: bool) -> Result<()> {
    let password = if robot { None } else { Some(read_password()?) };
    let account = match password {
        Some(password) if role == Role::Admin && !host.hold.is_founded().await? => {
            let permit = host.permit(Founding { knows_bootstrap_secret: false })?;
            host.hold.found(&permit, username, password).await?
        }
        password => {
            let new = NewAccount { username, password, role: Some(role), robot };
            host.identity.create_account(&host.permit(Server)?, new).await?
        }
    };
    say(format!("created {} ({})", account.username, account.id))
}

async fn list(host: &Host, listing: &Listing) -> Result<()> {
    let permit = host.permit(Server)?;
    let headings = ["USERNAME", "ROLE", "STATE", "SECOND FACTOR", "ID"];
    let cells = |it: &Account| {
        let factor = if it.robot { "robot" } else { it.second_factor_setup_state.name() };
        [&it.username, it.role.name(), it.account_state.name(), factor, &it.id].map(str::to_owned)
    };
    let fetch = async |request: &_| host.identity.accounts(&permit, request).await;
    listing.print("there are no accounts; see `purser account add`", headings, cells, fetch).await
}

async fn set_state(host: &Host, username: &Username, state: AccountState) -> Result<()> {
    let change = AccountChange { account_state: Some(state), role: None };
    host.identity.change_account(&host.permit_on(username).await?, change).await?;
    say(format!("{username} is {state}"))
}
