//! `purser token`

use clap::Subcommand;
use serde_json::Value;

use super::Manage;
use super::account;
use super::reply::{Reply, body, expires_at, field, text_of};
use super::server::{Path, Server};
use crate::cli::terminal::{Expires, note};
use crate::error::Result;
use crate::policy::Scope;
use crate::types::{Label, TokenId, Username};

#[derive(Subcommand)]
pub enum Command {
    /// Create an access token, and print it once
    Create {
        username: Username,
        /// What the token may do, such as 'repository:alice/*:pull,push'. Can be repeated
        #[arg(long = "scope", value_name = "SCOPE", required = true)]
        scopes: Vec<Scope>,
        /// A note of what the token is for
        #[arg(long)]
        label: Option<Label>,
        /// A duration, a time, or never [default: 90d]
        #[arg(long, value_name = "WHEN")]
        expires: Option<Expires>,
    },
    /// List an account's access tokens
    List { username: Username },
    /// Revoke an access token, and the registry tokens issued for it
    Revoke { username: Username, token_id: TokenId },
}

impl Manage for Command {
    async fn run(self, server: &Server<'_>) -> Result<()> {
        match self {
            Self::Create { username, scopes, label, expires } => {
                let new = body([
                    field("scopes", Some(scopes)),
                    field("label", label),
                    expires_at(expires, server.now()),
                ]);
                let minted = server.post(&tokens_of(server, &username).await?, new).await?;
                if !server.json {
                    note(format!(
                        "created {}, expires {}",
                        minted.text("token_id"),
                        minted.expiry()
                    ));
                }
                server.print(&minted, minted.text("token"))
            }
            Self::List { username } => {
                let cells = |token: &Value| {
                    let scopes: Vec<_> = token.list("scopes").iter().map(text_of).collect();
                    [
                        token.text("token_id"),
                        token.expiry().to_string(),
                        scopes.join(" "),
                        token.text("label"),
                    ]
                };
                let (list, if_empty) = (
                    (tokens_of(server, &username).await?, "tokens"),
                    "the account has no tokens; see `purser token create`",
                );
                server.print_list(list, if_empty, ["ID", "EXPIRES", "SCOPES", "LABEL"], cells).await
            }
            Self::Revoke { username, token_id } => {
                server
                    .delete(&tokens_of(server, &username).await?.join(&format!("/{token_id}")))
                    .await?;
                server.print(
                    &body([field("token_id", Some(&token_id))]),
                    format!("revoked {token_id}"),
                )
            }
        }
    }
}

/// Someone who is signed in manages their own tokens on the public listener. Anything else takes an admin.
async fn tokens_of(server: &Server<'_>, username: &Username) -> Result<Path> {
    if server.has_public_listener() {
        let caller = server.get(&Path::Public("/whoami".into())).await?;
        if caller.text("username") == **username && caller.at("token_id").is_null() {
            return Ok(Path::Public("/account/tokens".into()));
        }
    }
    Ok(account::path_of(&account::find(server, username).await?).join("/tokens"))
}
