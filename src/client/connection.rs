//! Chooses the server and the credentials that a command uses.

use std::path::{Path, PathBuf};

use secrecy::SecretString;

use super::{Api, Home, Reporter};
use crate::error::{Error, Result};
use crate::platform::config::Origin;
use crate::types::Username;

pub struct Client {
    pub api: Api,
    /// The API as used for recording. It tries the device token first, which outlives the session.
    pub(super) capture: Api,
    /// The signed-in user. `None` if the saved sign-in is not used, as when a token is given.
    pub username: Option<Username>,
    pub ca_file: Option<PathBuf>,
    pub home: Home,
    pub reporter: Reporter,
}

impl Client {
    /// Saved credentials are sent only to the server that issued them.
    pub fn connect(
        server: Option<Origin>,
        ca_file: Option<&Path>,
        token: Option<SecretString>,
    ) -> Result<Self> {
        let home = Home::locate()?;
        let saved = home.sign_in()?;
        let server = server
            .or_else(|| saved.as_ref().map(|saved| saved.server.clone()))
            .ok_or_else(|| Error::setup("no server is known; run `purser login --server URL`"))?;
        let saved = saved.filter(|saved| saved.server == server);
        let ca_file = ca_file
            .map(std::path::absolute)
            .transpose()?
            .or(saved.as_ref().and_then(|it| it.ca_file.clone()));
        let anonymous = Api::new(server, ca_file.as_deref())?;
        let saved = saved.filter(|_| token.is_none());
        let username = saved.as_ref().map(|saved| saved.username.clone());
        let (api, capture) = match (token, saved) {
            (Some(token), _) => (anonymous.with([token.clone()]), anonymous.with([token])),
            (None, Some(saved)) => (
                anonymous.with([saved.session.clone()]),
                anonymous.with(
                    saved.recorder.map(|it| it.device_token).into_iter().chain([saved.session]),
                ),
            ),
            (None, None) => (anonymous.clone(), anonymous),
        };
        Ok(Self { api, capture, username, ca_file, home, reporter: Reporter::new() })
    }
}
