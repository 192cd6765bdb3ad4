//! The command line: `serve`, the host commands (which open the store directly), the client commands
//! (which call a server over HTTP), and the management commands (which can do either).

mod arguments;
mod first_login;
mod host;
mod logging;
mod manage;
mod remote;
mod serve;
mod signals;
mod terminal;

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::{Args, CommandFactory, Parser, Subcommand};

use self::host::{Host, gc, import, jwt, maintenance};
use self::manage::{
    Group, Single, access, access_file, account, audit, crew, explain, grant, quota, repo, team,
    token, whoami,
};
use self::remote::{break_glass, bundle, contact, credential_helper, incident, login};
use self::terminal::say;
use crate::client::docker::HELPER;
use crate::error::{During, Error, Result};
use crate::platform::config::{Settings, Source};
use crate::platform::context::IfNew;

use crate::types::pasted;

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
    /// The server's TOML settings file
    #[arg(long, global = true, value_name = "FILE", env = "PURSER_CONFIG", display_order = 100)]
    config: Option<String>,
    /// Where the server keeps its store, keys and blobs [default: ./data]
    #[arg(long, global = true, value_name = "DIR", display_order = 100)]
    data_dir: Option<String>,
}

#[derive(Subcommand)]
enum Command {
    /// Run the server
    Serve(serve::Serve),
    /// Add, invite, list, disable, recover and delete accounts
    Account(Group<account::Command>),
    /// Create, list and revoke access tokens
    Token(Group<token::Command>),
    /// Manage the crew: the users who may use the registry
    Crew(Group<crew::Command>),
    /// Manage teams, their members and their robots
    Team(Group<team::Command>),
    /// List, create and delete repositories, and change their settings
    Repo(Group<repo::Command>),
    /// Give, list and revoke access to repositories
    Grant(Group<grant::Command>),
    /// Show or remove all of one person's access to the registry
    Access(Group<access::Command>),
    /// Make the server match an access file, all or nothing
    Apply(Single<access_file::Apply>),
    /// Print the server's teams, crew, bars, grants and settings as an access file
    Export(Single<access_file::Export>),
    /// Say whether an account may do something, and why
    Explain(Single<explain::Explain>),
    /// Show the account and the credential that management commands use
    Whoami(Single<whoami::WhoAmI>),
    /// Copy images from a registry's data folder, or from an OCI layout
    Import(import::Import),
    /// Apply retention rules, and delete the data that no image needs
    Gc(gc::Gc),
    /// Show and limit each namespace's storage
    Quota(Group<quota::Command>),
    /// Manage the key that signs JWTs for guarded services
    #[command(subcommand)]
    Jwt(jwt::Command),
    /// Check and export the audit log
    Audit(Group<audit::Command>),
    /// Check the database against the stored blobs, and mark damaged layers for repair by the next push
    Fsck(maintenance::Fsck),
    /// Back up everything to a folder or a bucket. Servers can keep running
    Backup {
        /// An empty folder, or s3://bucket/prefix
        #[arg(value_name = "LOCATION")]
        to: String,
        /// Replace the backup that is there, copying only what has changed. If this is interrupted, the
        /// previous backup can still be restored
        #[arg(long)]
        update: bool,
    },
    /// Restore a backup into the configured installation, which must be empty
    Restore {
        /// A folder, or s3://bucket/prefix
        #[arg(value_name = "LOCATION")]
        from: String,
    },
    /// Copy a stopped installation into the configured one, which must be empty
    Move {
        /// The old data folder, or the old settings file
        from: PathBuf,
    },
    /// Manage the key that encrypts the store's secrets
    #[command(subcommand)]
    Keys(maintenance::Keys),
    /// Work with the settings
    #[command(subcommand)]
    Config(ConfigCommand),
    /// Sign in to a server, by approving this machine in a browser
    Login(login::Login),
    /// Sign out, and revoke this machine's tokens
    Logout,
    /// Let Docker push and pull using your sign-in
    CredentialHelper(credential_helper::CredentialHelper),
    /// Record, share and download encrypted evidence
    Incident(incident::Incident),
    /// Manage your key and your trusted contacts
    Contact(contact::Contact),
    /// Check and decrypt a downloaded bundle
    Bundle(bundle::BundleCommand),
    /// Opt an incident in to escrow, create the escrow key, or decrypt a release
    BreakGlass(break_glass::BreakGlass),
    /// Print a completion script for a shell
    Completions { shell: clap_complete::Shell },
}

#[derive(Subcommand)]
enum ConfigCommand {
    /// Validate the settings as `serve` would, without changing anything
    Check,
}

/// Runs the `purser` command with this process's arguments and environment.
pub fn run() -> ExitCode {
    let mut arguments: Vec<_> = std::env::args_os().collect();
    if arguments.first().is_some_and(|program| Path::new(program).ends_with(HELPER)) {
        arguments.splice(..1, ["purser", "credential-helper"].map(Into::into));
    }
    let cli: Cli = arguments::parse(&arguments);
    let runtime = tokio::runtime::Runtime::new().during("start the runtime");
    match runtime.and_then(|runtime| runtime.block_on(dispatch(cli))) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if error.message().is_empty() => ExitCode::FAILURE,
        Err(error) => {
            writeln!(std::io::stderr(), "purser: {error}").ok();
            ExitCode::FAILURE
        }
    }
}

async fn dispatch(Cli { location, command }: Cli) -> Result<()> {
    match command {
        Command::Serve(serve) => serve.run(location.source()?).await,
        Command::Account(command) => command.run(&location).await,
        Command::Token(command) => command.run(&location).await,
        Command::Crew(command) => command.run(&location).await,
        Command::Team(command) => command.run(&location).await,
        Command::Repo(command) => command.run(&location).await,
        Command::Grant(command) => command.run(&location).await,
        Command::Access(command) => command.run(&location).await,
        Command::Apply(command) => command.run(&location).await,
        Command::Export(command) => command.run(&location).await,
        Command::Explain(command) => command.run(&location).await,
        Command::Whoami(command) => command.run(&location).await,
        Command::Quota(command) => command.run(&location).await,
        Command::Audit(command) => command.run(&location).await,
        Command::Import(command) => location.on_host(async |host| command.run(host).await).await,
        Command::Gc(command) => location.on_host(async |host| command.run(host).await).await,

        Command::Jwt(command) => location.on_host(async |host| command.run(host).await).await,

        Command::Fsck(command) => location.on_host(async |host| command.run(host).await).await,
        Command::Keys(command) => location.on_host(async |host| command.run(host).await).await,
        Command::Backup { to, update } => {
            let to = maintenance::backup_location(&to, location.source()?).await?;
            location.on_host(async |host| maintenance::back_up(host, &to, update).await).await
        }
        Command::Restore { from } => {
            let from = maintenance::backup_location(&from, location.source()?).await?;
            maintenance::restore(location.source()?, &from).await
        }
        Command::Move { from } => maintenance::move_from(location.source()?, from).await,
        Command::Config(ConfigCommand::Check) => {
            let settings = Settings::read(location.source()?)?;
            settings
                .warnings
                .iter()
                .for_each(|warning| terminal::note(format!("warning: {warning}")));
            match settings.ambiguous.is_empty() {
                true => say("the settings are valid"),
                false => Err(Error::setup(settings.ambiguous.join("\n"))),
            }
        }
        Command::Login(login) => login.run().await,
        Command::Logout => login::logout().await,
        Command::CredentialHelper(helper) => helper.run().await,
        Command::Incident(incident) => incident.run().await,
        Command::Contact(contact) => contact.run().await,
        Command::Bundle(bundle) => bundle.run().await,
        Command::BreakGlass(command) => command.run().await,
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "purser", &mut script);
            say(String::from_utf8_lossy(&script).trim_end())
        }
    }
}

impl Location {
    async fn on_host(&self, work: impl AsyncFnOnce(&Host) -> Result<()>) -> Result<()> {
        Host::run(self.source()?, IfNew::Refuse, work).await
    }

    /// Whether the command line or the environment says where an installation is, or there is one in the
    /// default place.
    fn has_installation(&self) -> Result<bool> {
        let variables =
            ["PURSER_DATA_DIR", "PURSER_DATABASE_URL"].map(|name| std::env::var(name).ok());
        let is_named = [&self.config, &self.data_dir]
            .into_iter()
            .chain(&variables)
            .flatten()
            .any(|it| !it.is_empty());
        Ok(is_named || !Settings::read(self.source()?)?.store_is_absent())
    }

    fn source(&self) -> Result<Source> {
        let mut source = Source::default();
        if let Some(path) = self.config.as_ref().filter(|path| !path.is_empty()) {
            pasted::check_not_url(path).map_err(|why| Error::setup(format!("--config: {why}")))?;
            source.file(Path::new(path))?;
        }
        source.process_environment();
        source.flag("data_dir", self.data_dir.as_deref());
        Ok(source)
    }
}
