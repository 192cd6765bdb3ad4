//! The command line: `serve`, and the host commands that work on the same store beside it.

mod account;
mod audit;
mod crew;
mod first_login;
mod logging;
mod serve;
mod terminal;
mod token;

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;

use clap::{Args, CommandFactory, Parser, Subcommand};

use self::terminal::say;
use crate::app::App;
use crate::clock::SystemClock;
use crate::config::{Settings, Source};
use crate::error::{During, Error, Result};
use crate::policy::{Ability, AccountFacts, Actor, Permit, Role, authorize};
use crate::types::Username;

#[derive(Parser)]
#[command(name = "purser", version, about)]
struct Cli {
    #[command(flatten)]
    location: Location,
    #[command(subcommand)]
    command: Command,
}

#[derive(Args)]
struct Location {
    /// A TOML file of settings
    #[arg(long, global = true, value_name = "FILE", env = "PURSER_CONFIG", display_order = 100)]
    config: Option<String>,
    /// Where the store, the keys and the blobs are kept [default: ./data]
    #[arg(long, global = true, value_name = "DIR", display_order = 100)]
    data_dir: Option<String>,
}

#[derive(Subcommand)]
enum Command {
    /// Run the server
    Serve(serve::Serve),
    /// Add, list, disable and recover accounts
    #[command(subcommand)]
    Account(account::Command),
    /// Make, list and revoke access tokens
    #[command(subcommand)]
    Token(token::Command),
    /// Say who may use the registry
    #[command(subcommand)]
    Crew(crew::Command),
    /// Check and export the audit log
    #[command(subcommand)]
    Audit(audit::Command),
    /// Work with the settings
    #[command(subcommand)]
    Config(ConfigCommand),
    /// Print a completion script for a shell
    Completions { shell: clap_complete::Shell },
}

#[derive(Subcommand)]
enum ConfigCommand {
    /// Read the settings as `serve` would, and change nothing
    Check,
}

/// Runs the `purser` command with this process's arguments and environment.
pub fn run() -> ExitCode {
    let cli = Cli::parse();
    let runtime = tokio::runtime::Runtime::new().during("start the runtime");
    match runtime.and_then(|runtime| runtime.block_on(dispatch(cli))) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            writeln!(std::io::stderr(), "purser: {error}").ok();
            ExitCode::FAILURE
        }
    }
}

async fn dispatch(Cli { location, command }: Cli) -> Result<()> {
    match command {
        Command::Serve(serve) => serve.run(location.source()?).await,
        Command::Account(command) => {
            let may_create = matches!(command, account::Command::Add { role: Role::Admin, .. });
            location.on_host(may_create, async |host| command.run(host).await).await
        }
        Command::Token(command) => {
            location.on_host(false, async |host| command.run(host).await).await
        }
        Command::Crew(command) => {
            location.on_host(false, async |host| command.run(host).await).await
        }
        Command::Audit(command) => {
            location.on_host(false, async |host| command.run(host).await).await
        }
        Command::Config(ConfigCommand::Check) => {
            let settings = Settings::read(location.source()?)?;
            settings
                .warnings
                .iter()
                .for_each(|warning| terminal::note(format!("warning: {warning}")));
            say("the settings are valid")
        }
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "purser", &mut script);
            say(String::from_utf8_lossy(&script).trim_end())
        }
    }
}

impl Location {
    fn source(&self) -> Result<Source> {
        let mut source = Source::default();
        if let Some(path) = self.config.as_ref().filter(|path| !path.is_empty()) {
            source.file(&PathBuf::from(path))?;
        }
        let text = |text: std::ffi::OsString| text.to_string_lossy().into_owned();
        source.environment(std::env::vars_os().map(|(name, value)| (text(name), text(value))));
        source.flag("data_dir", self.data_dir.as_deref());
        Ok(source)
    }

    async fn on_host(
        &self,
        may_create: bool,
        work: impl AsyncFnOnce(&Host) -> Result<()>,
    ) -> Result<()> {
        let settings = Settings::read(self.source()?)?;
        if settings.store_is_absent() && !may_create {
            return Err(Error::setup(format!(
                "there is no store in {}; give the server's --data-dir or --config",
                settings.data_dir.display()
            )));
        }
        let host = Host(App::open(settings, SystemClock::shared()).await?);
        let result = work(&host).await;
        // The command's own change is committed, and the server will seal what this could not.
        if let Err(error) = host.close().await {
            terminal::note(format!("warning: the audit log was not sealed: {error}"));
        }
        result
    }
}

/// The services, used with the authority of someone who can read the data folder.
struct Host(Arc<App>);

impl std::ops::Deref for Host {
    type Target = App;

    fn deref(&self) -> &App {
        &self.0
    }
}

impl Host {
    fn permit<A: Ability>(&self, facts: A::Facts) -> Result<Permit<A>> {
        Ok(authorize(&Actor::Host, facts, self.base.now())?)
    }

    async fn permit_on<A: Ability<Facts = AccountFacts>>(
        &self,
        name: &Username,
    ) -> Result<Permit<A>> {
        self.permit(AccountFacts { account_id: self.identity.find(name).await?.id })
    }
}
