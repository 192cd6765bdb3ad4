//! Configures the middleware's shared state, which determines the tokens that the gate trusts.

use std::fmt;
use std::path::Path;
use std::sync::Arc;

use axum::http::request::Parts;
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::app::App;
use crate::error::{Error, Result};
use crate::http::gate::{Embedded, token_in};
use crate::platform::clock::SystemClock;
use crate::platform::config::{IssuerKeys, IssuerSettings, Live, Settings, Source};
use crate::platform::context::IfNew;
use crate::platform::store::ProcessKind;
use crate::policy::{Demands, Permit, can};
use crate::services::gate::Standalone;

/// The gate's trusted token issuers, their keys, and a cache of resolved handles. Cheap to clone.
#[derive(Clone)]
pub struct GateState(Arc<Mode>);

enum Mode {
    Standalone(Box<Standalone>),
    /// Uses a Purser server's database. Dropping `_stop` ends the background task.
    Embedded {
        gate: Embedded,
        _stop: DropGuard,
    },
}

/// Builds a [`GateState`] that needs no Purser database.
///
/// The resulting state accepts JWTs, and applies the roles that a policy file gives to DIDs or to
/// everyone. Without a database, it cannot see the roles assigned to accounts, the
/// [`Crew`](super::AuthRules::Crew) rule never matches, and it cannot detect that the session
/// behind a Purser JWT was signed out.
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

/// An error in a gate's settings.
#[derive(Debug)]
pub struct SetupError(Error);

impl GateState {
    /// Returns a builder for a state that needs no Purser database.
    pub fn builder() -> GateBuilder {
        GateBuilder { source: Source::default(), issuers: Vec::new() }
            .setting("atproto.enabled", "true")
    }

    /// Opens a Purser server's database, as configured by the server's settings file and this
    /// process's `PURSER_` environment variables.
    ///
    /// The middleware then makes the same decisions as `/v1/gate/check`, including accounts, roles,
    /// revocation and the audit log. Serve the router with
    /// `into_make_service_with_connect_info::<SocketAddr>()`. Otherwise the client's address is
    /// unknown, and every session's trust is scored as if the session had changed networks.
    ///
    /// ```no_run
    /// # async fn state() -> Result<purser::gate::GateState, purser::gate::SetupError> {
    /// purser::gate::GateState::open("/etc/purser/purser.toml").await
    /// # }
    /// ```
    pub async fn open(settings_file: impl AsRef<Path>) -> Result<Self, SetupError> {
        let app = open_app(settings_file.as_ref()).await.map_err(SetupError)?;
        let (stop, gate) = (CancellationToken::new(), Embedded::new(app.clone()));
        let state = Self(Arc::new(Mode::Embedded { gate, _stop: stop.clone().drop_guard() }));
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
            Mode::Standalone(gate) => gate.admit(token_in(parts)?, demands).await,
            Mode::Embedded { gate, .. } => gate.admit(parts, demands).await,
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
    App::open(settings, ProcessKind::Server, SystemClock::shared(), IfNew::Refuse).await
}

impl GateBuilder {
    /// Trusts tokens signed with this shared HS256 secret, such as the tokens that a PDS issues.
    pub fn hs256_secret(mut self, secret: impl Into<String>) -> Self {
        let keys = Some(secret.into())
            .filter(|it| !it.is_empty())
            .map(|it| IssuerKeys::Hs256(Live::fixed(it.into())));
        let keys = keys.ok_or_else(|| Error::setup("hs256_secret is empty"));
        self.issuers.push(keys.map(|keys| IssuerSettings { keys, issuer: None, audience: None }));
        self
    }

    /// Trusts tokens that have this `iss` and `aud` and are signed by a key in the JWKS at `url`.
    /// Key rotations at `url` are picked up automatically.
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

    /// Sets one of Purser's `atproto.*` or `gate.*` settings, such as `atproto.plc_url`,
    /// `gate.policy_file` or `gate.service_audiences`. Handles are resolved unless
    /// `atproto.enabled` is `false`.
    pub fn setting(mut self, key: &str, value: impl Into<String>) -> Self {
        self.source.setting(key, value.into());
        self
    }

    /// Validates the settings and reads the files that they name. Makes no network requests.
    pub fn build(self) -> Result<GateState, SetupError> {
        let build = || {
            let (mut gate, atproto) = Settings::read_for_standalone_gate(self.source)?;
            gate.issuers = self.issuers.into_iter().collect::<Result<_>>()?;
            Standalone::new(gate, atproto)
        };
        build()
            .map(|gate| GateState(Arc::new(Mode::Standalone(Box::new(gate)))))
            .map_err(SetupError)
    }
}

impl fmt::Display for SetupError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl std::error::Error for SetupError {}
