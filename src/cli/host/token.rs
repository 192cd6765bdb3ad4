//! `purser token`

use clap::Subcommand;
use secrecy::ExposeSecret;

use super::Host;
use crate::cli::terminal::{Expires, Listing, note, say, to_json};
use crate::error::Result;
use crate::policy::{Scope, can};
use crate::services::identity::{NewToken, Token};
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
        /// Print the token with its ID and expiry, as JSON
        #[arg(long)]
        json: bool,
    },
    /// List an account's access tokens
    List {
        username: Username,
        #[command(flatten)]
        listing: Listing,
    },
    /// Revoke an access token, and the registry tokens issued for it
    Revoke { username: Username, token_id: TokenId },
}

impl Command {
    pub async fn run(self, host: &Host) -> Result<()> {
        match self {
            Self::Create { username, scopes, label, expires, json } => {
                let expires_at = expires.map(|expires| expires.from(host.context.now()));
                let new = NewToken {
                    label,
                    scopes: scopes.into_iter().collect(),
                    expires_at,
                    on_device: false,
                };
                let minted =
                    host.identity.mint_token(&host.permit_on(&username).await?, new).await?;
                if json {
                    return say(to_json(&minted)?);
                }
                note(format!(
                    "created {}, expires {}",
                    minted.record.token_id, minted.record.expiry
                ));
                say(minted.token.expose_secret())
            }
            Self::List { username, listing } => list(host, &username, &listing).await,
            Self::Revoke { username, token_id } => {
                host.identity
                    .revoke_token(
                        &host.permit_on::<can::ManageCredentials>(&username).await?,
                        &token_id,
                    )
                    .await?;
                say(format!("revoked {token_id}"))
            }
        }
    }
}

async fn list(host: &Host, username: &Username, listing: &Listing) -> Result<()> {
    let permit = host.permit_on::<can::ManageCredentials>(username).await?;
    let cells = |token: &Token| {
        let label = token.label.as_deref().unwrap_or_default().to_owned();
        [token.token_id.to_string(), token.expiry.to_string(), token.scopes.join(" "), label]
    };
    let fetch = async |request: &_| host.identity.tokens(&permit, request).await;
    let if_empty = "the account has no tokens; see `purser token create`";
    listing.print(if_empty, ["ID", "EXPIRES", "SCOPES", "LABEL"], cells, fetch).await
}
