//! `purser incident download`

use std::fs;
use std::path::{Path, PathBuf};

use clap::Args;

use super::bundle::{ensure_no_chunks_skipped, report};
use crate::cli::terminal::{ask_secret, say};
use crate::client::{Bundle, Client, KeySet, Source, StreamReport};
use crate::error::{During, Error, Result};
use crate::platform::files;
use crate::types::{IncidentId, random};

#[derive(Args)]
pub struct Download {
    /// The incident's ID
    #[arg(required_unless_present = "link")]
    id: Option<String>,
    /// Download through a viewer link, read from a prompt or standard input
    #[arg(long)]
    pub link: bool,
    /// The folder to write to [default: one named after the incident]
    #[arg(long, short, value_name = "DIR")]
    output: Option<PathBuf>,
    /// Keep only the encrypted bundle
    #[arg(long)]
    no_decrypt: bool,
    /// If the download keeps failing, fetch each chunk separately and save those that decrypt
    #[arg(long, conflicts_with_all = ["link", "no_decrypt"])]
    salvage: bool,
}

/// A verified bundle that has been moved to its final folder.
struct SavedBundle {
    bundle: Bundle,
    folder: PathBuf,
    streams: Vec<StreamReport>,
}

impl Download {
    pub async fn by_link(&self, remote: &super::Remote) -> Result<()> {
        if self.id.is_some() {
            return Err(Error::invalid(
                "give --link alone, and paste the link when asked: other users can see arguments",
            ));
        }
        let (server, source) = Source::link(&ask_secret("Link: ")?)?;
        self.run(&Client::connect(Some(server), remote.trust.ca_file.as_deref(), None)?, source)
            .await
    }

    pub async fn by_account(&self, client: &Client) -> Result<()> {
        let id: IncidentId = self
            .id
            .as_deref()
            .unwrap_or_default()
            .parse()
            .map_err(|_| Error::invalid("give an incident's whole ID, or --link alone"))?;
        if !self.salvage {
            return self.run(client, Source::Account(id)).await;
        }
        let (written, missing) = client.salvage(&id, &self.folder(&id).join("salvaged")).await?;
        client.reporter.finish();
        say("salvaged, without the server's signature:")?;
        written.iter().try_for_each(|path| say(format!("  {}", path.display())))?;
        ensure_no_chunks_skipped(missing)
    }

    fn folder(&self, incident_id: &str) -> PathBuf {
        self.output.clone().unwrap_or_else(|| incident_id.into())
    }

    async fn run(&self, client: &Client, source: Source) -> Result<()> {
        // Use a temporary name until the bundle is verified, so that it cannot replace a good one.
        let name = format!("unchecked-{}.zip", random::text::<5>());
        let temp_path = self.output.clone().unwrap_or_default().join(name);
        if let Err(error) = client.download(&source, &temp_path).await {
            let can_salvage =
                matches!(&source, Source::Account(id) if client.incident(id).await.is_ok());
            let hint = if can_salvage { "; if it keeps failing, try --salvage" } else { "" };
            return Err(Error::setup(format!("{error}{hint}")));
        }
        let SavedBundle { mut bundle, folder, streams } =
            self.check_and_save(client, &source, &temp_path).await.map_err(|error| {
                Error::setup(format!("{error}; the download is kept as {}", temp_path.display()))
            })?;

        let keys = match source {
            Source::Account(id) => client.wrapped_keys(&id).await?.save_in(&folder)?.open(
                &id,
                &client.home,
                &client.reporter,
            ),
            Source::Link { key, .. } => {
                key.map(|key| vec![key]).ok_or_else(|| Error::setup("the link holds no key"))
            }
        };
        if self.no_decrypt {
            return report(&bundle, &streams, &client.reporter);
        }
        let keys = keys.map_err(|error| {
            Error::setup(format!("the bundle is saved, but not decrypted: {error}"))
        })?;
        // Skip chunks that do not decrypt. Someone who steals a device can upload garbage, which
        // must not block access to the real chunks.
        let written = bundle.decrypt(&keys, &folder, true, &client.reporter)?;
        report(&bundle, &written, &client.reporter)
    }

    /// Verifies the download and moves it into place. The server's public keys are saved beside the
    /// bundle, so that it can be verified again later.
    async fn check_and_save(
        &self,
        client: &Client,
        source: &Source,
        temp_path: &Path,
    ) -> Result<SavedBundle> {
        let (mut bundle, server_keys) = (Bundle::open(temp_path)?, KeySet::of(client).await?);
        if matches!(source, Source::Account(id) if **id != *bundle.incident_id) {
            return Err(Error::setup("the server sent the bundle of another incident"));
        }
        let signed_at = bundle.check_custody(&server_keys)?.ok_or_else(|| {
            Error::setup(
                "the bundle is not signed with the key that the server had when you signed in",
            )
        })?;
        let streams = bundle.verify(&client.reporter)?;

        let folder = self.folder(&bundle.incident_id);
        let path = folder.join("bundle.zip");
        if path.exists() && !Bundle::open(&path).is_ok_and(|earlier| bundle.includes(&earlier)) {
            let path = path.display();
            return Err(Error::setup(format!(
                "{path} holds something that this download does not, so it is left as it is"
            )));
        }
        server_keys.write(&folder.join("jwks.json"))?;
        fs::rename(temp_path, &path)
            .and_then(|()| files::sync_parent(&path))
            .during(format!("write {}", path.display()))?;
        client.reporter.note(format!("{}: signed by the server at {signed_at}", path.display()));
        Ok(SavedBundle { bundle, folder, streams })
    }
}
