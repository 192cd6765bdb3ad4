//! Management commands. Each calls the management API: in this process if the installation is on this
//! machine, and otherwise over the network.

pub mod access;
pub mod access_file;
pub mod account;
pub mod audit;
pub mod crew;
pub mod explain;
pub mod grant;
pub mod quota;
mod reply;
pub mod repo;
mod server;
pub mod team;
pub mod token;
pub mod whoami;

use clap::{Args, Subcommand};

use self::server::Server;
use super::Location;
use super::host::Host;
use super::remote::{Trust, token_in_environment};
use super::terminal::note;
use crate::client::{Client, Home};
use crate::error::{Error, Result};
use crate::platform::config::Origin;
use crate::platform::context::IfNew;

pub trait Manage {
    async fn run(self, server: &Server) -> Result<()>;

    /// Whether the command may create an installation on this machine.
    fn if_new(&self) -> IfNew {
        IfNew::Refuse
    }
}

#[derive(Args)]
struct Target {
    /// Manage the server at this URL, with the saved sign-in or PURSER_TOKEN [default: the installation on
    /// this machine, or else PURSER_SERVER, or else the server you are signed in to]
    #[arg(long, global = true, value_name = "URL", display_order = 90)]
    server: Option<Origin>,
    /// The URL of the same server's private listener, which gets the same credential [env: PURSER_ADMIN_SERVER]
    #[arg(long, global = true, value_name = "URL", display_order = 91)]
    admin_server: Option<Origin>,
    #[command(flatten)]
    trust: Trust,
    /// Print JSON instead of text
    #[arg(long, global = true, display_order = 93)]
    json: bool,
}

/// A management command that has subcommands.
#[derive(Args)]
pub struct Group<C: Subcommand> {
    #[command(flatten)]
    target: Target,
    #[command(subcommand)]
    command: C,
}

#[derive(Args)]
pub struct Single<C: Args> {
    #[command(flatten)]
    command: C,
    #[command(flatten)]
    target: Target,
}

impl<C: Subcommand + Manage> Group<C> {
    pub(super) async fn run(self, location: &Location) -> Result<()> {
        self.target.run(location, self.command).await
    }
}

impl<C: Args + Manage> Single<C> {
    pub(super) async fn run(self, location: &Location) -> Result<()> {
        self.target.run(location, self.command).await
    }
}

impl Target {
    /// Only a flag overrides an installation on this machine. A script may have `PURSER_SERVER` set for
    /// other commands, and must keep managing the installation that it names.
    async fn run(self, location: &Location, command: impl Manage) -> Result<()> {
        let has_flag = self.server.is_some() || self.admin_server.is_some();
        let server = self.server.map_or_else(|| origin_in("PURSER_SERVER"), |it| Ok(Some(it)));
        let admin_server =
            self.admin_server.map_or_else(|| origin_in("PURSER_ADMIN_SERVER"), |it| Ok(Some(it)));
        let is_on_host =
            !has_flag && (command.if_new() == IfNew::Create || location.has_installation()?);
        let is_signed_in =
            || Home::locate().and_then(|home| home.sign_in()).is_ok_and(|it| it.is_some());
        let is_named = [&server, &admin_server].iter().any(|it| !matches!(it, Ok(None)));
        if is_on_host || !is_named && !is_signed_in() {
            if is_named {
                note("using the installation on this machine; give --server to manage another");
            }
            let if_new = command.if_new();
            return Host::run(location.source()?, if_new, async |host| {
                command.run(&Server::on_host(host, self.json)).await
            })
            .await;
        }

        let (admin_server, token) = (admin_server?, token_in_environment());
        let server = server?.or(admin_server.clone().filter(|_| !is_signed_in()));
        let Client { api, ca_file, .. } =
            Client::connect(server, self.trust.ca_file.as_deref(), token.clone())?;
        if !api.has_credential() {
            return Err(Error::setup(format!(
                "you are not signed in to {}; run `purser login`, or set PURSER_TOKEN. To use your sign-in on \
                 the private listener, give its URL as --admin-server",
                api.server
            )));
        }
        let admin = admin_server.map(|origin| api.at(origin, ca_file.as_deref())).transpose()?;
        command.run(&Server::remote(api, admin, token.is_some(), self.json).await?).await
    }
}

fn origin_in(variable: &str) -> Result<Option<Origin>> {
    let text = std::env::var(variable).ok().filter(|text| !text.trim().is_empty());
    text.map(|text| text.trim().parse())
        .transpose()
        .map_err(|why| Error::setup(format!("{variable}: {why}")))
}
