//! `purser incident`

use clap::{Args, Subcommand};
use secrecy::{ExposeSecret, SecretString};
use serde::Deserialize;
use serde_json::{Value, json};

use super::download::Download;
use super::escalate::Escalate;
use super::record::Record;
use super::{Remote, show};
use crate::cli::terminal::{Expires, Listing, ask, note, say};
use crate::client::{Client, ShareOptions, records};
use crate::error::{Error, Result};
use crate::platform::clock::SystemClock;
use crate::types::{DisplayName, Expiry, IncidentId, Label, LinkId, Timestamp, Username};

const DOWNLOADS_REMAIN: &str = "what was already downloaded cannot be taken back";

#[derive(Args)]
pub struct Incident {
    #[command(flatten)]
    remote: Remote,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Encrypt a file or a pipe into a new incident, uploading as it goes. Prints the incident's ID
    Record(Record),
    /// Upload what an interrupted recording left on this machine
    Resume,
    /// List your incidents, and those shared with you
    List(Listing),
    /// Show an incident's recordings, who has access, and who has opened it
    Show {
        id: IncidentId,
        #[arg(long)]
        json: bool,
    },
    /// Share an incident and its key with a verified contact
    Share {
        id: IncidentId,
        username: Username,
        /// A duration, a time, or never
        #[arg(long, value_name = "WHEN", default_value = "never")]
        expires: Expires,
        /// Share only the incident's state and check-ins, without its recordings
        #[arg(long)]
        metadata_only: bool,
        /// Give access only once the incident escalates
        #[arg(long)]
        on_escalation: bool,
        /// Stop sharing the incident with this contact
        #[arg(long, conflicts_with_all = ["expires", "metadata_only", "on_escalation"])]
        revoke: bool,
    },
    /// Alert an incident's contacts, either now or if you miss a check-in
    Escalate(Escalate),
    /// Confirm that you are safe, which restarts an incident's timer
    Safe { id: IncidentId },
    /// Create a link that shows an incident to someone without an account
    Link(Link),
    /// Download, verify and decrypt everything that the server has of an incident
    Download(Download),
    /// Close an incident, so that nothing more can be added
    Close { id: IncidentId },
    /// Permanently delete an incident, for everyone
    Delete {
        id: IncidentId,
        /// Do not ask for confirmation
        #[arg(long, short)]
        yes: bool,
        /// Delete the incident even if it is still open
        #[arg(long)]
        allow_open: bool,
    },
}

#[derive(Args)]
struct Link {
    id: IncidentId,
    /// A duration, a time, or never
    #[arg(long, value_name = "WHEN", default_value = "24h")]
    expires: Expires,
    /// A note of who the link is for
    #[arg(long)]
    label: Option<Label>,
    /// The name that the link's page calls you by. Without it, the page says "Someone"
    #[arg(long)]
    name: Option<DisplayName>,
    /// Let the link download unfinished recordings
    #[arg(long)]
    live: bool,
    /// Put the key in the link, so that whoever has it can decrypt. Implies --live
    #[arg(long)]
    with_key: bool,
    /// Revoke the link with this ID instead
    #[arg(long, value_name = "LINK_ID", conflicts_with_all = ["expires", "label", "name", "live", "with_key"])]
    revoke: Option<LinkId>,
}

impl Incident {
    pub async fn run(self) -> Result<()> {
        if let Command::Download(download) = &self.command
            && download.link
        {
            return download.by_link(&self.remote).await;
        }
        let client = &self.remote.connect()?;
        match self.command {
            Command::Download(download) => download.by_account(client).await,
            Command::Record(record) => record.run(client).await,
            Command::Resume => {
                let resumed = client.resume(&|id| say(id)).await;
                client.reporter.finish();
                let keys_wrapped = client.wrap_local_media_keys().await;
                note(if resumed? == 0 {
                    "nothing is waiting to be sent"
                } else {
                    "what was queued is now on the server"
                });
                keys_wrapped
            }
            Command::List(listing) => list(client, &listing).await,
            Command::Show { id, json } => show::show(client, &id, json).await,
            Command::Share { id, username, revoke: true, .. } => {
                match client.unshare(&id, &username).await? {
                    0 => Err(Error::setup(format!("it is not shared with {username}"))),
                    _ => say(format!("{username} can no longer reach it; {DOWNLOADS_REMAIN}")),
                }
            }
            Command::Share { id, username, expires, metadata_only, on_escalation, .. } => {
                let expires_at = expires.from(now());
                client
                    .share(
                        &id,
                        &username,
                        &ShareOptions { metadata_only, on_escalation, expires_at },
                    )
                    .await?;
                let what = if metadata_only { ", without its recordings" } else { "" };
                let when = if on_escalation { " once it escalates" } else { "" };
                say(format!(
                    "shared with {username}{when}{what}, expires {}",
                    Expiry::from(expires_at)
                ))
            }
            Command::Escalate(escalate) => escalate.run(client).await,
            Command::Safe { id } => say(client.confirm_safe(&id).await?),
            Command::Link(link) => link.run(client).await,
            Command::Close { id } => {
                client.api.post::<Value>(&format!("/v1/incidents/{id}/close"), json!({})).await?;
                say(format!("closed {id}"))
            }
            Command::Delete { id, yes, allow_open } => delete(client, &id, yes, allow_open).await,
        }
    }
}

fn now() -> Timestamp {
    SystemClock::shared().now()
}

async fn list(client: &Client, listing: &Listing) -> Result<()> {
    let mut incidents: Vec<records::Incident> =
        client.api.list("incidents", "/v1/incidents").await?;
    match client.api.list("incidents", "/v1/trusted-contact/incidents").await {
        // A capture device's token may not list shared incidents.
        Err(error) if error.status == Some(403) => {}
        shared => incidents.extend(shared?),
    }
    incidents.sort_by_key(|incident| std::cmp::Reverse(incident.started_at));
    let cells = |it: &records::Incident| {
        let (owner, label) =
            (it.owner_username.as_deref().unwrap_or("you"), it.client_label.as_deref());
        [
            &it.id,
            &*it.started_at.to_second().to_string(),
            owner,
            &it.status,
            label.unwrap_or_default(),
        ]
        .map(str::to_owned)
    };
    let headings = ["ID", "OPENED", "OWNER", "STATUS", "LABEL"];
    listing
        .print_all(
            "there are no incidents; see `purser incident record`",
            headings,
            cells,
            incidents,
        )
        .await
}

impl Link {
    async fn run(self, client: &Client) -> Result<()> {
        #[derive(Deserialize)]
        struct CreatedLink {
            token_id: LinkId,
            url: SecretString,
        }

        let (Self { id, label, name, .. }, live) = (&self, self.live || self.with_key);
        if let Some(link_id) = &self.revoke {
            client
                .api
                .post::<Value>(&format!("/v1/incident-tokens/{link_id}/revoke"), json!({}))
                .await?;
            return say(format!("the link no longer works; {DOWNLOADS_REMAIN}"));
        }
        let fragment = match self.with_key {
            true => format!("#k={}", client.only_media_key(id).await?.to_fragment()),
            false => String::new(),
        };
        let expires_at = self.expires.from(now());
        let new =
            json!({"label": label, "shown_name": name, "live": live, "expires_at": expires_at});
        let CreatedLink { token_id, url } =
            client.api.post(&format!("/v1/incidents/{id}/incident-tokens"), new).await?;
        let verb = if self.with_key { "decrypt" } else { "download, encrypted," };
        let which =
            if live { "the recordings as they arrive" } else { "finished recordings (see --live)" };
        note(format!(
            "created {token_id}, expires {}; whoever has it can see the last location and {verb} {which}",
            Expiry::from(expires_at)
        ));
        say(format!("{}{fragment}", url.expose_secret().escape_debug()))
    }
}

async fn delete(client: &Client, id: &IncidentId, confirmed: bool, allow_open: bool) -> Result<()> {
    if !confirmed
        && !ask("This cannot be undone. Type yes to delete it: ")
            .is_ok_and(|it| it.eq_ignore_ascii_case("yes"))
    {
        return Err(Error::setup("nothing was deleted; give --yes to delete without being asked"));
    }
    let request = json!({"reason_code": "owner_request", "allow_open": allow_open});
    match client.api.post::<Value>(&format!("/v1/incidents/{id}/deletion"), request).await {
        Err(error) if error.code == "incident_open" => {
            Err(Error::setup("it is still open; close it first, or give --allow-open"))
        }
        Err(error) => Err(error.into()),
        Ok(_) => say(format!(
            "nobody can reach it now, and the server is removing it; {DOWNLOADS_REMAIN}"
        )),
    }
}
