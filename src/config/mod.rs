//! Settings. Flags win over the environment, which wins over the file.

mod atproto;
mod gate;
mod mail;
mod source;
mod tables;
mod values;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use ipnet::IpNet;
use secrecy::{ExposeSecret, SecretString};
use tracing::level_filters::LevelFilter;

pub use self::atproto::AtprotoSettings;
pub use self::gate::{CiRobot, GateSettings, IssuerKeys, IssuerSettings};
pub use self::mail::{MailSettings, RegistrationMode};
pub use self::source::{Source, read_text};
use self::values::boolean;
pub use self::values::{Database, LogFormat, Origin, decode_text, duration, size};
use crate::error::{Error, Result};
use crate::policy::{HIGHEST_MINIMUM, Role};
use crate::types::RoleName;

#[derive(Debug)]
pub struct Settings {
    pub data_dir: PathBuf,
    pub listen: Vec<SocketAddr>,
    pub admin_listen: Vec<SocketAddr>,
    pub base_url: Option<Origin>,
    pub admin_url: Option<Origin>,
    pub database: Database,
    pub storage_dir: PathBuf,
    pub bootstrap_secret: Option<SecretString>,
    /// `None` leaves it to the captain.
    pub hold_public: Option<bool>,
    pub allow_all_crew: bool,
    /// `None` for the default: every account with a password.
    pub second_factor_required_for: Option<Vec<Role>>,
    pub registration_mode: RegistrationMode,
    pub mail: Option<MailSettings>,
    /// `None` when it is off.
    pub atproto: Option<AtprotoSettings>,
    pub gate: GateSettings,
    /// The score that a session needs for a sensitive action.
    pub trust_minimum: u8,
    pub cors_origins: Vec<Origin>,
    pub rate_limit_enabled: bool,
    pub trusted_proxies: Vec<IpNet>,
    pub max_blob_size: u64,
    pub upload_lifetime: Duration,
    pub namespace_quota: Option<u64>,
    pub gc_grace: Duration,
    /// `None` for never.
    pub gc_interval: Option<Duration>,
    pub max_chunk_size: u64,
    pub max_staged_size: u64,
    pub evidence_quota: u64,
    /// How long a closed incident is kept; `None` for ever.
    pub evidence_retention: Option<Duration>,
    pub viewer_legacy_alias: bool,
    pub header_timeout: Duration,
    pub body_idle_timeout: Duration,
    pub shutdown_timeout: Duration,
    pub log_level: LevelFilter,
    pub log_format: LogFormat,
    /// What was odd but not wrong, to be logged once logging is up.
    pub warnings: Vec<String>,
}

impl Settings {
    /// Reading a key here is what makes it known, so this is the one list of settings.
    pub fn read(mut source: Source) -> Result<Self> {
        use values::{address, log_level, network, storage_dir};

        let source = &mut source;
        let data_dir = source.path("data_dir", |text| Ok(text.into()))?.unwrap_or("./data".into());
        let mut listeners = |key, port| -> Result<Vec<SocketAddr>> {
            match source.list(key, address)? {
                None => Ok(vec![([127, 0, 0, 1], port).into()]),
                Some(none) if none.is_empty() => {
                    Err(Error::setup(format!("{key} needs an address")))
                }
                Some(given) => Ok(given),
            }
        };
        let seconds = Duration::from_secs;

        let (listen, admin_listen) = (listeners("listen", 8080)?, listeners("admin_listen", 8081)?);
        let with_factor: Option<Vec<RoleName>> =
            source.list("second_factor.required_for", str::parse)?;

        let mut settings = Self {
            listen,
            admin_listen,
            base_url: source.one("base_url", str::parse)?,
            admin_url: source.one("admin_url", str::parse)?,
            database: source
                .secret("database_url", str::parse)?
                .unwrap_or_else(|| Database::Sqlite(data_dir.join("purser.db"))),
            storage_dir: source
                .path("storage.url", storage_dir)?
                .unwrap_or_else(|| data_dir.join("blobs")),
            bootstrap_secret: source.secret("bootstrap_secret", |text| Ok(text.into()))?,
            hold_public: source.one("hold.public", boolean)?,
            allow_all_crew: source.one("hold.allow_all_crew", boolean)?.unwrap_or(false),
            gate: GateSettings::read(source, with_factor.as_deref().unwrap_or_default())?,
            second_factor_required_for: with_factor
                .map(|names| names.iter().filter_map(|name| name.parse().ok()).collect()),
            trust_minimum: source.one("trust.minimum", values::trust)?.unwrap_or(HIGHEST_MINIMUM),
            registration_mode: source
                .one("registration.mode", str::parse)?
                .unwrap_or(RegistrationMode::Disabled),
            mail: MailSettings::read(source)?,
            atproto: AtprotoSettings::read(source, &data_dir)?,
            cors_origins: source.list("cors.origins", str::parse)?.unwrap_or_default(),
            rate_limit_enabled: source.one("rate_limit.enabled", boolean)?.unwrap_or(true),
            trusted_proxies: source.list("trusted_proxies", network)?.unwrap_or_default(),
            max_blob_size: source.one("registry.max_blob_size", size)?.unwrap_or(256 << 30),
            upload_lifetime: source
                .one("registry.upload_lifetime", duration)?
                .unwrap_or(seconds(24 * 3600)),
            namespace_quota: source.one("registry.namespace_quota", size)?,
            gc_grace: source.one("registry.gc_grace", duration)?.unwrap_or(seconds(2 * 3600)),
            gc_interval: source
                .one("registry.gc_interval", values::duration_or_never)?
                .unwrap_or(Some(seconds(6 * 3600))),
            max_chunk_size: source.one("evidence.max_chunk_size", size)?.unwrap_or(256 << 20),
            max_staged_size: source.one("evidence.max_staged_size", size)?.unwrap_or(8 << 30),
            evidence_quota: source.one("evidence.account_quota", size)?.unwrap_or(10_000_000_000),
            evidence_retention: source.one("evidence.retention", duration)?,
            viewer_legacy_alias: source.one("viewer.legacy_alias", boolean)?.unwrap_or(false),
            header_timeout: source.one("http.header_timeout", duration)?.unwrap_or(seconds(30)),
            body_idle_timeout: source
                .one("http.body_idle_timeout", duration)?
                .unwrap_or(seconds(60)),
            shutdown_timeout: source.one("http.shutdown_timeout", duration)?.unwrap_or(seconds(25)),
            log_level: source.one("log.level", log_level)?.unwrap_or(LevelFilter::INFO),
            log_format: source.one("log.format", str::parse)?.unwrap_or(LogFormat::Auto),
            data_dir,
            warnings: source.check_for_unknown_keys()?,
        };
        if settings.listen.iter().any(|at| at.port() != 0 && settings.admin_listen.contains(at)) {
            return Err(Error::setup("listen and admin_listen must be different addresses"));
        }
        if settings.max_chunk_size > (settings.max_staged_size / 4).min(2 << 30) {
            return Err(Error::setup(
                "evidence.max_chunk_size can be at most 2 GiB, and a quarter of evidence.max_staged_size",
            ));
        }
        if settings.registration_mode == RegistrationMode::Open && settings.mail.is_none() {
            return Err(Error::setup(
                "registration.mode is open, which needs mail.url and mail.from to confirm addresses",
            ));
        }
        if settings.bootstrap_secret.as_ref().is_some_and(|it| it.expose_secret().len() < 16) {
            settings.warnings.push("bootstrap_secret is short enough to guess".into());
        }
        let origin = settings.public_origin();
        settings.warnings.extend(settings.atproto.iter().flat_map(|it| it.warnings(&origin)));
        settings.warnings.extend(settings.gate.warnings(settings.atproto.is_some(), &origin));
        Ok(settings)
    }

    /// What a gate with no store reads: its own settings, and those for resolving handles.
    pub fn read_for_gate_alone(
        mut source: Source,
    ) -> Result<(GateSettings, Option<AtprotoSettings>)> {
        let read = (
            GateSettings::read(&mut source, &[])?,
            AtprotoSettings::read(&mut source, "".as_ref())?,
        );
        source.check_for_unknown_keys().map(|_| read)
    }

    /// For a process beside the server, which was not given the server's flags.
    pub fn adopt_served_origin(&mut self) {
        if self.base_url.is_none() {
            self.base_url =
                read_text(&self.served_origin_path()).ok().and_then(|it| it.parse().ok());
        }
    }

    /// For links in mail and for passkeys, which must never go by a request's `Host`.
    pub fn public_origin(&self) -> Origin {
        configured_or_local(self.base_url.as_ref(), &self.listen)
    }

    pub fn private_origin(&self) -> Origin {
        configured_or_local(self.admin_url.as_ref(), &self.admin_listen)
    }

    /// Where a server leaves its public origin, for host commands that were not given its flags.
    pub fn served_origin_path(&self) -> PathBuf {
        self.data_dir.join("served-at")
    }

    /// Whether opening the store would create it.
    pub fn store_is_absent(&self) -> bool {
        matches!(&self.database, Database::Sqlite(path) if matches!(path.try_exists(), Ok(false)))
    }
}

fn configured_or_local(configured: Option<&Origin>, addresses: &[SocketAddr]) -> Origin {
    let first = addresses.first().copied().unwrap_or(([127, 0, 0, 1], 80).into());
    configured.cloned().unwrap_or_else(|| Origin::local(first))
}

#[cfg(test)]
mod tests;
