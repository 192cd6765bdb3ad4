//! The form that creates an access token, for the caller or for a robot, and the page that shows
//! the new token.

use secrecy::{ExposeSecret, SecretString};
use serde::Deserialize;

use super::{PageContext, ShownOnce, wording};
use crate::error::Result;
use crate::http::pages::html::render;
use crate::http::pipeline::reply::Reply;
use crate::policy::{Scope, Scopes};
use crate::services::identity::{MintedToken, NewToken};
use crate::types::{Label, NamePattern, Tag, Timestamp, given};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TokenForm {
    label: Option<Label>,
    /// Comma-separated repository actions, a complete scope of another kind, or `custom` to use
    /// `scopes`.
    purpose: String,
    repository: Option<NamePattern>,
    /// The tag to use in the `docker pull` command that is shown with the token.
    pub tag: Option<Tag>,
    #[serde(default)]
    scopes: Vec<Scope>,
    #[serde(default, deserialize_with = "given")]
    expires_at: Option<Option<Timestamp>>,
}

impl TokenForm {
    pub fn request(self) -> Result<NewToken> {
        let repository = self.repository.map_or("*".to_owned(), |pattern| pattern.to_string());
        let scopes: Scopes = match self.purpose.as_str() {
            "custom" => self.scopes.into_iter().collect(),
            scope if scope.contains(':') => scope.parse()?,
            actions => format!("repository:{repository}:{actions}").parse()?,
        };
        Ok(NewToken { label: self.label, scopes, expires_at: self.expires_at, on_device: false })
    }
}

pub fn show(
    context: PageContext,
    username: &str,
    tag: Option<Tag>,
    MintedToken { token, record }: MintedToken,
) -> Reply {
    let mut commands = docker_login(&context, username, &token);
    let mut secrets = vec![("Token", token.clone())];
    if let Some(Scope::Repository(pattern, _)) = record.scopes.first() {
        if let NamePattern::Exact(name) = pattern
            && let Some(tag) = tag
        {
            commands += &format!("\ndocker pull {}/{name}:{tag}", context.registry.authority());
        }
        secrets.push(("With Docker", commands.into()));
    }
    let (lifetime, scopes) =
        (context.lifetime(record.expiry), record.scopes.iter().map(wording::scope));
    let limits = scopes.collect::<Vec<_>>().join("; ");
    show_secrets(
        context,
        format!("It acts as {username}, and can at most: {limits}. It {lifetime}."),
        secrets,
    )
}

pub(super) fn docker_login(context: &PageContext, username: &str, token: &SecretString) -> String {
    let (secret, host) = (token.expose_secret(), context.registry.authority());
    format!("echo {secret} | docker login {host} -u {username} --password-stdin")
}

pub(super) fn show_secrets(
    context: PageContext,
    lead: String,
    secrets: Vec<(&'static str, SecretString)>,
) -> Reply {
    let (title, continue_url) = ("Copy the token now".into(), context.here.clone());
    render(&ShownOnce { context, title, lead, secrets, continue_url, file_name: None })
}
