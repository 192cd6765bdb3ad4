//! The admin's credentials, which `purser serve --init` shows once.

use std::io::{IsTerminal, stdout};

use secrecy::ExposeSecret;

use super::terminal::say;
use crate::error::{During, Result};
use crate::platform::config::Settings;
use crate::platform::files;
use crate::services::hold::FirstLogin;

/// Prints the credentials on a terminal. Any other output probably ends up in a log, so in that
/// case the credentials go to a file.
pub fn show(login: &FirstLogin, settings: &Settings) -> Result<()> {
    let text = text(login, settings);
    if stdout().is_terminal() {
        return say(text);
    }
    let path = settings.data_dir.join("first-login.txt");
    files::replace(&path, text.as_bytes()).during(format!("write {}", path.display()))?;
    say(format!(
        "The admin's password and a token are in {}. Read it, then delete it.",
        path.display()
    ))
}

fn text(login: &FirstLogin, settings: &Settings) -> String {
    let (public, private) = (settings.public_origin(), settings.private_origin());
    let username = &login.username;
    let (password, token) = (login.password.expose_secret(), login.token.token.expose_secret());
    let host = public.authority();
    let credentials = format!(
        "
Purser is ready. Keep these now: they are not shown again.

  Admin URL: {private}/admin
  Portal:    {public}/account
  Username:  {username}
  Password:  {password}
"
    );
    if !settings.registry_enabled {
        return credentials;
    }
    format!(
        "{credentials}  Token:     {token}

The token is for the registry, and lasts 24 hours. To try it with an empty image:

  echo {token} | docker login {host} -u {username} --password-stdin
  tar -cf - -T /dev/null | docker import - purser-hello
  docker tag purser-hello {host}/{username}/hello
  docker push {host}/{username}/hello
"
    )
}
