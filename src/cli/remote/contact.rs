//! `purser contact`

use std::io::{IsTerminal, stdin};
use std::path::PathBuf;

use clap::{Args, Subcommand};
use serde::Serialize;

use super::Remote;
use crate::cli::terminal::{Listing, ask, ask_secret, note, read_new_secret, say};
use crate::client::records::Relationship;
use crate::client::{Client, Home, OwnKey, PublicKey};
use crate::error::{Error, Result};
use crate::types::{Label, Username};

#[derive(Args)]
pub struct Contact {
    #[command(flatten)]
    remote: Remote,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Create and publish your key, or show your existing key
    Keygen {
        /// Replace your key. The old key stays on this machine, to decrypt earlier recordings
        #[arg(long)]
        replace: bool,
    },
    /// Write your key to a new, passphrase-protected file, which the portal can also read
    Backup { file: PathBuf },
    /// Restore your key to this machine from a backup made by this command line or the portal
    Restore { file: PathBuf },
    /// Ask someone to be your trusted contact
    Invite { username: Username },
    /// Agree to be someone's trusted contact. Creates your key if you have none
    Accept { username: Username },
    /// List your contacts, and the people who have you as a contact
    List(Listing),
    /// Check a contact's key against the fingerprint that they tell you, and trust it from now on
    Verify {
        #[arg(required_unless_present = "own")]
        username: Option<Username>,
        /// Verify your own key, on a machine that records but does not have the private key
        #[arg(long, conflicts_with = "username")]
        own: bool,
        /// The fingerprint that the key's owner gave you. Prompted for if omitted
        #[arg(long)]
        fingerprint: Option<String>,
    },
    /// Stop all future sharing with a contact, or stop being theirs
    Revoke { username: Username },
}

#[derive(Serialize)]
struct Row {
    owner: Username,
    contact: Username,
    state: Label,
    fingerprint: Option<String>,
    /// `yours`, `verified`, `changed` or `unverified`, according to this machine's pinned keys.
    key: &'static str,
}

impl Contact {
    pub async fn run(self) -> Result<()> {
        let connect = || self.remote.connect();
        match self.command {
            Command::Restore { file } => {
                show_key(&Home::locate()?.restore_key(&file, &|| ask_secret("Passphrase: "))?)
            }
            Command::Backup { file } => {
                let key = connect()?.back_up_key(&file, &|| read_new_secret("passphrase")).await?;
                say(format!("{} holds the key {}", file.display(), key.fingerprint()))
            }
            Command::Keygen { replace } => {
                show_key(&connect()?.own_key(replace).await?)?;
                if replace {
                    note(
                        "run `purser contact verify --own` on your other machines that record; those who share with you must verify you again",
                    );
                }
                Ok(())
            }
            Command::Invite { username } => {
                connect()?.invite(&username).await?;
                say(format!(
                    "invited {username}; once they have run `purser contact accept`, run `purser contact verify {username}`"
                ))
            }
            Command::Accept { username } => {
                let key = connect()?.accept(&username).await?;
                say(format!(
                    "you are now a trusted contact of {username}; tell them your fingerprint yourself, by voice or in person"
                ))?;
                show_key(&key)
            }
            Command::List(listing) => list(&connect()?, &listing).await,
            Command::Verify { username: None, fingerprint, .. } => {
                connect()?
                    .verify_own(&read_fingerprint("Your fingerprint: ", fingerprint)?)
                    .await?;
                say("what this machine records will open with that key")
            }
            Command::Verify { username: Some(username), fingerprint, .. } => {
                connect()?
                    .verify_contact(&username, |key| confirm(&username, key, fingerprint))
                    .await?;
                say(format!("{username}'s key is verified; you can now share with them"))
            }
            Command::Revoke { username } => {
                connect()?.revoke_contact(&username).await?;
                say(
                    "nothing more will be delivered; what was already downloaded cannot be taken back",
                )
            }
        }
    }
}

fn show_key(OwnKey { public, path, is_new }: &OwnKey) -> Result<()> {
    say(format!("fingerprint: {}", public.fingerprint()))?;
    let advice =
        if *is_new { "; back it up, since nothing wrapped for it opens without it" } else { "" };
    say(format!("private key: {}{advice}", path.display()))
}

/// Gets a fingerprint from the flag or a prompt. The user must type the fingerprint, because one
/// that was merely displayed could be accepted without being compared.
pub(super) fn read_fingerprint(prompt: &str, given: Option<String>) -> Result<String> {
    let typed = match given {
        Some(typed) => typed,
        None if stdin().is_terminal() => ask(prompt)?,
        None => {
            return Err(Error::invalid("give --fingerprint, as the key's holder tells it to you"));
        }
    };
    if typed.chars().filter(char::is_ascii_alphanumeric).count() != 20 {
        return Err(Error::invalid("a fingerprint is five groups of four characters"));
    }
    Ok(typed)
}

fn confirm(name: &Username, key: &PublicKey, given: Option<String>) -> Result<()> {
    if !key
        .has_fingerprint(&read_fingerprint(&format!("Fingerprint that {name} tells you: "), given)?)
    {
        return Err(Error::setup(format!(
            "that is not the fingerprint of the key that the server has for {name}; \
             if you typed it right, do not share through this server"
        )));
    }
    Ok(())
}

async fn list(client: &Client, listing: &Listing) -> Result<()> {
    client.sync_contacts().await;
    let pins = client.home.pins(&client.api.server)?.contacts;
    let row = |it: Relationship| {
        let key = match pins.get(&it.recipient_username) {
            _ if client.username.as_ref() == Some(&it.recipient_username) => "yours",
            Some(pin) if it.publishes(&pin.public_key) => "verified",
            Some(_) if &*it.relationship_state == "active" => "changed",
            _ => "unverified",
        };
        let fingerprint = pins.get(&it.recipient_username).map(|pin| pin.public_key.fingerprint());
        Row {
            owner: it.owner_username,
            contact: it.recipient_username,
            state: it.relationship_state,
            fingerprint,
            key,
        }
    };
    let rows = client.relationships().await?.into_iter().map(row).collect();
    let cells = |it: &Row| {
        let fingerprint = it.fingerprint.as_deref().unwrap_or_default();
        [&it.owner, &it.contact, &*it.state, it.key, fingerprint].map(str::to_owned)
    };
    let headings = ["OWNER", "CONTACT", "STATE", "KEY", "VERIFIED FINGERPRINT"];
    listing
        .print_all("there are no contacts; see `purser contact invite`", headings, cells, rows)
        .await
}
