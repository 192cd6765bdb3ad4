//! Fetching a bundle, by account or by viewer link.

use std::path::Path;

use reqwest::Response;
use secrecy::{ExposeSecret, SecretString};
use tokio::time::timeout;
use url::Url;

use super::api::REQUEST_TIMEOUT;
use super::sharing::as_owner_or_contact;
use super::{Api, ApiError, Client, MediaKey};
use crate::error::{During, Error, Result};
use crate::platform::config::Origin;
use crate::platform::files::{self, AtomicFile};
use crate::types::IncidentId;

pub enum Source {
    Account(IncidentId),
    Link { path: SecretString, key: Option<MediaKey> },
}

impl Source {
    /// Parses a viewer link into its server and a download source.
    pub fn link(text: &SecretString) -> Result<(Origin, Self)> {
        let malformed =
            || Error::invalid("that is not a viewer link, which looks like https://…/i/…");
        let url = Url::parse(text.expose_secret().trim()).map_err(|_| malformed())?;
        if !url.path().starts_with("/i/") && !url.path().starts_with("/e/") {
            return Err(malformed());
        }
        let key = url.fragment().and_then(|fragment| fragment.strip_prefix("k="));
        let key = key.map(MediaKey::from_fragment).transpose().during("read the link's key")?;
        let path = url.path().trim_end_matches('/').into();
        Ok((url.origin().ascii_serialization().parse()?, Self::Link { path, key }))
    }
}

impl Api {
    /// Uses a longer timeout, because the server opens every chunk's file before it responds.
    pub(super) async fn start_download(&self, path: String) -> Result<Response, ApiError> {
        timeout(10 * REQUEST_TIMEOUT, self.send(&path, |http, url| http.get(url)))
            .await
            .map_err(|_| stalled())?
    }

    /// Asks for unfinished streams too. Only a live link may do so, so a 403 falls back to the
    /// finished streams.
    async fn start_link_download(&self, link: &SecretString) -> Result<Response> {
        let path = format!("{}/incident/download", link.expose_secret());
        let started = match self.start_download(format!("{path}?partial=true")).await {
            Err(ApiError { status: Some(403), .. }) => self.start_download(path).await,
            live => live,
        };
        started.map_err(|error| match error.code.as_str() {
            "stream_not_complete" => Error::setup(
                "the recording is not finished, and this link reads only finished ones; \
                 ask for one made with --live",
            ),
            _ => error.into(),
        })
    }
}

fn stalled() -> ApiError {
    ApiError::without_status("the server stopped answering")
}

impl Client {
    /// Downloads a bundle of everything that `source` may read, including unfinished streams.
    pub async fn download(&self, source: &Source, to: &Path) -> Result<()> {
        let response = match source {
            Source::Account(id) => {
                as_owner_or_contact(id, async |path| {
                    self.api.start_download(format!("{path}/download?partial=true")).await
                })
                .await?
            }
            Source::Link { path, .. } => self.api.with([]).start_link_download(path).await?,
        };
        self.reporter.begin("downloading", response.content_length().unwrap_or_default());
        let writing = format!("write {}", to.display());
        let mut draft = files::create_dir(files::parent(to))
            .and_then(|()| AtomicFile::of(to))
            .during(&writing)?;
        self.receive(response, |piece| draft.write_all(piece).during(&writing)).await?;
        draft.keep().during(writing)
    }

    pub(super) async fn receive(
        &self,
        mut response: Response,
        mut take: impl FnMut(&[u8]) -> Result<()>,
    ) -> Result<()> {
        let broke_off = |_| {
            Error::setup(
                "the download broke off: the network failed, or the server found a damaged chunk",
            )
        };
        while let Some(piece) = timeout(REQUEST_TIMEOUT, response.chunk())
            .await
            .map_err(|_| stalled())?
            .map_err(broke_off)?
        {
            take(&piece)?;
            self.reporter.advance(piece.len());
        }
        Ok(())
    }
}
