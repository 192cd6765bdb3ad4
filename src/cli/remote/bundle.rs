//! `purser bundle`

use std::path::{Path, PathBuf};

use clap::{Args, Subcommand};

use super::Remote;
use crate::cli::terminal::{note, say};
use crate::client::{Bundle, Export, Home, KeySet, MediaKey, Reporter, StreamReport, WrappedKeys};
use crate::error::{Error, Result};
use crate::platform::files;
use crate::types::Timestamp;

#[derive(Args)]
pub struct BundleCommand {
    #[command(flatten)]
    remote: Remote,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Check the server's signature and every chunk of a bundle or an export, and an export's media.
    /// No media key is needed
    Verify(BundleArgs),
    /// Write each stream as one decrypted file
    Decrypt {
        #[command(flatten)]
        subject: BundleArgs,
        /// A media key file. Can be repeated [default: your wrapped key, from beside the bundle or
        /// from the server]
        #[arg(long, value_name = "FILE")]
        key_file: Vec<PathBuf>,
        /// The folder to write to
        #[arg(long, short, value_name = "DIR")]
        output: PathBuf,
        /// Leave out the chunks that are damaged, and save the rest
        #[arg(long)]
        keep_going: bool,
    },
}

#[derive(Args)]
pub(super) struct BundleArgs {
    bundle: PathBuf,
    /// A copy of the server's /.well-known/jwks.json [default: the one saved at sign-in]
    #[arg(long, value_name = "FILE")]
    jwks: Option<PathBuf>,
}

impl BundleArgs {
    fn path(&self) -> Result<&Path> {
        match self.bundle.is_dir() {
            true => Err(Error::invalid("that is a folder; name the bundle.zip in it")),
            false => Ok(&self.bundle),
        }
    }

    /// Returns the server's keys from `--jwks`, otherwise from `--server`, otherwise from the copies
    /// saved at sign-in.
    async fn trusted_keys(&self, remote: &Remote) -> Result<KeySet> {
        match (&self.jwks, &remote.server) {
            (Some(path), _) => KeySet::read(path),
            (None, Some(_)) => KeySet::of(&remote.connect()?).await,
            (None, None) => KeySet::saved(&Home::locate()?),
        }
    }

    /// Opens the bundle and checks its signature.
    async fn open(&self, remote: &Remote) -> Result<(Bundle, Option<Timestamp>)> {
        let mut bundle = Bundle::open(self.path()?)?;
        let signed_at = bundle.check_custody(&self.trusted_keys(remote).await?)?;
        Ok((bundle, signed_at))
    }

    /// Falls back to the key inside the export, unless the user named the server or its keys.
    async fn verify_export(&self, mut export: Export, remote: &Remote) -> Result<()> {
        let trusted = export.bundle.check_signature(&self.trusted_keys(remote).await?)?;
        let is_key_trusted = trusted.is_some();
        let signature = match trusted {
            Some(signature) => signature,
            None if self.jwks.is_some() || remote.server.is_some() => {
                return Err(Error::setup(
                    "custody.jws: it is missing, or not signed by that server",
                ));
            }
            None => {
                let enclosed = export.enclosed_keys()?;
                export.bundle.check_signature(&enclosed)?.ok_or_else(|| {
                    Error::setup("custody.jws: it is missing, or not signed by the export's key")
                })?
            }
        };
        let reporter = Reporter::new();
        let findings = export.verify(signature.signed_at, &reporter)?;
        reporter.finish();
        say(findings)?;

        let (incident, key) = (&export.bundle.incident_id, signature.key_id);
        say(match is_key_trusted {
            true => format!(
                "verified: the media comes from {incident} as the server signed it with key {key}"
            ),
            false => format!(
                "consistent: the media comes from {incident} as signed with key {key}\n\
                 KEY NOT CONFIRMED: that key came with the export, so anyone could have made it. \
                 To confirm that it is the server's, run this again with --server URL, or with \
                 --jwks FILE and a copy of the server's /.well-known/jwks.json from another source"
            ),
        })
    }

    pub(super) async fn open_to_decrypt(&self, remote: &Remote) -> Result<Bundle> {
        let (bundle, signed_at) = self.open(remote).await?;
        if signed_at.is_none() {
            note(
                "warning: the server's signature was not checked, so chunks cut from the end would not show",
            );
        }
        Ok(bundle)
    }
}

impl BundleCommand {
    pub async fn run(self) -> Result<()> {
        let reporter = Reporter::new();
        match self.command {
            Command::Verify(subject) => {
                if let Some(export) = Export::open(subject.path()?)? {
                    return subject.verify_export(export, &self.remote).await;
                }
                let (mut bundle, signed_at) = subject.open(&self.remote).await?;
                let checked = bundle.verify(&reporter)?;
                let signed_at = signed_at.ok_or_else(|| {
                    Error::setup("custody.jws: it is missing, or not signed by a known key; give the server's with --jwks or --server")
                })?;
                report(&bundle, &checked, &reporter)?;
                say(format!(
                    "verified: this is {} as the server signed it at {signed_at}",
                    bundle.incident_id
                ))
            }
            Command::Decrypt { subject, key_file, output, keep_going } => {
                let mut bundle = subject.open_to_decrypt(&self.remote).await?;
                let keys = match key_file.as_slice() {
                    [] => match WrappedKeys::saved_in(files::parent(&subject.bundle))? {
                        Some(saved) => {
                            saved.open(&bundle.incident_id, &Home::locate()?, &reporter)?
                        }
                        None => {
                            self.remote.connect()?.media_keys(&bundle.incident_id.parse()?).await?
                        }
                    },
                    paths => {
                        paths.iter().map(|path| MediaKey::read(path)).collect::<Result<_>>()?
                    }
                };
                let written = bundle.decrypt(&keys, &output, keep_going, &reporter)?;
                report(&bundle, &written, &reporter)
            }
        }
    }
}

pub fn report(bundle: &Bundle, streams: &[StreamReport], reporter: &Reporter) -> Result<()> {
    reporter.finish();
    for stream in streams {
        say(stream)?;
        stream.file.iter().try_for_each(|path| say(format!("  {}", path.display())))?;
    }
    if bundle.omitted > 0 {
        say(format!(
            "NOT INCLUDED: {} of the incident's streams, which are not finished",
            bundle.omitted
        ))?;
    }
    ensure_no_chunks_skipped(streams.iter().map(|stream| stream.unreadable).sum())
}

pub fn ensure_no_chunks_skipped(chunks: usize) -> Result<()> {
    match chunks {
        0 => Ok(()),
        count => Err(Error::setup(format!(
            "{count} of the chunks could not be decrypted, and are left out"
        ))),
    }
}
