//! Whose tokens a gate believes.

use std::fmt;
use std::path::Path;
use std::sync::Arc;

use axum::http::request::Parts;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::alone::Alone;
use crate::app::App;
use crate::error::{Error, Result};
use crate::http::gate::Embedded;
use crate::platform::clock::SystemClock;
use crate::platform::config::{IssuerKeys, IssuerSettings, Live, Settings, Source};
use crate::platform::context::IfNew;
use crate::policy::{Demands, Permit, can};

/// The trusted issuers, their keys, and the cache of handles. It is cheap to clone.
#[derive(Clone)]
pub struct GateState(Arc<Mode>);

enum Mode {
    Alone(Box<Alone>),
    /// Its background work ends with it.
    Beside {
        gate: Embedded,
        _stop: DropGuard,
    },
}

/// Makes a [`GateState`] that needs no Purser database.
///
/// Such a state takes JWTs, and knows the roles that a policy file gives to DIDs or to everyone.
/// It knows no account's roles, nobody is [`Crew`](super::AuthRules::Crew) to it, and it cannot
/// learn that a Purser JWT was signed out.
///
/// ```
/// use purser::gate::GateState;
///
/// # fn state() -> Result<GateState, purser::gate::SetupError> {
/// let purser = "https://purser.example.com";
/// GateState::builder()
///     .jwks(format!("{purser}/.well-known/jwks.json"), purser, purser)
///     .setting("gate.policy_file", "roles.csv")
///     .build()
/// # }
/// ```
#[must_use]
pub struct GateBuilder {
    source: Source,
    issuers: Vec<Result<IssuerSettings>>,
}

/// Says what is wrong with a gate's settings.
#[derive(Debug)]
pub struct SetupError(Error);

impl GateState {
    /// Begins one that needs no Purser database.
    pub fn builder() -> GateBuilder {
        GateBuilder { source: Source::default(), issuers: Vec::new() }
            .setting("atproto.enabled", "true")
    }

    /// Opens a Purser server's own store, by its settings file and this process's `PURSER_` variables.
    ///
    /// It then decides exactly as `/v1/gate/check` does, with accounts, roles, revocation and the
    /// audit log. Serve with `into_make_service_with_connect_info::<SocketAddr>()`, or every
    /// session's trust is scored as if it had changed networks.
    ///
    /// ```no_run
    /// # async fn state() -> Result<purser::gate::GateState, purser::gate::SetupError> {
    /// purser::gate::GateState::open("/etc/purser/purser.toml").await
    /// # }
    /// ```
    pub async fn open(settings_file: impl AsRef<Path>) -> Result<Self, SetupError> {
        let app = open_app(settings_file.as_ref()).await.map_err(SetupError)?;
        let (stop, gate) = (CancellationToken::new(), Embedded::new(app.clone()));
        let state = Self(Arc::new(Mode::Beside { gate, _stop: stop.clone().drop_guard() }));
        tokio::spawn(async move {
            app.stay_current(&stop).await;
            app.close().await
        });
        Ok(state)
    }

    pub(super) async fn admit(
        &self,
        parts: &Parts,
        demands: Demands,
    ) -> Result<Permit<can::PassGate>> {
        match &*self.0 {
            Mode::Alone(gate) => gate.admit(parts, demands).await,
            Mode::Beside { gate, .. } => gate.admit(parts, demands).await,
        }
    }
}

async fn open_app(settings_file: &Path) -> Result<Arc<App>> {
    let mut source = Source::default();
    source.file(settings_file)?;
    source.process_environment();
    let mut settings = Settings::read(source)?;
    if settings.store_is_absent() {
        return Err(Error::setup(format!("there is no store in {}", settings.data_dir.display())));
    }
    settings.adopt_served_origin();
    App::open(settings, SystemClock::shared(), IfNew::Refuse).await
}

impl GateBuilder {
    /// Believes tokens that are signed with this shared secret, as a PDS's own are.
    pub fn hs256_secret(mut self, secret: impl Into<String>) -> Self {
        let keys = Some(secret.into())
            .filter(|it| !it.is_empty())
            .map(|it| IssuerKeys::Hs256(Live::fixed(it.into())));
        let keys = keys.ok_or_else(|| Error::setup("hs256_secret is empty"));
        self.issuers.push(keys.map(|keys| IssuerSettings { keys, issuer: None, audience: None }));
        self
    }

    /// Believes tokens with this `iss` and `aud` that are signed by a key at `url`, as those keys change.
    pub fn jwks(
        mut self,
        url: impl AsRef<str>,
        issuer: impl Into<String>,
        audience: impl Into<String>,
    ) -> Self {
        let (issuer, audience) = (Some(issuer.into()), Some(audience.into()));
        let url = IssuerKeys::url(url.as_ref()).map_err(|why| Error::setup(format!("jwks: {why}")));
        self.issuers.push(url.map(|url| IssuerSettings {
            keys: IssuerKeys::Jwks(url),
            issuer,
            audience,
        }));
        self
    }

    /// Sets one of Purser's settings under `atproto` or `gate`, such as `atproto.plc_url`,
    /// `gate.policy_file` or `gate.service_audiences`. Handles are resolved unless `atproto.enabled` is `false`.
    pub fn setting(mut self, key: &str, value: impl Into<String>) -> Self {
        self.source.setting(key, value.into());
        self
    }

    /// Checks the settings, and reads the files that they name. It contacts nobody.
    pub fn build(self) -> Result<GateState, SetupError> {
        let build = || {
            let (mut gate, atproto) = Settings::read_for_gate_alone(self.source)?;
            gate.issuers = self.issuers.into_iter().collect::<Result<_>>()?;
            Alone::new(gate, atproto)
        };
        build().map(|gate| GateState(Arc::new(Mode::Alone(Box::new(gate))))).map_err(SetupError)
    }
}

impl fmt::Display for SetupError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl std::error::Error for SetupError {}
