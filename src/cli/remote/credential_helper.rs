//! `purser credential-helper`, which also runs when invoked as `docker-credential-purser`.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, Subcommand};
use secrecy::{ExposeSecret, SecretString};
use serde::Deserialize;
use serde_json::json;

use super::Remote;
use crate::cli::terminal::{note, read_input, say, to_json};
use crate::client::docker::{DockerConfig, Logins, RegistryLogin, host_of, link_helper};
use crate::client::{Client, Home};
use crate::error::{Error, Result};
use crate::types::json;

/// Docker matches this exact text, and then continues without credentials.
const NOT_FOUND: &str = "credentials not found in native keychain";

#[derive(Args)]
pub struct CredentialHelper {
    #[command(flatten)]
    remote: Remote,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Configure Docker to get the server's credentials from Purser, so that its config holds no
    /// secret
    Install {
        /// A folder on PATH for the link docker-credential-purser [default: beside purser, or
        /// ~/.local/bin]
        #[arg(long, value_name = "DIR")]
        bin_dir: Option<PathBuf>,
    },
    /// Remove the helper from Docker's config, and revoke its token
    Uninstall,
    /// For Docker: print the credentials for the registry on standard input
    Get,
    /// For Docker: save the credentials on standard input
    Store,
    /// For Docker: forget the credentials for the registry on standard input
    Erase,
    /// For Docker: print each registry that has credentials, with its username
    List,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct DockerCredentials {
    #[serde(rename = "ServerURL")]
    server: String,
    username: String,
    secret: SecretString,
}

impl CredentialHelper {
    pub async fn run(self) -> Result<()> {
        let home = Home::locate()?;
        let result = match self.command {
            Command::Install { bin_dir } => return install(self.remote.connect()?, bin_dir).await,
            Command::Uninstall => return uninstall(&self.remote, &home).await,
            Command::Get => get(&self.remote, &home).await,
            Command::Store => store(&home),
            Command::Erase => erase(&home).await,
            Command::List => list(&home),
        };
        // Docker reads a helper's error message from standard output.
        result.or_else(|error| say(&error).and(Err(Error::already_told())))
    }
}

async fn install(Client { api, home, .. }: Client, bin_dir: Option<PathBuf>) -> Result<()> {
    let (host, mut config) = (api.server.authority(), DockerConfig::load()?);
    let (link, is_on_path) = link_helper(bin_dir)?;
    config.use_helper(host)?;
    say(format!(
        "Docker now asks {} for {host}, as {} says",
        link.display(),
        config.path.display()
    ))?;
    if !is_on_path {
        note(format!(
            "add {} to PATH, or Docker will not find it",
            crate::platform::files::parent(&link).display()
        ));
    }
    let renewed = match home.sign_in()?.filter(|it| it.server == api.server) {
        Some(sign_in) => Logins::load(&home)?.renew(&sign_in).await,
        None => Err(Error::setup(format!("run `purser login --server {}`", api.server))),
    };
    renewed.unwrap_or_else(|why| note(format!("it has no token to give yet: {why}")));
    Ok(())
}

async fn uninstall(remote: &Remote, home: &Home) -> Result<()> {
    let mut config = DockerConfig::load()?;
    let server = remote.server.clone().or(home.sign_in()?.map(|it| it.server));
    let host = match (server, &config.hosts_using_helper()[..]) {
        (Some(server), _) => server.authority().to_owned(),
        (None, [only]) => only.to_string(),
        (None, _) => return Err(Error::setup("say which registry, with --server URL")),
    };
    config.drop_helper(&host)?;
    forget(home, &host).await?;
    say(format!("Docker no longer asks Purser for {host}"))
}

async fn get(remote: &Remote, home: &Home) -> Result<()> {
    let server = read_input()?;
    let host = host_of(&server);
    let answer = |username: &str, secret: &SecretString| {
        say(
            json!({"ServerURL": server.trim(), "Username": username, "Secret": secret.expose_secret()}),
        )
    };
    if let (Some(server), Some(token)) = (&remote.server, super::token_in_environment())
        && server.authority() == host
    {
        // `<token>` is Docker's placeholder username for a secret that needs none.
        return answer("<token>", &token);
    }

    let mut logins = Logins::load(home)?;
    if logins.by_host.get(&host).is_some_and(RegistryLogin::is_due_for_renewal)
        && let Some(sign_in) = home.sign_in()?.filter(|it| it.server.authority() == host)
        && let Err(why) = logins.renew(&sign_in).await
    {
        note(format!("purser: Docker's token for {host} needs renewing: {why}"));
    }
    let login = logins.by_host.get(&host).filter(|login| login.is_valid_for(Duration::ZERO));
    login.map_or(Err(Error::setup(NOT_FOUND)), |login| answer(&login.username, &login.token))
}

fn store(home: &Home) -> Result<()> {
    let DockerCredentials { server, username, secret } = json::parse(read_input()?.as_bytes())?;
    let (mut logins, host) = (Logins::load(home)?, host_of(&server));
    // `docker login` with no credentials stores the token that it just got from this helper. Keep
    // the existing entry, which also has the token's ID.
    if logins
        .by_host
        .get(&host)
        .is_some_and(|it| it.token.expose_secret() == secret.expose_secret())
    {
        return Ok(());
    }
    let login =
        RegistryLogin { username, token: secret, token_id: None, expires_at: None, replaced: None };
    logins.set(&host, Some(login)).map(drop)
}

async fn erase(home: &Home) -> Result<()> {
    forget(home, &host_of(&read_input()?)).await
}

fn list(home: &Home) -> Result<()> {
    let logins = Logins::load(home)?.by_host;
    say(to_json(&logins.iter().map(|(host, it)| (host, &it.username)).collect::<BTreeMap<_, _>>())?)
}

/// Removes the login for `host`, and uses the saved sign-in to revoke the tokens that the helper
/// created. Prints a warning if they cannot be revoked.
pub(super) async fn forget(home: &Home, host: &str) -> Result<()> {
    let sign_in = home.sign_in()?.filter(|it| it.server.authority() == host);
    let Some(login) = Logins::load(home)?.set(host, None)? else { return Ok(()) };
    let revoked = match &sign_in {
        Some(sign_in) => login.revoke(&sign_in.api()?).await.is_ok(),
        None => false,
    };
    if let Some(id) = login.token_id.filter(|_| !revoked) {
        note(format!("purser: the token {id} is forgotten but not revoked; do that in the portal"));
    }
    Ok(())
}
